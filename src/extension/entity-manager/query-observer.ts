// A finder's `query` and `count` are EntityManager reads in a private fork. This file lets the hooks know such a fork.
import type { EntityManager } from '@mikro-orm/core';
import type { ReadContext } from '../../tables/context/read-context.ts';
import type { DriverRead, ServeRead } from './driver-read.ts';

/** Follows the reads that MikroORM makes for one query of a finder. */
export interface QueryObserver {
  /** Whether the query has been picked to be compared with SQL. */
  readonly sampled: boolean;
  /** Whether the query is the cache's own, and so is no hit. */
  readonly uncounted: boolean;
  /** Collects the filters that the reads apply. Undefined if the query's answer cannot be kept. */
  readonly context: ReadContext | undefined;
  /** Returns the function with which to serve a call to the driver, given the usual one. */
  serving<T>(serve: ServeRead<T>): ServeRead<T>;
  /** Called before a statement is sent. Returns the options to send it with. */
  sending<Options extends object>(options: Options): Options;
  /** Called with the answer to a call to the driver. Returns what MikroORM is to hydrate. */
  answered<T>(read: DriverRead, answer: T): Promise<T>;
}

export const queryObservers = new WeakMap<EntityManager, QueryObserver>();
