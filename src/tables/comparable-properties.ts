// The properties that a condition or an order can name.
import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { JsonType, ReferenceKind } from '@mikro-orm/core';
import { hasOwnFormula, holdsItsColumn } from '../mikro-orm/mappings.ts';
import { propertyOf, scalarPropsOf } from '../mikro-orm/metadata.ts';
import { hasColumns } from './column-codecs.ts';

/** MikroORM joins the names of a composite key with this. */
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

/** No query selects it. MikroORM writes its column without an alias, or leaves it out. */
export const isShadowProperty = ({ persist, formula }: EntityProperty) => persist === false && !formula;

/** Such a property gets its value from the column of another, as a scalar does beside its relation. */
function shadowsColumn({ fieldNames }: EntityProperty, meta: EntityMetadata): boolean {
  const holds = (other: EntityProperty) =>
    other.persist !== false && holdsPlainValue(other, meta) && String(other.fieldNames) === fieldNames[0];
  return fieldNames.length === 1 && meta.props.some(holds);
}

const plain = new WeakMap<EntityProperty, boolean>();

/** Whether a property's value in a row of `meta` is its column's, so that memory can test and sort by it. */
export function isPlainColumn(prop: EntityProperty, meta: EntityMetadata): boolean {
  let is = plain.get(prop);
  if (is === undefined) {
    is = holdsPlainValue(prop, meta) && (!isShadowProperty(prop) || shadowsColumn(prop, meta));
    plain.set(prop, is);
  }
  return is;
}

/** Whether the table's version covers what SQL compares for it. The SQL of a lazy property is not among that. */
export const allowsDatabasePredicate = (prop: EntityProperty | undefined): prop is EntityProperty =>
  !!prop && hasColumns(prop) && !(prop.lazy && (prop.formula || prop.hasConvertToJSValueSQL));

/** The property that `name` means within these embeddables. */
export function embeddedPropertyOf(meta: EntityMetadata, within: readonly EntityProperty[], name: string) {
  const inner = within.at(-1)?.embeddedProps;
  if (!inner) return propertyOf(meta, name);
  return Object.hasOwn(inner, name) ? propertyOf(meta, inner[name].name) : undefined;
}
