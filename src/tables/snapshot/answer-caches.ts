// The database's answers that a snapshot keeps until its next check, and so for one `ttl` at most.
import { LRUCache } from 'lru-cache';
import type { RowData } from '../../base/sql-types.ts';

/** An answer counts this much, plus its key's length and its rows. About 10 000 short keys fill the cache. */
const ENTRY_SIZE = 100;
const MAX_SIZE = 1_200_000;

/** Caches the database's answers, by `lookupId`, for keys that a snapshot lacks or cannot compare. */
export class KeyAnswerCache {
  readonly known = new LRUCache<string, readonly object[]>({
    maxSize: MAX_SIZE,
    sizeCalculation: (rows, key) => ENTRY_SIZE + key.length + rows.length,
  });
  /** The queries under way, so that concurrent misses of one key share a query. */
  readonly pending = new Map<string, Promise<readonly object[]>>();
}

const MAX_STATEMENT_BYTES = 2_000_000;

function approximateBytes(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return 16 + value.length;
  if (typeof value !== 'object' || value === null) return 8;
  return Object.values(value).reduce((sum: number, item) => sum + approximateBytes(item), 32);
}

let made = 0;

/** Caches the results of whole statements that memory cannot evaluate, by their SQL text. */
export class StatementCache {
  /** A statement on several tables is cached with just one of them, under a key that includes the others' ids. */
  readonly id = made++;
  readonly known = new LRUCache<string, readonly [RowData[] | RowData | undefined]>({
    maxSize: MAX_STATEMENT_BYTES,
    sizeCalculation: (rows, key) => key.length + approximateBytes(rows),
  });
}
