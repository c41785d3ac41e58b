import type { RowWrite } from '../base/row-write.ts';

/** All that one commit has changed in a table, row by row. */
export interface KeyedChange {
  readonly writes: readonly RowWrite[];
  /** The table's token before and after, with no other between. The store that replaces it fills this in, if it can. */
  tokens?: readonly [old: string, token: string] | undefined;
}

/**
 * What is known of the tables in a list that is passed to `StoreSession.bump` or `StoreHost.changed`. It goes beside
 * the list, so that a store of the user's own, or a wrapper around one of ours, still gets every call as it expects.
 */
export const keyedChanges = new WeakMap<readonly string[], ReadonlyMap<string, KeyedChange>>();
