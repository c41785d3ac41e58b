// What memory must know of a column type in order to compare values as the database does.
//
// To add a type, write a `Codec` in one of the *-codecs.ts files here, and a `Scale` if the type has an order. Then
// return them from `columnTypeOf` of each dialect (in `database/dialects/`) that has the type. A type without a codec
// still works: the database is asked about its values.

/** A column's value in a canonical form: two keys are `===` exactly when the database's `=` holds for the values. */
export type CanonicalKey = string | number | boolean;

/** The result of a cast when no value of the column can equal the given one, such as 'abc' for an integer. */
export const NO_MATCH = Symbol('noMatch');
/** The result of a cast when only the database can say which values equal the given one. */
export const ASK_DATABASE = Symbol('askDatabase');

export type CastResult = CanonicalKey | typeof NO_MATCH | typeof ASK_DATABASE;

/** A value converted to a form that `comparePoints` can order. Only points of the same scale are comparable. */
export type ScalePoint = number | bigint | string | object;

/**
 * The order of a column type's values, for ranges and sorting. A method returns undefined to leave it to the database.
 */
export interface Scale {
  /** Converts a value from a row to its point. */
  place(value: unknown): ScalePoint | undefined;
  /**
   * Converts a value from a condition, as MikroORM writes it in SQL, to its point. `listed` says whether an equality
   * test has the value in an IN list, and is undefined for a range.
   */
  bound(literal: unknown, listed?: boolean): ScalePoint | undefined;
  /**
   * Marks the scale of a date or time type. It stays in use where the column's codec leaves equality to the database.
   */
  readonly temporal?: boolean;
}

/** How the database matches a column against a LIKE or ILIKE pattern. */
export interface PatternRules {
  /** Whether a backslash in a pattern escapes the next character. */
  readonly escapes: boolean;
  /** Whether the case of ASCII letters is ignored. */
  readonly ignoresCase: boolean;
  /** Whether memory can match this pattern. If not, the database is asked. */
  takes(pattern: string): boolean;
  /**
   * Finds the characters that make a row's text one that only the database can match. It never finds printable ASCII.
   */
  readonly unsure?: RegExp;
}

/**
 * The comparisons, other than equality, that memory can make on a column. An absent rule leaves one to the database.
 */
export interface ComparisonRules {
  readonly scale?: Scale | undefined;
  readonly like?: PatternRules | undefined;
  readonly ilike?: PatternRules | undefined;
  /** The column is text, and `<` agrees with `order by`. Memory can thus use the database's sort order for ranges. */
  readonly collated?: boolean;
  /** The database's `group by` merges values that its `=` tells apart. */
  readonly groupsLoosely?: boolean;
}

/** Tells which values of one column type are equal. Rows and lookup keys go through the same `cast`. */
export interface Codec {
  /** Converts a value to its canonical key, or says that it matches no row, or that the database must be asked. */
  cast(value: unknown): CastResult;
  /** Converts a value to an SQL parameter. The value is one for which `cast` did not return `NO_MATCH`. */
  toParam(value: unknown): unknown;
  /**
   * Whether the value, written as an SQL literal, means to the database what it means to `cast`. For example, `cast`
   * reads the number 5 as the text '5', but SQL does not compare a text column with a number that way.
   */
  acceptsLiteral(value: unknown): boolean;
  /** What memory can do with the column beyond finding equal values. */
  readonly rules?: ComparisonRules | undefined;
  /** Set if a row's string is already its canonical key, so that the cast can be skipped. */
  readonly verbatim?: boolean;
  /** Set if `cast` never returns a key, so that every comparison is left to the database. */
  readonly defersToDatabase?: boolean;
  /** Set if a session's settings can make the database return the column's values rounded. */
  readonly roundable?: boolean;
}

export const isString = (value: unknown): value is string => typeof value === 'string';

/** Converts a string, number, bigint or boolean to text. Returns undefined for any other value. */
export function primitiveText(value: unknown): string | undefined {
  const type = typeof value;
  return type === 'string' || type === 'number' || type === 'bigint' || type === 'boolean' ? String(value) : undefined;
}

/** Strips the white space that PostgreSQL skips around numbers and booleans. JavaScript's `trim()` strips more. */
export function trimSpace(text: string): string {
  const space = (i: number) => text[i] === ' ' || (text[i] >= '\t' && text[i] <= '\r');
  let start = 0;
  let end = text.length;
  while (start < end && space(start)) start++;
  while (end > start && space(end - 1)) end--;
  return text.slice(start, end);
}

/** The codec of a type that memory does not know. It leaves every value to the database, except text with a NUL. */
export const unknownTypeCodec: Codec = {
  cast: (value) => (isString(value) && value.includes('\0') ? NO_MATCH : ASK_DATABASE),
  toParam: (value) => (typeof value === 'number' || typeof value === 'bigint' ? String(value) : value),
  acceptsLiteral: () => false,
  defersToDatabase: true,
};

/**
 * Wraps a codec for a column whose values memory cannot be trusted to compare. Impossible keys are still `NO_MATCH`.
 */
export function comparedByDatabase(codec: Codec): Codec {
  return {
    cast: (value) => (codec.cast(value) === NO_MATCH ? NO_MATCH : ASK_DATABASE),
    toParam: codec.toParam,
    acceptsLiteral: () => false,
    defersToDatabase: true,
  };
}

/** Casts a key of one or more columns to a single result. */
export function castKey(codecs: readonly Codec[], parts: readonly unknown[]): CastResult {
  if (codecs.length === 1) return codecs[0].cast(parts[0]);
  const casts = codecs.map((codec, i) => codec.cast(parts[i]));
  if (casts.includes(NO_MATCH)) return NO_MATCH;
  return casts.includes(ASK_DATABASE) ? ASK_DATABASE : JSON.stringify(casts);
}
