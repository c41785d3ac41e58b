// Analyses the SQL that users write: formulas, custom types' conversions, and raw fragments in conditions and orders.
// The cache must know which tables it reads, and whether it depends on the time or the session.
import { isDeepStrictEqual } from 'node:util';
import type { EntityMetadata, EntityProperty, Platform } from '@mikro-orm/core';
import { type Bypass, volatileBypass } from '../base/bypass.ts';
import { runDetached } from '../base/detached.ts';
import { quoteName } from '../base/sql-types.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { isKnownVolatile } from '../database/catalog/read-dependencies.ts';
import { hasDeterministicPrefix, isKnownDeterministic } from '../database/sql/builtin-functions.ts';
import type { SqlSyntax } from '../database/sql/lexer.ts';
import { parseExpression } from '../database/sql/routine-parser.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { propertyOf } from './metadata.ts';
import { fragmentOfKey, isRawFragment, type RawFragment } from './raw-fragments.ts';

/** The alias of the entity's own table in an analysed expression. */
export const EXPRESSION_ALIAS = 't';

/** Writes a fragment's parameters into its text. The result is only for analysis, and is never sent. */
function fragmentText({ sql, params = [] }: RawFragment): string {
  const values = [...params];
  return sql.replaceAll('[::alias::]', EXPRESSION_ALIAS).replace(/\\\?|\?\??/g, (mark) => {
    if (mark === '\\?') return '?';
    const value = values.shift();
    if (isRawFragment(value)) return fragmentText(value);
    if (mark === '??') return quoteName(String(value)).replace('.', '"."');
    return typeof value === 'string' ? `'${value.replace(/['\\]/g, '')}'` : 'null';
  });
}

/** The SQL that a user's callback has returned, which is either text or a fragment. */
const callbackText = (sql: unknown) => fragmentText(isRawFragment(sql) ? sql : { sql: String(sql) });

function expressionFromCallback(label: string, sqlOf: () => string, syntax: SqlSyntax): UserExpression {
  const text = runDetached(sqlOf);
  return { label, access: parseExpression(text, syntax), differsNow: () => sqlOf() !== text };
}

export function formulaExpression(meta: EntityMetadata, prop: EntityProperty, syntax: SqlSyntax): UserExpression {
  const formula = prop.formula as (...args: unknown[]) => unknown;
  const columns = meta.createColumnMappingObject?.(EXPRESSION_ALIAS) ?? EXPRESSION_ALIAS;
  const table = {
    alias: EXPRESSION_ALIAS,
    name: meta.tableName,
    qualifiedName: meta.tableName,
    toString: () => EXPRESSION_ALIAS,
  };
  const sqlOf = () => {
    try {
      return callbackText(formula(columns, table));
    } catch {
      return String(formula);
    }
  };
  return expressionFromCallback(`the formula '${prop.name}'`, sqlOf, syntax);
}

/** Analyses the SQL that a custom type puts around its column when the column is read. */
export function conversionExpression(prop: EntityProperty, platform: Platform, syntax: SqlSyntax): UserExpression {
  const sqlOf = () => {
    try {
      return callbackText(prop.customType?.convertToJSValueSQL?.(`${EXPRESSION_ALIAS}.c`, platform));
    } catch {
      return 'null';
    }
  };
  return expressionFromCallback(`the type of '${prop.name}'`, sqlOf, syntax);
}

/** A value that a condition compares with. `prop` is undefined if the other side is not a mapped column. */
interface ComparedValue {
  readonly value: unknown;
  readonly prop: EntityProperty | undefined;
  readonly operator: string | undefined;
}

function* comparedValues(
  meta: EntityMetadata,
  node: unknown,
  prop?: EntityProperty,
  operator?: string,
): Iterable<ComparedValue> {
  if (Array.isArray(node)) for (const item of node) yield* comparedValues(meta, item, prop, operator);
  else if (!isPlainObject(node)) yield { value: node, prop, operator };
  else {
    const outer = { prop, operator };
    for (const key of Reflect.ownKeys(node)) yield* comparedValuesUnder(key, node[key as string], meta, outer);
  }
}

/**
 * Lists the compared values under one key of a condition. `outer` is the property and operator of the enclosing keys.
 */
function* comparedValuesUnder(
  key: string | symbol,
  value: unknown,
  meta: EntityMetadata,
  outer: Omit<ComparedValue, 'value'>,
): Iterable<ComparedValue> {
  const fragment = fragmentOfKey(key);
  const own = typeof key === 'string' ? propertyOf(meta, key) : undefined;
  if (fragment) yield { value: fragment, prop: undefined, operator: outer.operator };
  if (own) yield* comparedValues(own.targetMeta ?? meta, value, own);
  else yield* comparedValues(meta, value, fragment ? undefined : outer.prop, String(key));
}

