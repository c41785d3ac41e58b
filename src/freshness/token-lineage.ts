import { LRUCache } from 'lru-cache';
import { getOrInsert } from '../base/maps.ts';
import type { KeyedChange } from './keyed-changes.ts';

/** Enough for the messages of concurrent writers, which can arrive out of order. */
const TOKENS_PER_TABLE = 256;

/**
 * Remembers which tokens have replaced which by writes that this process has applied row by row. Such tokens all stand
 * for the first of their line, so a check finds nothing new in them. A write that it has not heard of breaks the line.
 */
export class TokenLineage {
  /** For each table, an earlier token of each token's line. */
  readonly #earlier = new Map<string, LRUCache<string, string>>();

  /** Must be called only after the changes have been applied. */
  extend(changes: ReadonlyMap<string, KeyedChange>): void {
    const make = () => new LRUCache<string, string>({ max: TOKENS_PER_TABLE });
    for (const [table, { tokens }] of changes) {
      const origin = tokens && this.originOf(table, tokens[0]);
      if (origin && origin !== tokens[1]) getOrInsert(this.#earlier, table.toLowerCase(), make).set(tokens[1], origin);
    }
  }

  originOf(table: string, token: string): string {
    const earlier = this.#earlier.get(table.toLowerCase())?.get(token);
    return earlier === undefined ? token : this.originOf(table, earlier);
  }
}
