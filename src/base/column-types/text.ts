import stableStringify from 'fast-json-stable-stringify';
import { ASK, type Cast, type Codec, isString, NEVER, textOf } from './codec.ts';

const SURROGATE = /\p{Surrogate}/u;

/** Text that is equal only when its bytes are. */
export const text: Codec = {
  cast(value) {
    const string = textOf(value);
    if (string === undefined || string.includes('\0')) return NEVER;
    // Half a surrogate pair reaches the database as another character.
    return SURROGATE.test(string) ? ASK : string;
  },
  param: String,
  literal: isString,
  verbatim: true,
};

/** The same, with `change` applied to each key. */
function refine(base: Codec, change: (key: string) => Cast): Codec {
  return {
    cast(value) {
      const key = base.cast(value);
      return isString(key) ? change(key) : key;
    },
    param: base.param,
    literal: base.literal,
    asks: base.asks,
  };
}

/** Trailing blanks do not count. */
export function padded(base: Codec): Codec {
  return refine(base, (key) => {
    let end = key.length;
    while (key[end - 1] === ' ') end--;
    return key.slice(0, end);
  });
}

export const NON_ASCII = /\P{ASCII}/u;
export const hasCase = (char: string) => char.toLowerCase() !== char.toUpperCase();

/**
 * Compared without case. What `lower()` does beyond ASCII depends on the database's locale,
 * so `lower` holds the database's own answers, and any other character is left to it.
 */
export function folded(base: Codec, lower: ReadonlyMap<string, string>): Codec {
  return refine(base, (key) => {
    if (!NON_ASCII.test(key)) return key.toLowerCase();
    let result = '';
    for (const char of key) {
      const low = char < '\x80' || !hasCase(char) ? char.toLowerCase() : lower.get(char);
      if (low === undefined) return ASK;
      result += low;
    }
    return result;
  });
}

/** A native enum: any other text is an error in SQL. */
export function labelled(labels: readonly string[]): Codec {
  const known = new Set(labels);
  return refine(text, (key) => (known.has(key) ? key : NEVER));
}

const UUID = /^(?:[\da-f]{4}-?){7}[\da-f]{4}$/i;

export const uuid: Codec = {
  cast(value) {
    if (!isString(value)) return NEVER;
    const bare = value.startsWith('{') && value.endsWith('}') ? value.slice(1, -1) : value;
    if (!UUID.test(bare)) return NEVER;
    // The usual spelling is kept as it is, so that an index shares the row's string.
    if (bare.length === 36 && bare[8] === '-' && bare[13] === '-' && bare[18] === '-' && bare[23] === '-') {
      return bare.toLowerCase();
    }
    return bare
      .replaceAll('-', '')
      .toLowerCase()
      .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  },
  param: (value) => uuid.cast(value),
  literal: isString,
};

export const bytes: Codec = {
  cast(value) {
    if (value instanceof Uint8Array) return Buffer.from(value).toString('hex');
    return isString(value) && !value.includes('\0') ? ASK : NEVER;
  },
  param: (value) => (value instanceof Uint8Array ? Buffer.from(value) : value),
  literal: (value) => Buffer.isBuffer(value),
};

/** `jsonb`, given as the parsed value: key order does not count. */
export const json: Codec = {
  cast(value) {
    const string = stableStringify(value) as string | undefined;
    if (string === undefined || /(?<!\\)(?:\\\\)*\\u0000/.test(string)) return NEVER;
    // Parsing may have rounded a long number that the database holds exactly.
    return /[\d.]{16}|\de[+-]/.test(string) ? ASK : string;
  },
  param: (value) => JSON.stringify(value),
  literal: () => false,
};
