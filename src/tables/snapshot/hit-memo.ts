type Level = Map<unknown, unknown>;

/** What a finder has returned for keys that were spelled the same. */
export interface HitMemos {
  /** The same promise each time, so that a hit allocates nothing. */
  readonly found: Pick<HitMemo<Promise<object>>, 'get'>;
  readonly peeked: Pick<HitMemo<object>, 'get'>;
}

const MAX_KEY_LENGTH = 256;
/** Never written. An empty map of its own would cost each tenant 200 bytes for each kind of lookup that it never makes. */
const NONE: Level = new Map();

/** Only a value that cannot change may stand for its cast. */
export function isMemoizableKey(part: unknown): boolean {
  return typeof part === 'string' ? part.length <= MAX_KEY_LENGTH : typeof part !== 'object';
}

/** Answers by their key as it was typed: '42', 42 and ' 42' are three entries. A repeated key is then never cast. */
export class HitMemo<T> {
  /** By the first part of the key, then by the next. */
  #byPart = NONE;
  #size = 0;
  readonly #limit: number;

  constructor(rows: number) {
    // A row has endless spellings, and they may come from a URL.
    this.#limit = rows * 3 + 64;
  }

  /** With several `names`, `key` is a tuple or an object that has them. */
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
