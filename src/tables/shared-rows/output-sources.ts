// Decides where the serialised value of a shared row's property comes from. What is not understood here is live.
import {
  ArrayType,
  BigIntType,
  type Collection,
  type EntityProperty,
  ReferenceKind,
  ScalarReference,
  Type,
  Utils,
} from '@mikro-orm/core';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import { isSharedRow, sharedRowStateOf } from './shared-row-marker.ts';

/** A value is the same every time, or made by code that must run every time, or what `toJSON` gives for these rows. */
export type OutputSource = 'constant' | 'live' | EntityInstance | (EntityInstance | null)[];

/** Whether `copyValue` makes an equal value that shares nothing with this one. */
export function isData(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return typeof value !== 'function';
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Date.prototype || prototype === Buffer.prototype) return true;
  return (prototype === Object.prototype || prototype === Array.prototype) && Object.values(value).every(isData);
}

const IDENTITIES = new Set<unknown>([Type.prototype.toJSON, ArrayType.prototype.toJSON]);
const { toJSON: bigIntToJSON, convertToDatabaseValue: bigIntToText } = BigIntType.prototype;

function hasBuiltInToJSON({ customType: type }: EntityProperty): boolean {
  if (!type || IDENTITIES.has(type.toJSON)) return true;
  return type.toJSON === bigIntToJSON && type.convertToDatabaseValue === bigIntToText;
}

/** Whether the row itself holds the property. Any other is read through an accessor of its class. */
const holds = (row: object, name: string) => Object.prototype.propertyIsEnumerable.call(row, name);

/** Whether the value is an entity or a `Ref`. */
const isRelated = (value: unknown): boolean => Utils.isEntity(value, true);

function hasConstantKey(row: EntityInstance): boolean {
  return metaOf(row).primaryKeys.every((name) => {
    if (!holds(row, name)) return false;
    const value = row[name];
    return isRelated(value) ? hasConstantKey(unwrapReference(value)) : isData(value);
  });
}

const sourceOfKeys = (prop: EntityProperty, rows: readonly EntityInstance[]) =>
  hasBuiltInToJSON(prop) && rows.every(hasConstantKey) ? 'constant' : 'live';

function sourceOfCollection(prop: EntityProperty, collection: Collection<object>, populated: boolean): OutputSource {
  const items = collection.getItems(false) as EntityInstance[];
  return collection.shouldPopulate(populated) ? items : sourceOfKeys(prop, items);
}

function sourceOfRelation(owner: object, prop: EntityProperty, value: unknown, populated: boolean): OutputSource {
  const target = unwrapReference(value);
  if (!isSharedRow(target)) return 'live';
  const state = sharedRowStateOf(target);
  return state.loaded && (state.populated ?? populated) && value !== owner ? target : sourceOfKeys(prop, [target]);
}

const isEmbeddedList = (value: unknown) =>
  Array.isArray(value) && value.every((item) => item === null || isSharedRow(item));

/** Follows the cases of MikroORM's `EntityTransformer.processProperty`, in their order. */
export function sourceOf(row: EntityInstance, prop: EntityProperty, populated: boolean): OutputSource {
  if (prop.serializer || !holds(row, prop.name)) return 'live';
  const value: unknown = row[prop.name];
  if (Utils.isCollection(value)) return sourceOfCollection(prop, value as Collection<object>, populated);
  if (isRelated(value)) return sourceOfRelation(row, prop, value, populated);
  if (value instanceof ScalarReference) return isData(value.unwrap()) ? 'constant' : 'live';
  if (prop.kind === ReferenceKind.EMBEDDED && (isSharedRow(value) || isEmbeddedList(value)))
    return value as OutputSource;
  return hasBuiltInToJSON(prop) && isData(value) ? 'constant' : 'live';
}
