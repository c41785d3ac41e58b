import type { PrimaryDatabase } from '../../database/database.ts';
import type { TransactionTracker } from '../../freshness/writes/transactions.ts';
import type { CallerGate } from '../../tables/context/callers.ts';
import type { ReadHost } from '../entity-manager/read.ts';

/** The parts of an ORM's cache that hooks call. */
export interface HookHost extends ReadHost {
  readonly database: PrimaryDatabase;
  readonly transactions: TransactionTracker;
  readonly callers: CallerGate;
}

/** By the ORM's config, which is how a hook on a prototype tells whose EntityManager has called it. */
export const hookHosts = new WeakMap<object, HookHost>();
