import type { PrimaryDatabase } from '../../database/primary-database.ts';
import type { TransactionTracker } from '../../freshness/writes/transaction-tracker.ts';
import type { CallerGate } from '../../tables/context/caller-gate.ts';
import type { ReadMemo } from '../../tables/context/read-memo.ts';
import type { ReadHost } from '../entity-manager/driver-read.ts';

/** The parts of an ORM's cache that hooks call. */
export interface HookHost extends ReadHost {
  readonly database: PrimaryDatabase;
  readonly transactions: TransactionTracker;
  readonly callers: CallerGate;
  readonly readMemo: ReadMemo;
  /** The option `handWritten`. */
  readonly handWritten: boolean;
}

/** Each ORM's cache, by the ORM's config. A hook on a prototype finds the cache of an EntityManager here. */
export const hookHosts = new WeakMap<object, HookHost>();