/** Words that the database turns into the current time or date, as in 'now' and 'today 12:00'. */
const CLOCK_WORD = /\b(?:now|today|tomorrow|yesterday)\b/i;
const RANGES = new Set(['$gt', '$gte', '$lt', '$lte']);
/** Matches a number that could be seconds or milliseconds since 1970. */
const EPOCH = /^\d{10}/;

const holdsTime = (prop: EntityProperty | undefined) =>
  !prop || /date|time|range/i.test(prop.columnTypes?.[0] ?? 'time');

const namesClock = ({ value, prop }: ComparedValue) =>
  typeof value === 'string' && holdsTime(prop) && CLOCK_WORD.test(value);

/** Whether a value looks like the current time, and so would be different on each lookup. */
function looksLikeNow({ value, prop, operator = '' }: ComparedValue): boolean {
  if (value instanceof Date) return true;
  const text = typeof value === 'object' || typeof value === 'symbol' ? '' : String(value);
  if (RANGES.has(operator) && EPOCH.test(text)) return true;
  return (RANGES.has(operator) || holdsTime(prop)) && /\d:\d\d/.test(text);
}

/**
 * Whether a condition compares with the current time. A condition that a function computed may hold that time as a
 * plain value, so any time counts unless it is among the function's `inputs`. Pass no `inputs` for a fixed condition.
 */
export function comparesWithClock(meta: EntityMetadata, condition: unknown, inputs?: readonly unknown[]): boolean {
  const isInput = ({ value }: ComparedValue) =>
    [...comparedValues(meta, inputs)].some((input) => isDeepStrictEqual(input.value, value));
  for (const comparison of comparedValues(meta, condition)) {
    if (namesClock(comparison) || (inputs && looksLikeNow(comparison) && !isInput(comparison))) return true;
  }
  return false;
}

const ISO_TIME = /\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?(Z|[+-]\d[\d:]*)?/g;

/** Whether the meaning of a value depends on the session's clock, time zone or date style. */
function dependsOnSession({ value, prop }: ComparedValue): boolean {
  const type = prop?.columnTypes?.[0] ?? 'json';
  if (typeof value !== 'string' || prop?.enum || prop?.object || /char|text|json|tsvector/i.test(type)) return false;
  if (CLOCK_WORD.test(value)) return true;
  if (/timetz|^time(?:\(\d\))? with/i.test(type)) return !/[+-]\d/.test(value);
  if (!/date|timestamp|^ts/i.test(type)) return false;
  const zones = [...value.matchAll(ISO_TIME)].map(([, zone]) => zone);
  if (zones.length === 0) return /\d/.test(value);
  return /tz|with time/i.test(type) && zones.includes(undefined as never);
}

export const hasSessionDependentValue = (meta: EntityMetadata, node: unknown, prop?: EntityProperty) =>
  [...comparedValues(meta, node, prop)].some(dependsOnSession);

/** Finds the tables that a whole statement reads. `refuse` returns a bypass if the result depends on anything else. */
export function analyzeStatement(sql: string, syntax: SqlSyntax) {
  const { reads, calls, volatile, notUnderstood } = parseExpression(sql, syntax);
  /** `checked` are expressions whose functions the catalog has shown to be deterministic. */
  const refuse = (checked: readonly UserExpression[]): Bypass | undefined => {
    const isDeterministic = (call: string) =>
      isKnownDeterministic(call) ||
      hasDeterministicPrefix(call) ||
      checked.some(({ access }) => access.calls.has(call));
    const volatileCause = volatile ?? notUnderstood ?? [...calls].find((call) => !isDeterministic(call));
    return volatileCause === undefined ? undefined : volatileBypass(`the read's ${volatileCause}`);
  };
  return { tables: [...reads.values()], refuse };
}

/** Analyses each raw SQL fragment in a condition or an order. */
export function rawExpressionsIn(
  meta: EntityMetadata,
  node: unknown,
  label: string,
  syntax: SqlSyntax,
): UserExpression[] {
  return [...comparedValues(meta, node)].flatMap(({ value }) =>
    isRawFragment(value) ? { label, access: parseExpression(fragmentText(value), syntax) } : [],
  );
}

/** Whether the SQL text alone shows that the expression's result changes with the time or the session. */
export const isVolatileExpression = ({ access }: UserExpression) =>
  !!access.volatile || [...access.calls].some(isKnownVolatile);
