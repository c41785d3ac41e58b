// Checks the `groupBy` option of `calculate`, and resolves its paths and periods.
import type { EntityMetadata } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, isName, isRecord, type OptionRule, optionRules } from '../../base/option-rules.ts';
import { checkNameNotReserved, ErrorSubject } from '../definition.ts';
import { type MeasureHost, valueTypesAt } from '../measure.ts';
import { primaryKeyFrom } from '../owner-keys.ts';
import { type MeasurePath, pathFromRow } from '../path.ts';
import type { ScalarType } from '../scalar-type.ts';
import { type BucketOptions, PERIODS, PeriodBuckets } from './period-buckets.ts';

export interface ResolvedGroup {
  readonly name: string;
  readonly path: MeasurePath;
  /** The type of each column that is grouped by. A relation with a composite key has several. */
  readonly valueTypes: readonly ScalarType[];
  readonly period: PeriodBuckets | undefined;
}

const DATE_RULE: OptionRule = [
  "a Date, or text such as '2026-03-01'",
  (v) => v instanceof Date || typeof v === 'string',
];
const RULES: Record<string, OptionRule> = {
  by: ['a path, such as "createdAt"', isName],
  period: [`one of: ${Object.keys(PERIODS).join(', ')}`, (v) => typeof v === 'string' && Object.hasOwn(PERIODS, v)],
  timeZone: optionRules.name,
  from: DATE_RULE,
  to: DATE_RULE,
};

function resolveGroup(host: MeasureHost, meta: EntityMetadata, name: string, given: unknown): ResolvedGroup {
  const subject = new ErrorSubject(meta.className, `Group ${showValue(name)}`);
  const expanded = typeof given === 'string' ? { by: given } : (given as { by?: string });
  const { by, ...options } = checkOptions(`group ${showValue(name)}`, expanded, RULES, meta.className);
  if (!by || by === '*') throw subject.error('INVALID_OPTION', "has no 'by'. Name the property to group by.", given);
  const path = pathFromRow(host, meta, by, subject);
  checkNameNotReserved(name, subject);
  const valueTypes = valueTypesAt(path, host.getPlatform());
  if (Object.keys(options).length === 0) return { name, path, valueTypes, period: undefined };
  if (!('period' in options)) throw subject.error('INVALID_OPTION', `has no 'period'. Give ${RULES.period[0]}.`, given);
  const [{ kind, prop }] = valueTypes;
  if (!path.end.prop || prop.fieldNameRaw || (kind !== 'timestamp' && kind !== 'date')) {
    throw subject.error('INVALID_OPTION', `takes periods of ${showValue(by)}. Name a column of dates or times.`, by);
  }
  const period = new PeriodBuckets(options as BucketOptions, valueTypes[0], host.getPlatform(), subject);
  return { name, path, valueTypes, period };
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
  if (period) return period.startOf(cells[0] as number);
  const values = cells.map((cell, i) => valueTypes[i].read(cell));
  return path.end.prop ? values[0] : primaryKeyFrom(path.end.meta, values.values());
}
