// The database's answers that a snapshot keeps beside its rows.
import { LRUCache } from 'lru-cache';
import { approximateBytes } from '../../base/approximate-bytes.ts';
import { copyRowData } from '../../base/copy.ts';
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
/** What a result takes besides its text and its rows. It limits the cache to 10 000 entries. */
const STATEMENT_BYTES = 200;

export type StatementResult = RowData[] | RowData | undefined;

const copyResult = (result: StatementResult) =>
  Array.isArray(result) ? result.map(copyRowData) : result && copyRowData(result);

const UNKEPT = Symbol('unkept');
let made = 0;

/** Caches the results of whole statements by their SQL text. It takes and gives copies, which callers may change. */
export class StatementCache {
  /** A statement on several tables is cached with just one of them, under a key that includes the others' ids. */
  readonly id = made++;
  readonly #known = new LRUCache<string, { readonly result: StatementResult } | typeof UNKEPT>({
    maxSize: MAX_STATEMENT_BYTES,
  });

  get(key: string): { readonly result: StatementResult } | undefined {
    const known = this.#known.get(key);
    return known && known !== UNKEPT ? { result: copyResult(known.result) } : undefined;
  }

  /** Whether the statement's result has turned out too large, or impossible to copy. */
  cannotKeep(key: string): boolean {
    return this.#known.peek(key) === UNKEPT;
  }

  keep(key: string, result: StatementResult): void {
    const own = STATEMENT_BYTES + key.length;
    const size = own + approximateBytes(result, Array.isArray(result) ? 0 : 1);
    if (size <= MAX_STATEMENT_BYTES) this.#known.set(key, { result: copyResult(result) }, { size });
    else this.#known.set(key, UNKEPT, { size: own });
  }
}
