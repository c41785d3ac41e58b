// The SQL that users write into an entity: formulas, custom types' conversions, and raw fragments in conditions and orders.
import { isDeepStrictEqual } from 'node:util';
import type { EntityMetadata, EntityProperty, Platform } from '@mikro-orm/core';
import { type Bypass, volatileBypass } from '../base/bypass.ts';
import { detached } from '../base/detached.ts';
import { quoteName } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import { isKnownUnsteady } from '../database/catalog/reading.ts';
import type { Expression } from '../database/sql/expression.ts';
import { isListedSteady, isOfSteadyFamily } from '../database/sql/functions.ts';
import type { Syntax } from '../database/sql/lexer.ts';
import { readExpression } from '../database/sql/routines.ts';
import { type Fragment, fragmentIn, isFragment } from './fragments.ts';
import { propertyOf } from './metadata.ts';

/** The alias that the entity's own table has in an expression. */
export const ALIAS = 't';

function textOf({ sql, params = [] }: Fragment): string {
  const values = [...params];
  return sql.replaceAll('[::alias::]', ALIAS).replace(/\\\?|\?\??/g, (mark) => {
    if (mark === '\\?') return '?';
    const value = values.shift();
    if (isFragment(value)) return textOf(value);
    if (mark === '??') return quoteName(String(value)).replace('.', '"."');
    return typeof value === 'string' ? `'${value.replace(/['\\]/g, '')}'` : 'null';
  });
}

/** Users' callbacks return either text or a fragment. */
const returned = (sql: unknown) => textOf(isFragment(sql) ? sql : { sql: String(sql) });

function fromFunction(label: string, sqlOf: () => string, syntax: Syntax): Expression {
  const text = detached(sqlOf);
  return { label, access: readExpression(text, syntax), differsNow: () => sqlOf() !== text };
}

export function formulaOf(meta: EntityMetadata, prop: EntityProperty, syntax: Syntax): Expression {
  const formula = prop.formula as (...args: unknown[]) => unknown;
  const columns = meta.createColumnMappingObject?.(ALIAS) ?? ALIAS;
  const table = { alias: ALIAS, name: meta.tableName, qualifiedName: meta.tableName, toString: () => ALIAS };
  const sqlOf = () => {
    try {
      return returned(formula(columns, table));
    } catch {
      return String(formula);
    }
  };
  return fromFunction(`the formula '${prop.name}'`, sqlOf, syntax);
}

/** The SQL that a custom type puts around its column. */
export function conversionOf(prop: EntityProperty, platform: Platform, syntax: Syntax): Expression {
  const sqlOf = () => {
    try {
      return returned(prop.customType?.convertToJSValueSQL?.(`${ALIAS}.c`, platform));
    } catch {
      return 'null';
    }
  };
  return fromFunction(`the type of '${prop.name}'`, sqlOf, syntax);
}

/** A value that a condition compares with. `prop` is absent if the column is not a mapped one. */
interface Comparison {
  readonly value: unknown;
  readonly prop: EntityProperty | undefined;
  readonly operator: string | undefined;
}

function* comparisons(
  meta: EntityMetadata,
  node: unknown,
  prop?: EntityProperty,
  operator?: string,
): Iterable<Comparison> {
  if (Array.isArray(node)) for (const item of node) yield* comparisons(meta, item, prop, operator);
  else if (!isPlain(node)) yield { value: node, prop, operator };
  else {
    const outer = { prop, operator };
    for (const key of Reflect.ownKeys(node)) yield* comparisonsUnder(key, node[key as string], meta, outer);
  }
}

/** `outer` is what the enclosing keys have said. */
function* comparisonsUnder(
  key: string | symbol,
  value: unknown,
  meta: EntityMetadata,
  outer: Omit<Comparison, 'value'>,
): Iterable<Comparison> {
  const fragment = fragmentIn(key);
  const own = typeof key === 'string' ? propertyOf(meta, key) : undefined;
  if (fragment) yield { value: fragment, prop: undefined, operator: outer.operator };
  if (own) yield* comparisons(own.targetMeta ?? meta, value, own);
  else yield* comparisons(meta, value, fragment ? undefined : outer.prop, String(key));
}

