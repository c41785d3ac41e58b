// Tests of a row's own columns.

import type { Key, Point, Scale } from '../../base/column-types/codec.ts';
import { castKey, isString } from '../../base/column-types/codec.ts';
import type { Codecs } from '../../base/column-types/field.ts';
import { valuesOf } from '../../base/column-types/field.ts';
import { compilePattern } from '../../base/column-types/patterns.ts';
import { compare, pointKey } from '../../base/column-types/scale.ts';
import type { Data } from '../../base/sql.ts';
import { rankScale } from './order.ts';
import type { IsNull, Like, OneOf, QueriedRows, Range } from './query.ts';

export type Test = (row: Data) => boolean;

/** Undefined for a row that only the database can judge. */
type Verdict = (row: Data) => boolean | undefined;

/** The keys as an index holds them. Undefined if SQL would cast one otherwise, or refuse it. */
export function castKeys({ spec, keys }: OneOf, codecsOf: Codecs): Key[] | undefined {
  const codecs = spec.fields.map(codecsOf);
  const casts: Key[] = [];
  for (const key of keys) {
    const cast = castKey(codecs, key);
    if (typeof cast === 'symbol' || !codecs.every((codec, i) => codec.literal(key[i]))) return undefined;
    casts.push(cast);
  }
  return casts;
}

/** The keys as points on their column's scale, if it has one and they are all on it. */
export function pointsOf(table: QueriedRows, { spec, keys, listed }: OneOf): Point[] | undefined {
  const scale = spec.fields.length === 1 ? table.codecs(spec.fields[0]).rules?.scale : undefined;
  const points = scale && keys.map(([value]) => scale.bound(table.written(value), listed));
  return !points || points.includes(undefined) ? undefined : (points as Point[]);
}

/** The scale on which a range is tested, and where it ends on that. */
export function boundOf(table: QueriedRows, { spec, value, sorted }: Range): [Scale, Point] | undefined {
  const [field] = spec.fields;
  const { rules } = table.codecs(field);
  const scale = rules?.scale ?? (sorted && rules?.collated ? rankScale(table, field) : undefined);
  const bound = scale?.bound(table.written(value));
  return scale && bound !== undefined ? [scale, bound] : undefined;
}

/** `judge` gets each value that is not null. No comparison is true of null. */
function ofValues({ spec }: OneOf | Range | Like, judge: (value: unknown) => boolean | undefined): Verdict {
  const { read } = spec.fields[0];
  return (row) => {
    const value = read(row);
    if (value === null) return false;
    return value === undefined ? undefined : judge(value);
  };
}

function isNull({ spec, negated }: IsNull): Verdict {
  const { read } = spec.fields[0];
  return (row) => {
    const value = read(row);
    return value === undefined ? undefined : (value === null) !== negated;
  };
}

function onScale(leaf: OneOf, { place }: Scale, points: readonly Point[]): Verdict {
  const wanted = new Set(points.map(pointKey));
  return ofValues(leaf, (value) => {
    const point = place(value);
    return point === undefined ? undefined : wanted.has(pointKey(point)) !== leaf.negated;
  });
}

function oneOf(table: QueriedRows, leaf: OneOf): Verdict | undefined {
  const points = pointsOf(table, leaf);
  if (points) return onScale(leaf, table.codecs(leaf.spec.fields[0]).rules?.scale as Scale, points);
  const casts = castKeys(leaf, table.codecs);
  if (!casts) return undefined;
  const { fields } = leaf.spec;
  const [codecs, wanted] = [fields.map(table.codecs), new Set(casts)];
  const judge = (cast: Key | symbol) => (typeof cast === 'symbol' ? undefined : wanted.has(cast) !== leaf.negated);
  const [{ cast, verbatim }] = codecs;
  if (fields.length === 1) return ofValues(leaf, (value) => judge(verbatim && isString(value) ? value : cast(value)));
  return (row) => {
    const values = valuesOf(fields, row);
    if (values.every((value) => value === null)) return false;
    return values.some((value) => value == null) ? undefined : judge(castKey(codecs, values));
  };
}

function range(table: QueriedRows, leaf: Range): Verdict | undefined {
  const [scale, bound] = boundOf(table, leaf) ?? [];
  if (!scale) return undefined;
  const { above, inclusive } = leaf;
  return ofValues(leaf, (value) => {
    const point = scale.place(value);
    if (point === undefined) return undefined;
    const order = compare(point, bound);
    return order === 0 ? inclusive : order > 0 === above;
  });
}

function like(table: QueriedRows, leaf: Like): Verdict | undefined {
  const rules = table.codecs(leaf.spec.fields[0]).rules?.[leaf.operator];
  const matches = rules && compilePattern(leaf.pattern, rules);
  if (!matches) return undefined;
  return ofValues(leaf, (value) => {
    const met = isString(value) ? matches(value) : undefined;
    return met === undefined ? undefined : met !== leaf.negated;
  });
}

function verdictOf(table: QueriedRows, leaf: IsNull | OneOf | Range | Like): Verdict | undefined {
  if (leaf.kind === 'null') return isNull(leaf);
  if (leaf.kind === 'in') return oneOf(table, leaf);
  return leaf.kind === 'range' ? range(table, leaf) : like(table, leaf);
}

/** The database is asked about a value that is not understood here even if no row needs it, as it may refuse it. */
export function compileLeaf(table: QueriedRows, leaf: IsNull | OneOf | Range | Like): Test {
  const verdict = verdictOf(table, leaf);
  let asked = verdict ? undefined : table.meeting(leaf.inquiry);
  return (row) => {
    const met = verdict?.(row);
    if (met !== undefined) return met;
    asked ??= table.meeting(leaf.inquiry);
    return asked.has(row);
  };
}
