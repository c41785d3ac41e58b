import { type EntityMetadata, type EntityProperty, JsonType, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { show } from '../base/errors.ts';
import type { Data } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import type { Key } from '../keys/codec.ts';
import { castKey } from '../keys/codec.ts';
import type { Codecs } from '../keys/field.ts';
import { valuesOf } from '../keys/field.ts';
import { holdsItsColumn } from '../mikro-orm/mappings.ts';
import { isToOne, leavesOf, propertyOf } from '../mikro-orm/metadata.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { hasColumns } from '../tables/columns.ts';
import type { KeySpec } from '../tables/key-spec.ts';

/** The columns of `spec` equal one of `keys`; without keys, they are null. */
export interface Clause {
  readonly spec: KeySpec;
  readonly keys: readonly (readonly unknown[])[] | null;
}

/** Whether a row meets some clauses; undefined if only the database can say. */
export type Test = (data: Data) => boolean | undefined;

const SIMPLIFY = 'Compare plain columns by equality or $in, and test the rest in JavaScript';

const refusal = (cause: string, remedy = SIMPLIFY) => new Bypass('condition', cause, { remedy });
export const COMPOSITE_SEPARATOR = '~~~';
const plain = new WeakMap<EntityProperty, boolean>();

/** Whether a property's value in a row is its column's, so that memory can test and sort by it. */
export function isPlainColumn(prop: EntityProperty): boolean {
  let is = plain.get(prop);
  if (is === undefined) {
    const own = hasColumns(prop) && prop.kind !== ReferenceKind.EMBEDDED && prop.persist !== false && !prop.object;
    const converted = (leaf: EntityProperty) =>
      leaf.customType instanceof JsonType ||
      leaf.hasConvertToDatabaseValueSQL ||
      leaf.hasConvertToJSValueSQL ||
      /^json/i.test(leaf.columnTypes?.[0] ?? '');
    is = own && !prop.lazy && !prop.formula && holdsItsColumn(prop) && !leavesOf(prop).some(converted);
    plain.set(prop, is);
  }
  return is;
}

/** Finds the properties that a condition or an order names: an entity's own, or those of an inline embeddable. */
export type Properties = (name: string) => EntityProperty | undefined;

export const ownProperties =
  (meta: EntityMetadata): Properties =>
  (name) =>
    propertyOf(meta, name);

export function embeddedProperties(meta: EntityMetadata, prop: EntityProperty): Properties | undefined {
  if (prop.kind !== ReferenceKind.EMBEDDED || prop.object || prop.array) return undefined;
  const inner = prop.embeddedProps;
  return (name) => (Object.hasOwn(inner, name) ? propertyOf(meta, inner[name].name) : undefined);
}

/** A condition, as the driver gets it, as clauses that must all hold. */
export function parseCondition(table: CachedTable, where: unknown): Clause[] | Bypass {
  const clauses: Clause[] = [];
  return addNode(table, ownProperties(table.meta), where ?? {}, clauses) ?? clauses;
}

function addNode(table: CachedTable, properties: Properties, node: unknown, clauses: Clause[]): Bypass | undefined {
  if (!isPlain(node)) return refusal(`the condition ${show(node)} is not understood`);
  if (Object.getOwnPropertySymbols(node).length > 0) return refusal('the condition has raw SQL or a JSON path');
  for (const name in node) {
    const refused = addEntry(table, properties, name, node[name], clauses);
    if (refused) return refused;
  }
  return undefined;
}

function addEntry(table: CachedTable, properties: Properties, name: string, value: unknown, clauses: Clause[]) {
  if (name === '$and' && Array.isArray(value)) {
    for (const node of value) {
      const refused = addNode(table, properties, node, clauses);
      if (refused) return refused;
    }
    return undefined;
  }
  if (name[0] === '$') return refusal(`the operator ${name} needs the database`);
  if (name.startsWith('[raw]')) return refusal('the condition has raw SQL or a JSON path');
  const props = name.split(COMPOSITE_SEPARATOR).map(properties);
  const embedded = props[0] && embeddedProperties(table.meta, props[0]);
  if (embedded) return addNode(table, embedded, value, clauses);
  if (!props.every((prop) => prop !== undefined && isPlainColumn(prop))) {
    return refusal(`'${name}' is not a plain column`);
  }
  const spec = table.keys.forColumns(props.map((prop) => prop?.name as string));
  const add = (keys: Clause['keys'] | undefined, given: unknown) => {
    if (keys === undefined) return refusal(`the value ${show(given)} for '${name}' needs the database`);
    clauses.push({ spec, keys });
    return undefined;
  };
  if (!isPlain(value)) return add(Array.isArray(value) ? undefined : equalTo(spec, value), value);

  if (Reflect.ownKeys(value).length === 0) return add(undefined, value);
  for (const operator of Reflect.ownKeys(value)) {
    if (operator !== '$eq' && operator !== '$in') {
      const joins = isToOne(props[0] as EntityProperty) && String(operator)[0] !== '$';
      return refusal(joins ? `the condition joins '${name}'` : `the operator ${String(operator)} needs the database`);
    }
    const operand = value[operator];
    const refused = add(operator === '$eq' ? equalTo(spec, operand) : oneOf(spec, operand), operand);
    if (refused) return refused;
  }
  return undefined;
}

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

/** The keys of a clause as an index holds them. A value that SQL would cast otherwise, or refuse, is left to it. */
export function castKeys({ spec, keys }: Clause, codecsOf: Codecs): Key[] | Bypass {
  const codecs = spec.fields.map(codecsOf);
  const casts: Key[] = [];
  for (const key of keys ?? []) {
    const cast = castKey(codecs, key);
    if (typeof cast === 'symbol' || !codecs.every((codec, i) => codec.literal(key[i]))) {
      return refusal(
        `only the database can compare '${spec.names.join(', ')}' with ${key.map(show).join(', ')}`,
        "Pass a value of the column's own type, or use a finder",
      );
    }
    casts.push(cast);
  }
  return casts;
}

export function compileTest(clauses: readonly Clause[], codecsOf: Codecs): Test | Bypass {
  const tests: Test[] = [];
  for (const clause of clauses) {
    const casts = castKeys(clause, codecsOf);
    if (casts instanceof Bypass) return casts;
    const { fields } = clause.spec;
    const [codecs, wanted] = [fields.map(codecsOf), new Set(casts)];
    tests.push((data) => {
      const values = valuesOf(fields, data);
      if (values.includes(undefined)) return undefined;
      if (clause.keys === null || values.includes(null)) return clause.keys === null && values[0] === null;
      const cast = castKey(codecs, values);
      return typeof cast === 'symbol' ? undefined : wanted.has(cast);
    });
  }
  return (data) => {
    for (const test of tests) {
      const met = test(data);
      if (!met) return met;
    }
    return true;
  };
}
