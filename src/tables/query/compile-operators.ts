// Compiles the predicates on a row's own columns (`is null`, `in`, ranges and `like`) into JavaScript tests.

import type { CanonicalKey, Scale, ScalePoint } from '../../base/column-types/codec.ts';
import { castKey, isString } from '../../base/column-types/codec.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import { compileLikePattern } from '../../base/column-types/like-patterns.ts';
import { comparePoints, pointKey } from '../../base/column-types/scales.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { InPredicate, LikePredicate, NullPredicate, QueriedTable, RangePredicate } from './predicates.ts';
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
function testValues(
  { spec }: InPredicate | RangePredicate | LikePredicate,
  judge: (value: unknown) => boolean | undefined,
): PartialTest {
  const { read } = spec.fields[0];
  return (row) => {
    const value = read(row);
    if (value === null) return false;
    return value === undefined ? undefined : judge(value);
  };
}

function compileNull({ spec, negated }: NullPredicate): PartialTest {
  const { read } = spec.fields[0];
  return (row) => {
    const value = read(row);
    return value === undefined ? undefined : (value === null) !== negated;
  };
}

function compileInOnScale(leaf: InPredicate, { place }: Scale, points: readonly ScalePoint[]): PartialTest {
  const wanted = new Set(points.map(pointKey));
  return testValues(leaf, (value) => {
    const point = place(value);
    return point === undefined ? undefined : wanted.has(pointKey(point)) !== leaf.negated;
  });
}

function compileIn(table: QueriedTable, leaf: InPredicate): PartialTest | undefined {
  const points = scalePointsOf(table, leaf);
  if (points) return compileInOnScale(leaf, table.codecs(leaf.spec.fields[0]).rules?.scale as Scale, points);
  const casts = castPredicateKeys(leaf, table.codecs);
  if (!casts) return undefined;
  const { fields } = leaf.spec;
  const [codecs, wanted] = [fields.map(table.codecs), new Set(casts)];
  const judge = (cast: CanonicalKey | symbol) =>
    typeof cast === 'symbol' ? undefined : wanted.has(cast) !== leaf.negated;
  const [{ cast, verbatim }] = codecs;
  if (fields.length === 1) return testValues(leaf, (value) => judge(verbatim && isString(value) ? value : cast(value)));
  return (row) => {
    const values = readKeyFields(fields, row);
    if (values.every((value) => value === null)) return false;
    return values.some((value) => value == null) ? undefined : judge(castKey(codecs, values));
  };
}

function compileRange(table: QueriedTable, leaf: RangePredicate): PartialTest | undefined {
  const [scale, bound] = rangeBoundOf(table, leaf) ?? [];
  if (!scale) return undefined;
  const { above, inclusive } = leaf;
  return testValues(leaf, (value) => {
    const point = scale.place(value);
    if (point === undefined) return undefined;
    const order = comparePoints(point, bound);
    return order === 0 ? inclusive : order > 0 === above;
  });
}

function compileLike(table: QueriedTable, leaf: LikePredicate): PartialTest | undefined {
  const rules = table.codecs(leaf.spec.fields[0]).rules?.[leaf.operator];
  const matches = rules && compileLikePattern(leaf.pattern, rules);
  if (!matches) return undefined;
  return testValues(leaf, (value) => {
    const met = isString(value) ? matches(value) : undefined;
    return met === undefined ? undefined : met !== leaf.negated;
  });
}

function partialTestOf(
  table: QueriedTable,
  leaf: NullPredicate | InPredicate | RangePredicate | LikePredicate,
): PartialTest | undefined {
  if (leaf.kind === 'null') return compileNull(leaf);
  if (leaf.kind === 'in') return compileIn(table, leaf);
  return leaf.kind === 'range' ? compileRange(table, leaf) : compileLike(table, leaf);
}

/**
 * Compiles a predicate on a row's own columns. Rows that memory cannot test are looked up in the database's answer. An
 * operand that memory does not understand is sent even if no row needs it, as the database may refuse it.
 */
export function compileColumnPredicate(
  table: QueriedTable,
  leaf: NullPredicate | InPredicate | RangePredicate | LikePredicate,
): RowTest {
  const verdict = partialTestOf(table, leaf);
  let asked = verdict ? undefined : table.matchInDatabase(leaf.inDatabase);
  return (row) => {
    const met = verdict?.(row);
    if (met !== undefined) return met;
    asked ??= table.matchInDatabase(leaf.inDatabase);
    return asked.has(row);
  };
}
