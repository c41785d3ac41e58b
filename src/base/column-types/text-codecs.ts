// Codecs for text, enums, UUIDs, binary data and JSON.
import stableStringify from 'fast-json-stable-stringify';
import { ASK_DATABASE, type CastResult, type Codec, isString, NO_MATCH, primitiveText } from './codec.ts';

const SURROGATE = /\p{Surrogate}/u;

/** A text column whose values are equal only if their bytes are. */
export const textCodec: Codec = {
  cast(value) {
    const string = primitiveText(value);
    if (string === undefined || string.includes('\0')) return NO_MATCH;
    // Half of a surrogate pair reaches the database as another character.
    return SURROGATE.test(string) ? ASK_DATABASE : string;
  },
  toParam: String,
  acceptsLiteral: isString,
  verbatim: true,
};

/** Wraps a text codec, so that `change` is applied to each key that the codec returns. */
function mapKeys(base: Codec, change: (key: string) => CastResult): Codec {
  return {
    cast(value) {
      const key = base.cast(value);
      return isString(key) ? change(key) : key;
    },
    toParam: base.toParam,
    acceptsLiteral: base.acceptsLiteral,
    defersToDatabase: base.defersToDatabase,
  };
}

/** Wraps a text codec for a column that ignores trailing blanks, such as `char(n)`. */
export function ignoringTrailingBlanks(base: Codec): Codec {
  return mapKeys(base, (key) => {
    let end = key.length;
    while (key[end - 1] === ' ') end--;
    return key.slice(0, end);
  });
}

export const NON_ASCII = /\P{ASCII}/u;
export const hasCase = (char: string) => char.toLowerCase() !== char.toUpperCase();
export const lowerAscii = (text: string) => text.replace(/[A-Z]+/g, (run) => run.toLowerCase());

/**
 * Wraps a text codec to compare without case. What `lower()` does outside ASCII depends on the database's locale, so
 * `lower` holds the database's own answers. A key with any other cased letter is left to the database.
 */
export function ignoringCase(base: Codec, lower: ReadonlyMap<string, string>): Codec {
  return mapKeys(base, (key) => {
    if (!NON_ASCII.test(key)) return key.toLowerCase();
    let result = '';
    for (const char of key) {
      const low = char < '\x80' || !hasCase(char) ? char.toLowerCase() : lower.get(char);
      if (low === undefined) return ASK_DATABASE;
      result += low;
    }
    return result;
  });
}

/** A native enum. Text that is none of its labels matches no row, and would be an error in SQL. */
export function enumCodec(labels: readonly string[]): Codec {
  const known = new Set(labels);
  return mapKeys(textCodec, (key) => (known.has(key) ? key : NO_MATCH));
}

const UUID = /^(?:[\da-f]{4}-?){7}[\da-f]{4}$/i;

export const uuidCodec: Codec = {
  cast(value) {
    if (!isString(value)) return NO_MATCH;
    const bare = value.startsWith('{') && value.endsWith('}') ? value.slice(1, -1) : value;
    if (!UUID.test(bare)) return NO_MATCH;
    // The usual spelling is not rebuilt, so that an index can share the row's string.
    if (bare.length === 36 && bare[8] === '-' && bare[13] === '-' && bare[18] === '-' && bare[23] === '-') {
      return bare.toLowerCase();
    }
    return bare
      .replaceAll('-', '')
      .toLowerCase()
      .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  },
  toParam: (value) => uuidCodec.cast(value),
  acceptsLiteral: isString,
};

export const bytesCodec: Codec = {
  cast(value) {
    if (value instanceof Uint8Array) return Buffer.from(value).toString('hex');
    return isString(value) && !value.includes('\0') ? ASK_DATABASE : NO_MATCH;
  },
  toParam: (value) => (value instanceof Uint8Array ? Buffer.from(value) : value),
  acceptsLiteral: (value) => Buffer.isBuffer(value),
};

/** `jsonb`, given as the parsed value. The order of an object's keys does not count. */
export const jsonCodec: Codec = {
  cast(value) {
    const string = stableStringify(value) as string | undefined;
    if (string === undefined || /(?<!\\)(?:\\\\)*\\u0000/.test(string)) return NO_MATCH;
    // JSON.parse may have rounded a long number that the database holds exactly.
    return /[\d.]{16}|\de[+-]/.test(string) ? ASK_DATABASE : string;
  },
  toParam: (value) => JSON.stringify(value),
  acceptsLiteral: () => false,
};
