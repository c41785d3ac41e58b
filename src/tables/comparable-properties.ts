// Says which properties a condition or an order can use in memory, and which only the database can compare.
import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { JsonType, ReferenceKind } from '@mikro-orm/core';
import { hasOwnFormula, holdsItsColumn } from '../mikro-orm/mappings.ts';
import { propertyOf, scalarPropsOf } from '../mikro-orm/metadata.ts';
import { hasColumns } from './column-codecs.ts';

/** MikroORM joins the property names of a composite key with this separator. */
export const COMPOSITE_SEPARATOR = '~~~';

const isConverted = (leaf: EntityProperty) =>
  leaf.customType instanceof JsonType ||
  leaf.hasConvertToDatabaseValueSQL ||
  leaf.hasConvertToJSValueSQL ||
  /^json/i.test(leaf.columnTypes?.[0] ?? '');

function holdsPlainValue(prop: EntityProperty, meta: EntityMetadata): boolean {
  const stored = hasColumns(prop) && prop.kind !== ReferenceKind.EMBEDDED && !prop.object;
  return (
    stored && !prop.lazy && !hasOwnFormula(prop) && holdsItsColumn(prop, meta) && !scalarPropsOf(prop).some(isConverted)
  );
}

/** Whether no query selects the property. MikroORM writes such a column without a table alias, or leaves it out. */
export const isShadowProperty = ({ persist, formula }: EntityProperty) => persist === false && !formula;

/** Whether a shadow property gets its value from another property's column, as an id does beside its relation. */
function shadowsColumn({ fieldNames }: EntityProperty, meta: EntityMetadata): boolean {
  const holds = (other: EntityProperty) =>
    other.persist !== false && holdsPlainValue(other, meta) && String(other.fieldNames) === fieldNames[0];
  return fieldNames.length === 1 && meta.props.some(holds);
}

const plain = new WeakMap<EntityProperty, boolean>();

/** Whether a row holds the column's own value for this property, so that memory can filter and sort by it. */
export function isPlainColumn(prop: EntityProperty, meta: EntityMetadata): boolean {
  let is = plain.get(prop);
  if (is === undefined) {
    is = holdsPlainValue(prop, meta) && (!isShadowProperty(prop) || shadowsColumn(prop, meta));
    plain.set(prop, is);
  }
  return is;
}

/**
 * Whether the database's answer about this property can be kept with a snapshot. The SQL of a lazy property may read
 * things that the table's version does not cover.
 */
export const allowsDatabasePredicate = (prop: EntityProperty | undefined): prop is EntityProperty =>
  !!prop && hasColumns(prop) && !(prop.lazy && (prop.formula || prop.hasConvertToJSValueSQL));

/** Finds the property `name` inside the path of embeddables `within`, or on the entity itself if that path is empty. */
export function embeddedPropertyOf(meta: EntityMetadata, within: readonly EntityProperty[], name: string) {
  const inner = within.at(-1)?.embeddedProps;
  if (!inner) return propertyOf(meta, name);
  return Object.hasOwn(inner, name) ? propertyOf(meta, inner[name].name) : undefined;
}
