import { DriverException, type EntityManager, FlushMode } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import type { SnapshotEntry } from '../../tables/snapshot-loader.ts';

/** Checks in a transaction whether the database still gives something that memory's answer relied on. */
export type AnswerPremise = (transaction: object) => Promise<boolean>;

/** A snapshot that memory's answer was made from. */
export interface AnswerSource {
  readonly table: CachedTable;
  readonly entry: SnapshotEntry;
  readonly snapshot: TableSnapshot;
  /** Checks of what the snapshot gave besides a whole table's rows: answers that it had cached from the database. */
  readonly cachedAnswers: readonly AnswerPremise[];
}

/** Memory's answer to a read, and everything that the answer relied on. */
export interface MemoryAnswer {
  /** In the form of `comparable-answer.ts`, or the error that the caller would have got. */
  readonly answer: unknown;
  /** Never empty. */
  readonly sources: readonly AnswerSource[];
  /** Checks of the statements that supplied rows from tables that are not cached. */
  readonly statements: readonly AnswerPremise[];
}

/**
 * A read that the application has made, kept so that memory and SQL can each repeat it outside the caller's
 * transaction.
 */
export interface ReadReplay {
  /** One of the cached tables that the read uses. */
  readonly table: CachedTable;
  /** Describes the read for logs and events, without any of its values. */
  describe(): string;
  /** The keys or the condition that the caller passed. */
  readonly given: unknown;
  /** Undefined if memory would leave the read to SQL. */
  fromMemory(provider: ConnectionProvider): Promise<MemoryAnswer | undefined>;
  /** `context` is a transaction or a connection, and is passed where MikroORM takes a transaction. */
  fromSql(context: object): Promise<unknown>;
  /** Whether SQL could have given memory's page too, by choosing differently among tied rows. */
  isTiedPage?(memory: unknown, sql: unknown, transaction: object): Promise<boolean>;
}

/**
 * Forks the caller's EntityManager, so that a replay keeps its present schema and filters whatever the caller does
 * next.
 */
export function forkForReplay(em: EntityManager): EntityManager {
  const fork = em.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
  // A session context would make MikroORM open a transaction, and memory answers only where the context has no effect.
  fork.clearSessionContext?.();
  return Object.assign(fork, { signal: undefined });
}

/**
 * Takes an error that memory threw as its answer. Rethrows a `Bypass`, and any failure of the database or of a load.
 */
export function failureAsAnswer(caught: unknown, tables: readonly CachedTable[]): Error {
  const isLoads = tables.some(({ monitor }) => monitor.lastError === caught);
  if (isLoads || caught instanceof Bypass || caught instanceof DriverException) throw caught;
  return caught instanceof Error ? caught : new Error(String(caught));
}
