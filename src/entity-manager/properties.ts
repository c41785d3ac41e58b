// The properties that a condition or an order can name.
import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { JsonType, ReferenceKind } from '@mikro-orm/core';
import { holdsItsColumn } from '../mikro-orm/mappings.ts';
import { leavesOf, propertyOf } from '../mikro-orm/metadata.ts';
import { hasColumns } from '../tables/columns.ts';

/** MikroORM joins the names of a composite key with this. */
export const COMPOSITE_SEPARATOR = '~~~';

const isConverted = (leaf: EntityProperty) =>
  leaf.customType instanceof JsonType ||
  leaf.hasConvertToDatabaseValueSQL ||
  leaf.hasConvertToJSValueSQL ||
  /^json/i.test(leaf.columnTypes?.[0] ?? '');

const plain = new WeakMap<EntityProperty, boolean>();

/** Whether a property's value in a row is its column's, so that memory can test and sort by it. */
export function isPlainColumn(prop: EntityProperty): boolean {
  let is = plain.get(prop);
  if (is === undefined) {
    const stored = hasColumns(prop) && prop.kind !== ReferenceKind.EMBEDDED && prop.persist !== false && !prop.object;
    const selected = !prop.lazy && !prop.formula;
    is = stored && selected && holdsItsColumn(prop) && !leavesOf(prop).some(isConverted);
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
