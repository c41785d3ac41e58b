// Checks the `groupBy` option of `calculate`, and resolves its paths and periods.
import type { EntityMetadata } from '@mikro-orm/core';
import { type Codec, NO_MATCH } from '../../base/column-types/codec.ts';
import { uuidCodec } from '../../base/column-types/text-codecs.ts';
import { dateCodec } from '../../base/column-types/time-codecs.ts';
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, isName, isRecord, type OptionRule, optionRules } from '../../base/option-rules.ts';
import { type SqlFragment, tupleSql } from '../../base/sql-fragment.ts';
import type { ValueKind } from '../../database/dialects/aggregate-sql.ts';
import type { Comparable } from '../comparison.ts';
import { checkNameNotReserved, ErrorSubject } from '../definition.ts';
import { type MeasureHost, valueTypesAt } from '../measure.ts';
import { OwnerKeys, primaryKeyFrom } from '../owner-keys.ts';
import { type MeasurePath, pathFromRow } from '../path.ts';
import { numberLiteral, type ScalarType } from '../scalar-type.ts';
import { type BucketOptions, PeriodBuckets } from './period-buckets.ts';
import { CYCLES, PERIODS, WEEKDAYS } from './periods.ts';

export interface ResolvedGroup extends Comparable {
  readonly name: string;
  readonly path: MeasurePath;
  /** The type of each column that is grouped by. A relation with a composite key has several. */
  readonly valueTypes: readonly ScalarType[];
  readonly period: PeriodBuckets | undefined;
}

const PERIOD_NAMES = [...Object.keys(PERIODS), ...Object.keys(CYCLES)];
const DATE_RULE: OptionRule = [
  "a Date, or text such as '2026-03-01'",
  (v) => v instanceof Date || typeof v === 'string',
];
const RULES: Record<string, OptionRule> = {
  by: ['a path, such as "createdAt"', isName],
  period: [`one of: ${PERIOD_NAMES.join(', ')}`, (v) => PERIOD_NAMES.includes(v as string)],
  timeZone: optionRules.name,
  weekStart: [`one of: ${WEEKDAYS.join(', ')}`, (v) => typeof v === 'string' && WEEKDAYS.includes(v.toLowerCase())],
  from: DATE_RULE,
  to: DATE_RULE,
};

/** Writes a relation's value as SQL. It is given as an owner is: an entity, a `Ref`, a shared row or a key. */
function keyLiteral(keys: OwnerKeys, given: unknown): SqlFragment | undefined {
  try {
    const { values } = keys.keyOf(given);
    return values && tupleSql(keys.literals(values));
  } catch {
    return undefined;
  }
}

const CODECS: Partial<Record<ValueKind, Codec>> = { uuid: uuidCodec, date: dateCodec };

/** Writes a property's value as SQL. Text that its column cannot hold is refused, as it would fail the statement. */
function scalarLiteral(type: ScalarType, given: unknown): SqlFragment | undefined {
  const { kind, userType, prop } = type;
  if (userType) return type.literal(given);
  if (prop.nativeEnumName && prop.items?.includes(given as string) === false) return undefined;
  const codec = CODECS[kind];
  return codec?.cast(given) === NO_MATCH ? undefined : type.literal(codec?.toParam(given) ?? given);
}

function checkPeriod(
  options: Partial<BucketOptions>,
  path: MeasurePath,
  { kind, prop }: ScalarType,
  subject: ErrorSubject,
) {
  const { period, weekStart } = options;
  const fail = (predicate: string, value: unknown) => subject.error('INVALID_OPTION', predicate, value);
  const by = showValue(path.text);
  if (!period) throw fail(`has no 'period'. Give ${RULES.period[0]}.`, options);
  if (!path.end.prop || prop.fieldNameRaw || (kind !== 'timestamp' && kind !== 'date'))
    throw fail(`takes periods of ${by}. Name a column of dates or times.`, path.text);
  if (kind === 'date' && ['minute', 'hour', 'hourOfDay'].includes(period))
    throw fail(`has the period '${period}', but ${by} holds dates. Name a column of times, or use 'day'.`, period);
  if (weekStart && period !== 'week' && period !== 'dayOfWeek')
    throw fail(`has 'weekStart' with the period '${period}'. Leave it out, or use 'week' or 'dayOfWeek'.`, weekStart);
}

function resolveGroup(host: MeasureHost, meta: EntityMetadata, name: string, given: unknown): ResolvedGroup {
  const subject = new ErrorSubject(meta.className, `Group ${showValue(name)}`);
  const expanded = typeof given === 'string' ? { by: given } : (given as { by?: string });
  const { by, ...options } = checkOptions(`group ${showValue(name)}`, expanded, RULES, meta.className);
  if (!by || by === '*') throw subject.error('INVALID_OPTION', "has no 'by'. Name the property to group by.", given);
  const path = pathFromRow(host, meta, by, subject);
  checkNameNotReserved(name, subject);
  const platform = host.getPlatform();
  const valueTypes = valueTypesAt(path, platform);
  const group = { name, subject, path, valueTypes, width: valueTypes.length, period: undefined };
  if (Object.keys(options).length > 0) {
    checkPeriod(options, path, valueTypes[0], subject);
    const period = new PeriodBuckets(options as BucketOptions, valueTypes[0], platform, subject);
    return { ...group, period, literal: (value) => numberLiteral(period.numberFor(value)) };
  }
  if (path.end.prop) return { ...group, literal: (value) => scalarLiteral(valueTypes[0], value) };
  let keys: OwnerKeys | undefined;
  const literal = (value: unknown) => {
    keys ??= new OwnerKeys(path.end.meta, platform);
    return keyLiteral(keys, value);
  };
  return { ...group, literal };
}

/** `taken` are the names of the measures, which no group may have too. */
export function resolveGroups(
  host: MeasureHost,
  meta: EntityMetadata,
  groupBy: unknown,
  taken: readonly string[],
): ResolvedGroup[] {
  const fail = (message: string, value: unknown): never => {
    throw new FinderCacheError('INVALID_OPTION', message, { entity: meta.className, value });
  };
  const entries = [groupBy].flat().flatMap((item): [string, unknown][] => {
    if (typeof item === 'string') return [[item, item]];
    if (isRecord(item)) return Object.entries(item);
    return fail(`Option 'groupBy' has ${showValue(item)}. Give a path, or { name: { by, period } }.`, item);
  });
  const names = [...taken, ...entries.map(([name]) => name)];
  const twice = names.find((name, i) => names.indexOf(name) !== i);
  if (twice !== undefined) fail(`Two groups or values are named ${showValue(twice)}. Give each its own name.`, twice);
  return entries.map(([name, given]) => resolveGroup(host, meta, name, given));
}

/** Converts the driver's results for a group to the value that the caller gets. A relation gives its primary key. */
export function readGroupValue({ path, valueTypes, period }: ResolvedGroup, cells: readonly unknown[]): unknown {
  if (cells.includes(null)) return null;
  if (period) return period.read(Number(cells[0]));
  const values = cells.map((cell, i) => valueTypes[i].read(cell));
  return path.end.prop ? values[0] : primaryKeyFrom(path.end.meta, values.values());
}
