// Checks that a trigger can evaluate a counter's `where`: for a given row, it must give the same result for every
// writer and at any time. Also describes a `where` for the counter's signature.
import { type EntityProperty, helper, Utils } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { showValue } from '../../base/errors.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { isKnownDeterministic } from '../../database/sql/builtin-functions.ts';
import { parseExpression } from '../../database/sql/routine-parser.ts';
import { unwrapReference } from '../../mikro-orm/entity.ts';
import { isRawFragment, type RawFragment, registeredFragment } from '../../mikro-orm/raw-fragments.ts';
import type { MeasureCondition } from '../condition.ts';
import type { ErrorSubject } from '../definition.ts';
import { USE_AGGREGATES } from './definition.ts';

export function unsupportedWhere(subject: ErrorSubject, fault: string, value: unknown, remedy = USE_AGGREGATES) {
  const rule =
    "A counter's where reads the counted row's own columns, and those of a middle row on its path, each in a part of its own";
  return subject.error('UNSUPPORTED', `has a where that ${fault}. ${rule}. ${remedy}.`, value);
}

/** Yields each value and raw SQL fragment in a condition, with the keys that lead to it. */
function* walkCondition(
  node: unknown,
  keys: readonly unknown[] = [],
): Iterable<[part: unknown, way: readonly unknown[]]> {
  if (Array.isArray(node)) for (const item of node) yield* walkCondition(item, keys);
  else if (!isPlainObject(node)) yield [node, keys];
  else {
    for (const key of Reflect.ownKeys(node)) {
      const fragment = registeredFragment(node, key);
      if (fragment) yield [fragment, keys];
      yield* walkCondition(node[key as string], [...keys, key]);
    }
  }
}

/** Refuses raw SQL that reads or writes a table, or uses anything that is not known to be deterministic. */
function checkFragment({ sql, params = [] }: RawFragment, subject: ErrorSubject): void {
  const { reads, writes, calls, volatile, notUnderstood } = parseExpression(
    sql.replaceAll('[::alias::]', 'r'),
    'postgres',
  );
  // The parser takes `extract(year from r.since)` for a read of a table in the schema `r`, so those are ignored.
  const [table] = [...reads.values()].filter(({ schema }) => schema !== 'r');
  const call = [...calls].find((name) => !isKnownDeterministic(name) && !/^jsonb?_/.test(name));
  if (table || writes.size > 0) throw unsupportedWhere(subject, `reads ${showValue(table?.name ?? sql)}`, sql);
  const nondeterministic = volatile ?? notUnderstood ?? (call && `${call}()`);
  if (nondeterministic)
    throw unsupportedWhere(subject, `uses ${nondeterministic}, which may depend on the time or the session`, sql);
  for (const one of params.filter(isRawFragment)) checkFragment(one, subject);
}

/**
 * Accepts a date or time only in ISO form, with a zone if its column has one. PostgreSQL reads other text by the
 * session's time zone or date style, or by the clock.
 */
function checkTime(value: string, { columnTypes: [type = ''] = [] }: EntityProperty, subject: ErrorSubject): void {
  if (!/^(?:date|time)/.test(type)) return;
  const isZoned = /\d:\d\d.*(?:z|[+-]\d\d(?::?\d\d)?)$/i.test(value) || !/tz|with time zone/.test(type);
  if (/^(?:\d{4}-\d\d-\d\d|\d\d:\d\d)/.test(value) && isZoned) return;
  const fault = `has the time ${showValue(value)}, which depends on the clock or the session`;
  throw unsupportedWhere(subject, fault, value, `Give a fixed Date. ${USE_AGGREGATES} otherwise`);
}

/** The properties of its own entity that a condition reads. */
export const conditionProps = ({ scanned, meta }: MeasureCondition) => [...(scanned.props.get(meta) ?? [])];

/**
 * Throws unless a trigger can evaluate the condition. Returns whether it holds raw SQL, which `up` must check further.
 */
export function checkRowCondition(condition: MeasureCondition, subject: ErrorSubject): boolean {
  const { scanned, where } = condition;
  const [joined] = scanned.joins;
  const props = conditionProps(condition);
  const formula = props.find((prop) => prop.formula);
  if (joined) throw unsupportedWhere(subject, `reads ${joined.className}`, joined.className);
  if (scanned.hasSubquery) throw unsupportedWhere(subject, 'holds a query', where);
  if (formula) throw unsupportedWhere(subject, `reads the formula ${showValue(formula.name)}`, formula.name);
  let isRaw = false;
  for (const [part, keys] of walkCondition(where)) {
    isRaw ||= isRawFragment(part);
    if (isRawFragment(part)) checkFragment(part, subject);
    if (typeof part === 'function') throw unsupportedWhere(subject, 'holds a function', part);
    if (typeof part !== 'string') continue;
    const name = keys.findLast((key) => String(key)[0] !== '$');
    for (const prop of props.filter((one) => [one.name, one.embedded?.[1]].includes(name as string)))
      checkTime(part, prop, subject);
  }
  return isRaw;
}

/** Converts a condition to plain data that is the same in every process, for `stableStringify`. */
function canonicalForm(node: unknown): unknown {
  if (Array.isArray(node)) return node.map(canonicalForm);
  if (isRawFragment(node)) return { $raw: [node.sql, canonicalForm(node.params ?? [])] };
  if (Utils.isEntity(node, true) as boolean) return canonicalForm(helper(unwrapReference(node)).getPrimaryKey());
  if (typeof node === 'bigint' || node instanceof RegExp) return String(node);
  if (typeof node !== 'object' || node === null) return node;
  if (!isPlainObject(node)) return 'toJSON' in node ? node : [String(node), canonicalForm({ ...node })];
  const keyOf = (key: string | symbol) =>
    registeredFragment(node, key) ? stableStringify(canonicalForm(registeredFragment(node, key))) : key;
  return Object.fromEntries(Reflect.ownKeys(node).map((key) => [keyOf(key), canonicalForm(node[key as string])]));
}

/** Describes a condition for a signature. Its SQL would not do, as that varies with MikroORM's version. */
export const describeCondition = (condition: MeasureCondition | undefined) =>
  condition
    ? [
        canonicalForm(condition.where),
        conditionProps(condition)
          .flatMap(({ fieldNames }) => fieldNames ?? [])
          .sort(),
      ]
    : null;
