/** A column value in a form where `===` is the database's `=`. */
export type CanonicalKey = string | number | boolean;

/** No value of the column can equal this one. */
export const NO_MATCH = Symbol('never');
/** Only the database can say what this value equals. */
export const ASK_DATABASE = Symbol('ask');

export type CastResult = CanonicalKey | typeof NO_MATCH | typeof ASK_DATABASE;

/** A value's place on a scale, which `compare` orders. */
export type ScalePoint = number | bigint | string | object;

/** The order of a type's values. Each method gives undefined where only the database can say. */
export interface Scale {
  /** For a row's value. */
  place(value: unknown): ScalePoint | undefined;
  /** For a value as it is written in SQL, perhaps as one of a list. */
  bound(literal: unknown, listed?: boolean): ScalePoint | undefined;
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

export interface ComparisonRules {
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
  cast(value: unknown): CastResult;
  /** The SQL parameter for a value that `cast` did not refuse. */
  toParam(value: unknown): unknown;
  /** Whether SQL takes the value, written as a literal, to mean what `cast` does. A number is no text, for one. */
  acceptsLiteral(value: unknown): boolean;
  /** What memory can do with the column, beyond finding equal values. */
  readonly rules?: ComparisonRules | undefined;
  /** Set if a row's text is its own key. */
  readonly verbatim?: boolean;
  /** Set if no value can be compared here. */
  readonly defersToDatabase?: boolean;
  /** Set if a session's settings can have a query give the column's values rounded. */
  readonly roundable?: boolean;
}

export const isString = (value: unknown): value is string => typeof value === 'string';

/** A string, number, bigint or boolean as text. */
export function primitiveText(value: unknown): string | undefined {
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
export const unknownTypeCodec: Codec = {
  cast: (value) => (isString(value) && value.includes('\0') ? NO_MATCH : ASK_DATABASE),
  toParam: (value) => (typeof value === 'number' || typeof value === 'bigint' ? String(value) : value),
  acceptsLiteral: () => false,
  defersToDatabase: true,
};

/** The same column, where memory cannot be trusted to compare. Impossible keys are still refused. */
export function comparedByDatabase(codec: Codec): Codec {
  return {
    cast: (value) => (codec.cast(value) === NO_MATCH ? NO_MATCH : ASK_DATABASE),
    toParam: codec.toParam,
    acceptsLiteral: () => false,
    defersToDatabase: true,
  };
}

/** Joins the casts of a key's parts. */
export function castKey(codecs: readonly Codec[], parts: readonly unknown[]): CastResult {
  if (codecs.length === 1) return codecs[0].cast(parts[0]);
  const casts = codecs.map((codec, i) => codec.cast(parts[i]));
  if (casts.includes(NO_MATCH)) return NO_MATCH;
  return casts.includes(ASK_DATABASE) ? ASK_DATABASE : JSON.stringify(casts);
}
