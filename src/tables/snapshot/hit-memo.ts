type Level = Map<unknown, unknown>;

/** The memos of one key, which let a finder repeat an answer on the hot path. */
export interface HitMemos {
  /** The results of `find`. It returns the same promise each time, so that a hit allocates nothing. */
  readonly found: Pick<HitMemo<Promise<object>>, 'get'>;
  /** The results of `peek`, and of `findMany` for each key. */
  readonly peeked: Pick<HitMemo<object>, 'get'>;
}

const MAX_KEY_LENGTH = 256;
/**
 * A shared empty map, never written to. Otherwise each tenant would pay 200 bytes per kind of lookup that it never
 * makes.
 */
const NONE: Level = new Map();

/** Only primitives are memoized, since an object could change after it was cast. Long strings are left out too. */
export function isMemoizableKey(part: unknown): boolean {
  return typeof part === 'string' ? part.length <= MAX_KEY_LENGTH : typeof part !== 'object';
}

/**
 * Remembers a finder's answers by the key exactly as the caller passed it, so that a repeated key need not be cast
 * again. '42', 42 and ' 42' are three separate keys here.
 */
export class HitMemo<T> {
  /** Nested maps, with one level for each part of the key. */
  #byPart = NONE;
  #size = 0;
  readonly #limit: number;

  constructor(rows: number) {
    // The size is limited, as one key has endless spellings and they may come from a URL.
    this.#limit = rows * 3 + 64;
  }

  /** For a key of several `names`, `key` is a tuple or an object with those properties. */
  get(key: unknown, names: readonly string[]): T | undefined {
    return (names.length > 1 ? this.#composite(key, names) : this.#byPart.get(key)) as T | undefined;
  }

  remember(parts: readonly unknown[], answer: T): void {
    if (!parts.every(isMemoizableKey) || this.#has(parts)) return;
    if (++this.#size > this.#limit || this.#byPart === NONE) {
      this.#byPart = new Map();
      this.#size = 1;
    }
    let level = this.#byPart;
    for (const part of parts.slice(0, -1)) {
      if (!level.has(part)) level.set(part, new Map());
      level = level.get(part) as Level;
    }
    level.set(parts.at(-1), answer);
  }

  #has(parts: readonly unknown[]): boolean {
    return parts.reduce((level, part) => (level as Level | undefined)?.get(part), this.#byPart) !== undefined;
  }

  #composite(key: unknown, names: readonly string[]): unknown {
    if (typeof key !== 'object' || key === null) return undefined;
    const tuple = Array.isArray(key);
    if (tuple && key.length !== names.length) return undefined;
    let found: unknown = this.#byPart;
    for (let i = 0; i < names.length && found !== undefined; i++) {
      found = (found as Level).get(tuple ? key[i] : (key as Record<string, unknown>)[names[i]]);
    }
    return found;
  }
}
