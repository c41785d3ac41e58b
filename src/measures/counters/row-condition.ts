// A condition that a trigger can judge: the same row must meet it for every writer, at any time.
import { type EntityProperty, helper, Utils } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { show } from '../../base/errors.ts';
import { isPlain } from '../../base/structural.ts';
import { isListedSteady } from '../../database/sql/functions.ts';
import { readExpression } from '../../database/sql/routines.ts';
import { unwrap } from '../../mikro-orm/entity.ts';
import { type Fragment, isFragment, knownFragment } from '../../mikro-orm/fragments.ts';
import type { Condition } from '../condition.ts';
import type { Subject } from '../definition.ts';
import { USE_AGGREGATES } from './definition.ts';

export function refusal(subject: Subject, fault: string, value: unknown, remedy = USE_AGGREGATES) {
  const rule =
    "A counter's where reads the counted row's own columns, and those of a middle row on its path, each in a part of its own";
  return subject.error('UNSUPPORTED', `has a where that ${fault}. ${rule}. ${remedy}.`, value);
}

/** Each key, fragment and value in a condition, with the keys that lead to it. */
function* partsOf(node: unknown, way: readonly unknown[] = []): Iterable<[part: unknown, way: readonly unknown[]]> {
  if (Array.isArray(node)) for (const item of node) yield* partsOf(item, way);
  else if (!isPlain(node)) yield [node, way];
  else {
    for (const key of Reflect.ownKeys(node)) {
      const fragment = knownFragment(node, key);
      if (fragment) yield [fragment, way];
      yield* partsOf(node[key as string], [...way, key]);
    }
  }
}

function checkFragment({ sql, params = [] }: Fragment, subject: Subject): void {
  const { reads, writes, calls, volatile, opaque } = readExpression(sql.replaceAll('[::alias::]', 'r'), 'postgres');
  // As in extract(year from r.since).
  const [table] = [...reads.values()].filter(({ schema }) => schema !== 'r');
  const call = [...calls].find((name) => !isListedSteady(name) && !/^jsonb?_/.test(name));
  if (table || writes.size > 0) throw refusal(subject, `reads ${show(table?.name ?? sql)}`, sql);
  const unsteady = volatile ?? opaque ?? (call && `${call}()`);
  if (unsteady) throw refusal(subject, `uses ${unsteady}, which may depend on the time or the session`, sql);
  for (const one of params.filter(isFragment)) checkFragment(one, subject);
}

/** PostgreSQL reads other text by the session's zone, its order of day and month, or the clock. */
function checkTime(value: string, { columnTypes: [type = ''] = [] }: EntityProperty, subject: Subject): void {
  if (!/^(?:date|time)/.test(type)) return;
  const isZoned = /\d:\d\d.*(?:z|[+-]\d\d(?::?\d\d)?)$/i.test(value) || !/tz|with time zone/.test(type);
  if (/^(?:\d{4}-\d\d-\d\d|\d\d:\d\d)/.test(value) && isZoned) return;
  const fault = `has the time ${show(value)}, which depends on the clock or the session`;
  throw refusal(subject, fault, value, `Give a fixed Date. ${USE_AGGREGATES} otherwise`);
}

export const propsOf = ({ mentions, meta }: Condition) => [...(mentions.props.get(meta) ?? [])];

/** Returns whether it has SQL of the user's, of which only the database can be sure. */
export function checkCondition(condition: Condition, subject: Subject): boolean {
  const { mentions, where } = condition;
  const [joined] = mentions.joins;
  const props = propsOf(condition);
  const formula = props.find((prop) => prop.formula);
  if (joined) throw refusal(subject, `reads ${joined.className}`, joined.className);
  if (mentions.hasSubquery) throw refusal(subject, 'holds a query', where);
  if (formula) throw refusal(subject, `reads the formula ${show(formula.name)}`, formula.name);
  let isRaw = false;
  for (const [part, way] of partsOf(where)) {
    isRaw ||= isFragment(part);
    if (isFragment(part)) checkFragment(part, subject);
    if (typeof part === 'function') throw refusal(subject, 'holds a function', part);
    if (typeof part !== 'string') continue;
    const name = way.findLast((key) => String(key)[0] !== '$');
    for (const prop of props.filter((one) => [one.name, one.embedded?.[1]].includes(name as string)))
      checkTime(part, prop, subject);
  }
  return isRaw;
}

function spelt(node: unknown): unknown {
  if (Array.isArray(node)) return node.map(spelt);
  if (isFragment(node)) return { $raw: [node.sql, spelt(node.params ?? [])] };
  if (Utils.isEntity(node, true) as boolean) return spelt(helper(unwrap(node)).getPrimaryKey());
  if (typeof node === 'bigint' || node instanceof RegExp) return String(node);
  if (typeof node !== 'object' || node === null) return node;
  if (!isPlain(node)) return 'toJSON' in node ? node : [String(node), spelt({ ...node })];
  const keyOf = (key: string | symbol) =>
    knownFragment(node, key) ? stableStringify(spelt(knownFragment(node, key))) : key;
  return Object.fromEntries(Reflect.ownKeys(node).map((key) => [keyOf(key), spelt(node[key as string])]));
}

/** For a signature. The SQL that MikroORM writes for a condition can differ between its versions. */
export const describeCondition = (condition: Condition | undefined) =>
  condition
    ? [
        spelt(condition.where),
        propsOf(condition)
          .flatMap(({ fieldNames }) => fieldNames ?? [])
          .sort(),
      ]
    : null;
