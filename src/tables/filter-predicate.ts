// Turns the conditions of MikroORM filters into predicates that memory can evaluate with no help from the database.
import { Bypass } from '../base/bypass.ts';
import { tryWithoutWaiting, valueIfReady } from '../base/maybe-async.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { propertyOf } from '../mikro-orm/metadata.ts';
import { isPlainColumn } from './comparable-properties.ts';
import type { DeclaredTable } from './declared-table.ts';
import { parseComparison } from './query/parse-operators.ts';
import type { Predicate, QueriedTable } from './query/predicates.ts';
import { conjunction, disjunction } from './query/predicates.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';

const NEEDS_SQL = new Bypass('filter', 'only the database can apply the filter');

function needsSql(): never {
  throw NEEDS_SQL;
}

function parseNode(table: DeclaredTable, node: unknown, negated: boolean): Predicate {
  const entries = isPlainObject(node) && Object.getOwnPropertySymbols(node).length === 0 ? Object.entries(node) : [];
  // MikroORM writes no SQL for an empty condition, which inside a group is not the same as true.
  if (entries.length === 0) needsSql();
  const parts = entries.map(([name, value]) => parseEntry(table, name, value, negated));
  return negated ? disjunction(parts) : conjunction(parts);
}

function parseEntry(table: DeclaredTable, name: string, value: unknown, negated: boolean): Predicate {
  if (name === '$not') return parseNode(table, value, !negated);
  if (name === '$and' || name === '$or') {
    if (!Array.isArray(value) || value.length === 0) needsSql();
    const parts = value.map((node) => parseNode(table, node, negated));
    return (name === '$or') !== negated ? disjunction(parts) : conjunction(parts);
  }
  const prop = propertyOf(table.meta, name);
  if (!prop || prop.embedded || !isPlainColumn(prop, table.meta)) needsSql();
  const spec = table.keys.forColumns([name]);
  return parseComparison({ source: table, name, prop, spec, sorted: false, where: needsSql }, value, negated);
}

const needsDatabase = (predicate: Predicate): boolean =>
  'parts' in predicate ? predicate.parts.some(needsDatabase) : predicate.kind === 'database';

/** Combines filter conditions into one predicate. Undefined unless they compare only the table's own plain columns. */
export function filterPredicate(table: DeclaredTable, nodes: readonly object[]): Predicate | undefined {
  return tryWithoutWaiting(() => {
    const predicate = conjunction(nodes.map((node) => parseNode(table, node, false)));
    return needsDatabase(predicate) ? undefined : predicate;
  });
}

/** A value as the ORM writes it in SQL: a Date becomes text or a number. */
export function sqlValueOf({ orm }: DeclaredTable, value: unknown): unknown {
  if (!(value instanceof Date)) return value;
  if (Number.isNaN(value.getTime())) return undefined;
  const literal = String(orm.driver.getPlatform().quoteValue(value));
  return literal.startsWith("'") ? literal.slice(1, -1) : Number(literal);
}

/**
 * The table on which to evaluate a `filterPredicate`. It never waits, and a step that would need the database throws a
 * `Bypass`.
 */
export const memoryOnlyTable = (table: DeclaredTable, whole: IndexedRows): QueriedTable => ({
  ties: 'scan',
  whole: {
    data: whole.data,
    index: (spec) => whole.index(spec),
    indexInTurns: (spec) => whole.index(spec),
    positionList: (name, make) => valueIfReady(whole.positionList(name, make)) ?? NEEDS_SQL,
  },
  codecs: whole.codecs,
  keys: table.keys,
  toSqlValue: (value) => sqlValueOf(table, value),
  canIndex: needsSql,
  byKeys: needsSql,
  merge: needsSql,
  collationRanks: needsSql,
  matchInDatabase: needsSql,
});
