import { LRUCache } from 'lru-cache';

/** Counted per entry on top of its key's length and its rows; 10 000 short keys fill the cache. */
const ENTRY_SIZE = 100;
const MAX_SIZE = 1_200_000;

/** What the database said about keys that a snapshot could not answer. Lives for one `ttl` at most. */
export class Answers {
  readonly known = new LRUCache<string, readonly object[]>({
    maxSize: MAX_SIZE,
    sizeCalculation: (rows, key) => ENTRY_SIZE + key.length + rows.length,
  });
  /** Queries under way, so that concurrent misses of one key share one. */
  readonly pending = new Map<string, Promise<readonly object[]>>();
}
