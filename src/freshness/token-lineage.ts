import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.ts';
import { getOrInsert } from '../base/maps.ts';
import type { TableName } from '../base/sql-types.ts';
import type { KeyedChange } from './keyed-changes.ts';

/** Enough for the messages of concurrent writers, which can arrive out of order. */
const TOKENS_PER_TABLE = 256;
/** How long a check waits for the news of a token that it has read. */
const GRACE_MS = 50;

/**
 * Remembers which tokens have replaced which by writes that this process has applied row by row. Such tokens all stand
 * for the first of their line, so a check finds nothing new in them. A write that it has not heard of breaks the line.
 */
export class TokenLineage {
  /** For each table, an earlier token of each token's line. */
  readonly #earlier = new Map<string, LRUCache<string, string>>();
  /** The checks that wait for a line to be extended. */
  readonly #waiting = new Set<() => void>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Must be called only after the changes have been applied. */
  extend(changes: ReadonlyMap<string, KeyedChange>): void {
    const make = () => new LRUCache<string, string>({ max: TOKENS_PER_TABLE });
    for (const [table, { tokens }] of changes) {
      const origin = tokens && this.originOf(table, tokens[0]);
      if (origin && origin !== tokens[1]) getOrInsert(this.#earlier, table.toLowerCase(), make).set(tokens[1], origin);
    }
    for (const retry of this.#waiting) retry();
  }

  /**
   * Whether each table's `seen` token is in the line of its `held` one. A token is replaced just before the news of it
   * comes, so where tables have lines at all, this waits a moment before it says no.
   */
  async continues(tables: readonly TableName[], held: readonly string[], seen: readonly string[]): Promise<boolean> {
    const broken = () => tables.filter(({ name }, i) => this.originOf(name, held[i]) !== this.originOf(name, seen[i]));
    const hasLine = ({ name }: TableName) => this.#earlier.has(name.toLowerCase());
    if (broken().length > 0 && broken().every(hasLine)) {
      await new Promise<void>((resolve) => {
        const stop = () => {
          cancel();
          this.#waiting.delete(retry);
          resolve();
        };
        const retry = () => broken().length === 0 && stop();
        const cancel = this.#clock.after(GRACE_MS, stop, { awaited: true });
        this.#waiting.add(retry);
      });
    }
    return broken().length === 0;
  }

  originOf(table: string, token: string): string {
    const earlier = this.#earlier.get(table.toLowerCase())?.get(token);
    return earlier === undefined ? token : this.originOf(table, earlier);
  }
}
