/** A column value in a form where `===` is the database's `=`. */
export type Key = string | number | boolean;

/** No value of the column can equal this one. */
export const NEVER = Symbol('never');
/** Only the database can say what this value equals. */
export const ASK = Symbol('ask');

export type Cast = Key | typeof NEVER | typeof ASK;

/** A value's place on a scale, which `compare` orders. */
export type Point = number | bigint | string | object;

/** The order of a type's values. Each method gives undefined where only the database can say. */
export interface Scale {
  /** For a row's value. */
  place(value: unknown): Point | undefined;
  /** For a value as it is written in SQL, perhaps as one of a list. */
  bound(literal: unknown, listed?: boolean): Point | undefined;
  /** Text that has no bound may mean another moment in another session, or tomorrow. */
  readonly temporal?: boolean;
}

/** How a column matches LIKE or ILIKE. */
export interface PatternRules {
  /** With a backslash. */
  readonly escapes: boolean;
  /** That of ASCII letters. */
  readonly ignoresCase: boolean;
  takes(pattern: string): boolean;
  /** Finds what only the database can match in a row's text. That is never printable ASCII. */
  readonly unsure?: RegExp;
}

export interface Rules {
  readonly scale?: Scale | undefined;
  readonly like?: PatternRules | undefined;
  readonly ilike?: PatternRules | undefined;
  /** It is text, which `<` compares as `order by` sorts it. */
  readonly collated?: boolean;
  /** `group by` puts values together that `=` tells apart. */
  readonly groupsLoosely?: boolean;
}

/** How one column type reads keys and compares values. Rows and keys go through the same `cast`. */
export interface Codec {
  cast(value: unknown): Cast;
  /** The SQL parameter for a value that `cast` did not refuse. */
  param(value: unknown): unknown;
  /** Whether SQL takes the value, written as a literal, to mean what `cast` does. A number is no text, for one. */
  literal(value: unknown): boolean;
  /** What memory can do with the column, beyond finding equal values. */
  readonly rules?: Rules | undefined;
  /** Set if a row's text is its own key. */
  readonly verbatim?: boolean;
  /** Set if no value can be compared here. */
  readonly asks?: boolean;
  /** Set if a session's settings can have a query give the column's values rounded. */
  readonly roundable?: boolean;
}

export const isString = (value: unknown): value is string => typeof value === 'string';

/** A string, number, bigint or boolean as text. */
export function textOf(value: unknown): string | undefined {
  const type = typeof value;
  return type === 'string' || type === 'number' || type === 'bigint' || type === 'boolean' ? String(value) : undefined;
}

/** Strips the white space that PostgreSQL skips around numbers and booleans; `trim()` strips more. */
export function trimSpace(text: string): string {
  const space = (i: number) => text[i] === ' ' || (text[i] >= '\t' && text[i] <= '\r');
  let start = 0;
  let end = text.length;
  while (start < end && space(start)) start++;
  while (end > start && space(end - 1)) end--;
  return text.slice(start, end);
}

/** For a type whose comparison is not known here. */
export const opaque: Codec = {
  cast: (value) => (isString(value) && value.includes('\0') ? NEVER : ASK),
  param: (value) => (typeof value === 'number' || typeof value === 'bigint' ? String(value) : value),
  literal: () => false,
  asks: true,
};

/** The same column, where memory cannot be trusted to compare. Impossible keys are still refused. */
export function inexact(codec: Codec): Codec {
  return {
    cast: (value) => (codec.cast(value) === NEVER ? NEVER : ASK),
    param: codec.param,
    literal: () => false,
    asks: true,
  };
}

/** Joins the casts of a key's parts. */
export function castKey(codecs: readonly Codec[], parts: readonly unknown[]): Cast {
  if (codecs.length === 1) return codecs[0].cast(parts[0]);
  const casts = codecs.map((codec, i) => codec.cast(parts[i]));
  if (casts.includes(NEVER)) return NEVER;
  return casts.includes(ASK) ? ASK : JSON.stringify(casts);
}