/** Words that the database turns into the time at which it reads them, as in 'now' and 'today 12:00'. */
const CLOCK_WORD = /\b(?:now|today|tomorrow|yesterday)\b/i;
const RANGES = new Set(['$gt', '$gte', '$lt', '$lte']);
/** Seconds or milliseconds since 1970. */
const EPOCH = /^\d{10}/;

const holdsTime = (prop: EntityProperty | undefined) =>
  !prop || /date|time|range/i.test(prop.columnTypes?.[0] ?? 'time');

const namesClock = ({ value, prop }: Comparison) =>
  typeof value === 'string' && holdsTime(prop) && CLOCK_WORD.test(value);

/** A value that has the look of the present time, and so would be another on each lookup. */
function looksLikeNow({ value, prop, operator = '' }: Comparison): boolean {
  if (value instanceof Date) return true;
  const text = typeof value === 'object' || typeof value === 'symbol' ? '' : String(value);
  if (RANGES.has(operator) && EPOCH.test(text)) return true;
  return (RANGES.has(operator) || holdsTime(prop)) && /\d:\d\d/.test(text);
}

/**
 * Whether a condition compares with the time. One that a function computed may hold the time as a value, so any
 * time counts that is not among the function's `inputs`. A fixed condition has none.
 */
export function comparesWithClock(meta: EntityMetadata, condition: unknown, inputs?: readonly unknown[]): boolean {
  const isInput = ({ value }: Comparison) =>
    [...comparisons(meta, inputs)].some((input) => isDeepStrictEqual(input.value, value));
  for (const comparison of comparisons(meta, condition)) {
    if (namesClock(comparison) || (inputs && looksLikeNow(comparison) && !isInput(comparison))) return true;
  }
  return false;
}

const ISO_TIME = /\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?(Z|[+-]\d[\d:]*)?/g;

/** Whether the session's clock, zone or date style decides what a value means. */
function isSessionBound({ value, prop }: Comparison): boolean {
  const type = prop?.columnTypes?.[0] ?? 'json';
  if (typeof value !== 'string' || prop?.enum || prop?.object || /char|text|json|tsvector/i.test(type)) return false;
  if (CLOCK_WORD.test(value)) return true;
  if (/timetz|^time(?:\(\d\))? with/i.test(type)) return !/[+-]\d/.test(value);
  if (!/date|timestamp|^ts/i.test(type)) return false;
  const zones = [...value.matchAll(ISO_TIME)].map(([, zone]) => zone);
  if (zones.length === 0) return /\d/.test(value);
  return /tz|with time/i.test(type) && zones.includes(undefined as never);
}

export const sessionBoundIn = (meta: EntityMetadata, node: unknown, prop?: EntityProperty) =>
  [...comparisons(meta, node, prop)].some(isSessionBound);

/** The tables that a whole statement reads, and a judge of whether its result rests on those alone. */
export function readStatement(sql: string, syntax: Syntax) {
  const { reads, calls, volatile, opaque } = readExpression(sql, syntax);
  /** `judged` are expressions whose functions the catalog has shown to be steady. */
  const refuse = (judged: readonly Expression[]): Bypass | undefined => {
    const isSteady = (call: string) =>
      isListedSteady(call) || isOfSteadyFamily(call) || judged.some(({ access }) => access.calls.has(call));
    const unsteady = volatile ?? opaque ?? [...calls].find((call) => !isSteady(call));
    return unsteady === undefined ? undefined : volatileBypass(`the read's ${unsteady}`);
  };
  return { tables: [...reads.values()], refuse };
}

/** The raw SQL in a condition or an order. */
export function fragmentsIn(meta: EntityMetadata, node: unknown, label: string, syntax: Syntax): Expression[] {
  return [...comparisons(meta, node)].flatMap(({ value }) =>
    isFragment(value) ? { label, access: readExpression(textOf(value), syntax) } : [],
  );
}

/** Whether the text alone shows that the result changes with the time or the session. */
export const isVolatile = ({ access }: Expression) => !!access.volatile || [...access.calls].some(isKnownUnsteady);
