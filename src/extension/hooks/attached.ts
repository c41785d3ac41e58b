import type { Database } from '../../database/database.ts';
import type { Transactions } from '../../freshness/writes/transactions.ts';
import type { Callers } from '../../tables/context/callers.ts';
import type { ReadHost } from '../entity-manager/read.ts';

/** The parts of an ORM's cache that hooks call. */
export interface Hooked extends ReadHost {
  readonly database: Database;
  readonly transactions: Transactions;
  readonly callers: Callers;
}

/** By the ORM's config, which is how a hook on a prototype tells whose EntityManager has called it. */
export const attached = new WeakMap<object, Hooked>();
