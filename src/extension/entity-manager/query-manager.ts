// A finder's `query` and `count` are EntityManager reads in a private fork. This file lets the hooks know such a fork.
import type { EntityManager } from '@mikro-orm/core';
import type { ReadContext } from '../../tables/context/read-context.ts';
import type { DriverRead, SendRead } from './driver-read.ts';

/** Follows the reads that MikroORM makes for one query of a finder. */
export interface QueryObserver {
  /** Whether the query has been picked to be compared with SQL. */
  readonly sampled: boolean;
  /** Collects the filters that the reads apply. Undefined if the query's answer cannot be kept. */
  readonly context: ReadContext | undefined;
  /** Serves one call to the driver with `serve`, and gives what MikroORM is to hydrate. */
  observe<T>(read: DriverRead, serve: (send: SendRead<T>) => Promise<T>, send: SendRead<T>): Promise<T>;
  /** Called before a statement is sent. Returns the options to send it with. */
  sending<Options extends object>(options: Options): Options;
}

export const queryObservers = new WeakMap<EntityManager, QueryObserver>();
