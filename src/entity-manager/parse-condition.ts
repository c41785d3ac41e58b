import type { EntityProperty } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { show } from '../base/errors.ts';
import { isPlain } from '../base/structural.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import type { Clause } from '../query/query.ts';
import type { DeclaredTable } from '../tables/declared-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import type { Properties } from './properties.ts';
import { COMPOSITE_SEPARATOR, embeddedProperties, isPlainColumn, ownProperties } from './properties.ts';

const SIMPLIFY = 'Compare plain columns by equality or $in, and test the rest in JavaScript';

const refusal = (cause: string) => new Bypass('condition', cause, { remedy: SIMPLIFY });

const RAW_SQL = refusal('the condition has raw SQL or a JSON path');

/** A condition, as the driver gets it, as clauses that must all hold. Throws a `Bypass` at what is not understood. */
export function parseCondition(table: DeclaredTable, where: unknown): Clause[] {
  return parseNode(table, ownProperties(table.meta), where ?? {});
}

function parseNode(table: DeclaredTable, properties: Properties, node: unknown): Clause[] {
  if (!isPlain(node)) throw refusal(`the condition ${show(node)} is not understood`);
  if (Object.getOwnPropertySymbols(node).length > 0) throw RAW_SQL;
  const clauses: Clause[] = [];
  for (const name in node) for (const clause of parseEntry(table, properties, name, node[name])) clauses.push(clause);
  return clauses;
}

function parseEntry(table: DeclaredTable, properties: Properties, name: string, value: unknown): Clause[] {
  if (name === '$and' && Array.isArray(value)) return value.flatMap((node) => parseNode(table, properties, node));
  if (name[0] === '$') throw refusal(`the operator ${name} needs the database`);
  if (name.startsWith('[raw]')) throw RAW_SQL;
  const props = name.split(COMPOSITE_SEPARATOR).map(properties);
  const embedded = props[0] && embeddedProperties(table.meta, props[0]);
  if (embedded) return parseNode(table, embedded, value);
  if (!props.every(isComparable)) throw refusal(`'${name}' is not a plain column`);

  const spec = table.keys.forColumns(props.map((prop) => prop.name));
  const clauseOf = (keys: Clause['keys'] | undefined, given: unknown): Clause => {
    if (keys === undefined) throw refusal(`the value ${show(given)} for '${name}' needs the database`);
    return { spec, keys };
  };
  if (!isPlain(value)) return [clauseOf(Array.isArray(value) ? undefined : equalTo(spec, value), value)];
  const operators = Reflect.ownKeys(value);
  if (operators.length === 0) return [clauseOf(undefined, value)];
  return operators.map((operator) => {
    const operand = value[operator as string];
    const keysOf = OPERATORS.get(operator);
    if (keysOf) return clauseOf(keysOf(spec, operand), operand);
    const joins = isToOne(props[0]) && String(operator)[0] !== '$';
    throw refusal(joins ? `the condition joins '${name}'` : `the operator ${String(operator)} needs the database`);
  });
}

/** Each gives the keys that it allows, or undefined if its operand is not understood. */
const OPERATORS = new Map<PropertyKey, typeof equalTo>([
  ['$eq', equalTo],
  ['$in', oneOf],
]);

const isComparable = (prop: EntityProperty | undefined): prop is EntityProperty => !!prop && isPlainColumn(prop);

const isValue = (value: unknown) =>
  value !== undefined &&
  typeof value !== 'function' &&
  (typeof value !== 'object' || value instanceof Date || value instanceof Uint8Array);

function keyOf({ fields }: KeySpec, value: unknown): unknown[] | undefined {
  if (fields.length === 1) return isValue(value) ? [value] : undefined;
  return Array.isArray(value) && value.length === fields.length && value.every(isValue) ? value : undefined;
}

function equalTo(spec: KeySpec, value: unknown): Clause['keys'] | undefined {
  if (value === null) return spec.fields.length === 1 ? null : undefined;
  const key = keyOf(spec, value);
  return key && [key];
}

function oneOf(spec: KeySpec, list: unknown): Clause['keys'] | undefined {
  if (!Array.isArray(list)) return undefined;
  // MikroORM writes a lone composite primary key as a list of its parts.
  if (spec.names.length > 1 && keyOf(spec, list)) return [list];
  // In SQL, null is in no list.
  const keys = list.filter((value) => value !== null || spec.fields.length > 1).map((value) => keyOf(spec, value));
  return keys.includes(undefined) ? undefined : (keys as unknown[][]);
}
