import { LRUCache } from 'lru-cache';

const MAX_BYTES = 8_000_000;
/** Every entry counts as at least this much, which limits their number too. */
const ENTRY_BYTES = 1000;

/**
 * Holds what one ORM has worked out for its recent queries: their shapes, their prepared options and their answers. It
 * holds no snapshot. An answer names its snapshots by number, and is used only while they are the caller's.
 */
export class ReadMemo {
  readonly #entries = new LRUCache<string, object>({ maxSize: MAX_BYTES });

  /** The first letter of a key tells what kind of entry it has, and so its type. */
  get<T extends object>(key: string): T | undefined {
    return this.#entries.get(key) as T | undefined;
  }

  set(key: string, entry: object, bytes = 0): void {
    if (bytes <= MAX_BYTES / 4) this.#entries.set(key, entry, { size: ENTRY_BYTES + 2 * key.length + bytes });
  }

  clear(): void {
    this.#entries.clear();
  }
}
