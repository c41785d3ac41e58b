// Compiles the predicates on a row's own columns (`is null`, `in`, ranges and `like`) into JavaScript tests.

import type { CanonicalKey, Scale, ScalePoint } from '../../base/column-types/codec.ts';
import { castKey, isString } from '../../base/column-types/codec.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import { compileLikePattern } from '../../base/column-types/like-patterns.ts';
import { comparePoints, pointKey } from '../../base/column-types/scales.ts';
import type { RowData } from '../../base/sql-types.ts';
import type {
  ColumnPredicate,
  InPredicate,
  LikePredicate,
  NullPredicate,
  QueriedTable,
  RangePredicate,
} from './predicates.ts';
import { rankScale } from './sort-keys.ts';

export type RowTest = (row: RowData) => boolean;

/** Returns undefined for a row that only the database can test. */
type PartialTest = (row: RowData) => boolean | undefined;

/** The predicate's keys in the form that an index holds. Undefined if SQL would cast one differently, or refuse it. */
export function castPredicateKeys({ spec, keys }: InPredicate, codecsOf: CodecLookup): CanonicalKey[] | undefined {
  const codecs = spec.fields.map(codecsOf);
  const casts: CanonicalKey[] = [];
  for (const key of keys) {
    const cast = castKey(codecs, key);
    if (typeof cast === 'symbol' || !codecs.every((codec, i) => codec.acceptsLiteral(key[i]))) return undefined;
    casts.push(cast);
  }
  return casts;
}

/** The predicate's keys as points on the column's scale. Undefined if it has no scale, or a key is not on it. */
export function scalePointsOf(table: QueriedTable, { spec, keys, listed }: InPredicate): ScalePoint[] | undefined {
  const scale = spec.fields.length === 1 ? table.codecs(spec.fields[0]).rules?.scale : undefined;
  const points = scale && keys.map(([value]) => scale.bound(table.toSqlValue(value), listed));
  return !points || points.includes(undefined) ? undefined : (points as ScalePoint[]);
}

/** The scale on which a range is tested, and the range's bound on that scale. */
export function rangeBoundOf(
  table: QueriedTable,
  { spec, value, sorted }: RangePredicate,
): [Scale, ScalePoint] | undefined {
  const [field] = spec.fields;
  const { rules } = table.codecs(field);
  const scale = rules?.scale ?? (sorted && rules?.collated ? rankScale(table, field) : undefined);
  const bound = scale?.bound(table.toSqlValue(value));
  return scale && bound !== undefined ? [scale, bound] : undefined;
}

/**
 * Applies `test` to the column's value in each row. A null fails without a test, as no SQL comparison is true of it.
 */
function testValues({ spec }: ColumnPredicate, test: (value: unknown) => boolean | undefined): PartialTest {
  const { read } = spec.fields[0];
  return (row) => {
    const value = read(row);
    if (value === null) return false;
    return value === undefined ? undefined : test(value);
  };
}

function compileNull({ spec, negated }: NullPredicate): PartialTest {
  const { read } = spec.fields[0];
  return (row) => {
    const value = read(row);
    return value === undefined ? undefined : (value === null) !== negated;
  };
}

function compileInOnScale(predicate: InPredicate, { place }: Scale, points: readonly ScalePoint[]): PartialTest {
  const wanted = new Set(points.map(pointKey));
  return testValues(predicate, (value) => {
    const point = place(value);
    return point === undefined ? undefined : wanted.has(pointKey(point)) !== predicate.negated;
  });
}

function compileIn(table: QueriedTable, predicate: InPredicate): PartialTest | undefined {
  const points = scalePointsOf(table, predicate);
  if (points) return compileInOnScale(predicate, table.codecs(predicate.spec.fields[0]).rules?.scale as Scale, points);
  const casts = castPredicateKeys(predicate, table.codecs);
  if (!casts) return undefined;
  const { fields } = predicate.spec;
  const [codecs, wanted] = [fields.map(table.codecs), new Set(casts)];
  const test = (cast: CanonicalKey | symbol) =>
    typeof cast === 'symbol' ? undefined : wanted.has(cast) !== predicate.negated;
  const [{ cast, verbatim }] = codecs;
  if (fields.length === 1)
    return testValues(predicate, (value) => test(verbatim && isString(value) ? value : cast(value)));
  return (row) => {
    const values = readKeyFields(fields, row);
    if (values.every((value) => value === null)) return false;
    return values.some((value) => value == null) ? undefined : test(castKey(codecs, values));
  };
}

function compileRange(table: QueriedTable, predicate: RangePredicate): PartialTest | undefined {
  const [scale, bound] = rangeBoundOf(table, predicate) ?? [];
  if (!scale) return undefined;
  const { above, inclusive } = predicate;
  return testValues(predicate, (value) => {
    const point = scale.place(value);
    if (point === undefined) return undefined;
    const order = comparePoints(point, bound);
    return order === 0 ? inclusive : order > 0 === above;
  });
}

function compileLike(table: QueriedTable, predicate: LikePredicate): PartialTest | undefined {
  const rules = table.codecs(predicate.spec.fields[0]).rules?.[predicate.operator];
  const matches = rules && compileLikePattern(predicate.pattern, rules);
  if (!matches) return undefined;
  return testValues(predicate, (value) => {
    const met = isString(value) ? matches(value) : undefined;
    return met === undefined ? undefined : met !== predicate.negated;
  });
}

function partialTestOf(table: QueriedTable, predicate: ColumnPredicate): PartialTest | undefined {
  if (predicate.kind === 'null') return compileNull(predicate);
  if (predicate.kind === 'in') return compileIn(table, predicate);
  return predicate.kind === 'range' ? compileRange(table, predicate) : compileLike(table, predicate);
}

/**
 * Compiles a predicate on a row's own columns. Rows that memory cannot test are looked up in the database's answer. An
 * operand that memory does not understand is sent even if no row needs it, as the database may refuse it.
 */
export function compileColumnPredicate(table: QueriedTable, predicate: ColumnPredicate): RowTest {
  const inMemory = partialTestOf(table, predicate);
  let fromDatabase = inMemory ? undefined : table.matchInDatabase(predicate.inDatabase);
  return (row) => {
    const met = inMemory?.(row);
    if (met !== undefined) return met;
    fromDatabase ??= table.matchInDatabase(predicate.inDatabase);
    return fromDatabase.has(row);
  };
}
