import { DriverException, type EntityManager, FlushMode } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import type { SnapshotEntry } from '../../tables/snapshot-loader.ts';

/** Whether something that memory's answer rests on is so in this transaction. */
export type AnswerPremise = (transaction: object) => Promise<boolean>;

/** A snapshot that an answer was made from. */
export interface AnswerSource {
  readonly table: CachedTable;
  readonly entry: SnapshotEntry;
  readonly snapshot: TableSnapshot;
  /** What it gave beyond the rows of a whole table: answers that the database had given it. */
  readonly cachedAnswers: readonly AnswerPremise[];
}

/** What memory makes of a read. */
export interface MemoryAnswer {
  /** See answer.ts. An error, if that is what the caller would have got. */
  readonly answer: unknown;
  /** Never empty. */
  readonly sources: readonly AnswerSource[];
  /** The statements that gave it rows of tables that are not cached. */
  readonly statements: readonly AnswerPremise[];
}

/** A read that the application has made, and that either side can make again, outside the caller's transaction. */
export interface ReadReplay {
  /** One of those that it reads. */
  readonly table: CachedTable;
  /** The read in words, with no value. */
  describe(): string;
  /** Its keys or its condition. */
  readonly given: unknown;
  /** Undefined if memory would leave the read to SQL. */
  fromMemory(borrower: ConnectionProvider): Promise<MemoryAnswer | undefined>;
  /** `context` stands where MikroORM takes a transaction. */
  fromSql(context: object): Promise<unknown>;
  /** Whether SQL could have given memory's page too, by choosing otherwise among tied rows. */
  isTiedPage?(memory: unknown, sql: unknown, transaction: object): Promise<boolean>;
}

/** Has the caller's schema and filters as they are now, whatever the caller does next. */
export function forkForReplay(em: EntityManager): EntityManager {
  const fork = em.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
  // Its settings would need a transaction of MikroORM's, and memory answers only where they mean nothing.
  fork.clearSessionContext?.();
  return Object.assign(fork, { signal: undefined });
}

/** What memory has thrown is its answer, unless the database was at fault. */
export function failureAsAnswer(caught: unknown, tables: readonly CachedTable[]): Error {
  const isLoads = tables.some(({ monitor }) => monitor.lastError === caught);
  if (isLoads || caught instanceof Bypass || caught instanceof DriverException) throw caught;
  return caught instanceof Error ? caught : new Error(String(caught));
}
