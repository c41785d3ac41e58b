import { LRUCache } from 'lru-cache';
import type { RowData } from '../../base/sql-types.ts';

/** Counted per entry on top of its key's length and its rows; 10 000 short keys fill the cache. */
const ENTRY_SIZE = 100;
const MAX_SIZE = 1_200_000;

/** What the database said about keys that a snapshot could not answer. Lives for one `ttl` at most. */
export class KeyAnswerCache {
  readonly known = new LRUCache<string, readonly object[]>({
    maxSize: MAX_SIZE,
    sizeCalculation: (rows, key) => ENTRY_SIZE + key.length + rows.length,
  });
  /** Queries under way, so that concurrent misses of one key share one. */
  readonly pending = new Map<string, Promise<readonly object[]>>();
}

/** In bytes, roughly. */
const MAX_STATEMENT_BYTES = 2_000_000;

function approximateBytes(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return 16 + value.length;
  if (typeof value !== 'object' || value === null) return 8;
  return Object.values(value).reduce((sum: number, item) => sum + approximateBytes(item), 32);
}

let made = 0;

/** The rows that statements gave, by their text. Lives for one `ttl` at most. */
export class StatementCache {
  /** Part of the key of each result that is kept with another table, and rests on this one too. */
  readonly id = made++;
  readonly known = new LRUCache<string, readonly [RowData[] | RowData | undefined]>({
    maxSize: MAX_STATEMENT_BYTES,
    sizeCalculation: (rows, key) => key.length + approximateBytes(rows),
  });
}
