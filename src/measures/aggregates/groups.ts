// What `calculate` groups by.
import type { EntityMetadata } from '@mikro-orm/core';
import { FinderCacheError, show } from '../../base/errors.ts';
import { checkOptions, isName, isRecord, type Rule, rules } from '../../base/option-rules.ts';
import { checkName, Subject } from '../definition.ts';
import { type Host, quantitiesAt } from '../measure.ts';
import { keyFrom } from '../owners.ts';
import { type Path, pathFromRow } from '../path.ts';
import type { Quantity } from '../quantity.ts';
import { PERIODS, Period, type PeriodOptions } from './period.ts';

export interface Group {
  readonly name: string;
  readonly path: Path;
  /** One for each of its columns. */
  readonly quantities: readonly Quantity[];
  readonly period: Period | undefined;
}

const moment: Rule = ["a Date, or text such as '2026-03-01'", (v) => v instanceof Date || typeof v === 'string'];
const RULES: Record<string, Rule> = {
  by: ['a path, such as "createdAt"', isName],
  period: [`one of: ${Object.keys(PERIODS).join(', ')}`, (v) => typeof v === 'string' && Object.hasOwn(PERIODS, v)],
  timeZone: rules.name,
  from: moment,
  to: moment,
};

function groupOf(host: Host, meta: EntityMetadata, name: string, given: unknown): Group {
  const subject = new Subject(meta.className, `Group ${show(name)}`);
  const spelt = typeof given === 'string' ? { by: given } : (given as { by?: string });
  const { by, ...options } = checkOptions(`group ${show(name)}`, spelt, RULES, meta.className);
  if (!by || by === '*') throw subject.error('INVALID_OPTION', "has no 'by'. Name the property to group by.", given);
  const path = pathFromRow(host, meta, by, subject);
  checkName(name, subject);
  const quantities = quantitiesAt(path, host.getPlatform());
  if (Object.keys(options).length === 0) return { name, path, quantities, period: undefined };
  if (!('period' in options)) throw subject.error('INVALID_OPTION', `has no 'period'. Give ${RULES.period[0]}.`, given);
  const [{ kind, prop }] = quantities;
  if (!path.end.prop || prop.fieldNameRaw || (kind !== 'timestamp' && kind !== 'date')) {
    throw subject.error('INVALID_OPTION', `takes periods of ${show(by)}. Name a column of dates or times.`, by);
  }
  const period = new Period(options as PeriodOptions, quantities[0], host.getPlatform(), subject);
  return { name, path, quantities, period };
}

/** `taken` are the names of the values. */
export function groupsOf(host: Host, meta: EntityMetadata, groupBy: unknown, taken: readonly string[]): Group[] {
  const fail = (message: string, value: unknown): never => {
    throw new FinderCacheError('INVALID_OPTION', message, { entity: meta.className, value });
  };
  const entries = [groupBy].flat().flatMap((item): [string, unknown][] => {
    if (typeof item === 'string') return [[item, item]];
    if (isRecord(item)) return Object.entries(item);
    return fail(`Option 'groupBy' has ${show(item)}. Give a path, or { name: { by, period } }.`, item);
  });
  const names = [...taken, ...entries.map(([name]) => name)];
  const twice = names.find((name, i) => names.indexOf(name) !== i);
  if (twice !== undefined) fail(`Two groups or values are named ${show(twice)}. Give each its own name.`, twice);
  return entries.map(([name, given]) => groupOf(host, meta, name, given));
}

/** A group's value, from what the driver gave for its columns. A relation's is its key. */
export function groupValue({ path, quantities, period }: Group, cells: readonly unknown[]): unknown {
  if (cells.includes(null)) return null;
  if (period) return period.startOf(cells[0] as number);
  const values = cells.map((cell, i) => quantities[i].read(cell));
  return path.end.prop ? values[0] : keyFrom(path.end.meta, values.values());
}
