// Decides which declared values an entity lacks. Calling equal values different would write at every start.
import { isDeepStrictEqual } from 'node:util';
import {
  type EntityManager,
  type EntityMetadata,
  type EntityProperty,
  helper,
  ReferenceKind,
  ScalarReference,
} from '@mikro-orm/core';
import type { RowData } from '../base/sql-types.ts';
import { internalEntityName } from '../mikro-orm/compat.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { type EntityInstance, metaOf } from '../mikro-orm/entity.ts';
import { scalarPropsOf } from '../mikro-orm/metadata.ts';
import type { RowValues } from './declaration.ts';

export const unwrapScalar = (value: unknown) => (value instanceof ScalarReference ? value.unwrap() : value);

/**
 * Sets values on a loaded entity as `em.create` would. `em.assign` refuses some of those, such as a number for a
 * decimal, and is used only to keep an embeddable's other columns.
 */
export function assignValues(em: EntityManager, entity: EntityInstance, values: RowValues): void {
  const [meta, schema] = [metaOf(entity), helper(entity).getSchema()];
  for (const [name, value] of Object.entries(values)) {
    const data = { [name]: value } as never;
    const isEmbedded = meta.properties[name].kind === ReferenceKind.EMBEDDED;
    if (isEmbedded) em.assign(entity, data, { mergeEmbeddedProperties: true, convertCustomTypes: false });
    else em.getHydrator().hydrate(entity, meta, data, em.getEntityFactory(), 'full', false, false, schema);
  }
}

const parseJson = (value: unknown) => (typeof value === 'string' ? JSON.parse(value) : value);

/** Whether two values that MikroORM tells apart are one value to their column, such as 9.5 and '9.50'. */
function isSameInColumn(em: EntityManager, prop: EntityProperty, one: unknown, other: unknown): boolean {
  if (one === null || one === undefined || other === null || other === undefined)
    return (one ?? null) === (other ?? null);
  const type = prop.columnTypes?.[0]?.toLowerCase() ?? '';
  if (/^jsonb?$/.test(type)) return isDeepStrictEqual(parseJson(one), parseJson(other));
  if (/^(?:bp)?char(?:acter)?(?:\(|$)/.test(type)) return String(one).trimEnd() === String(other).trimEnd();
  // A collation may call 'paid' and 'Paid' equal, but a label's spelling matters.
  if (/char|text|enum/.test(type)) return String(one) === String(other);
  const [{ runtimeType }, ...more] = scalarPropsOf(prop);
  const { codec } = dialectOf(em.getPlatform()).columnTypeOf({ type }, runtimeType);
  const cast = codec.cast(one);
  return more.length === 0 && typeof cast !== 'symbol' && cast === codec.cast(other);
}

/** The entity's own property that a column belongs to, which for an embeddable's column is the embedded property. */
const ownerOf = (meta: EntityMetadata, { name, embedded }: EntityProperty): string =>
  embedded ? ownerOf(meta, meta.properties[embedded[0]]) : name;

/**
 * The properties that a flush would change, given these values. It assigns them, so never flush the entity. `before` is
 * the entity as the comparator has prepared it.
 */
export function differingProperties(
  em: EntityManager,
  entity: EntityInstance,
  before: RowData,
  values: RowValues,
): string[] {
  const meta = metaOf(entity);
  const comparator = em.getComparator();
  // A custom type that encrypts gives new bytes each time, so equal values are not converted at all.
  const doubtful = Object.entries(values).filter(([name, one]) => !isDeepStrictEqual(unwrapScalar(entity[name]), one));
  if (doubtful.length === 0) return [];
  assignValues(em, entity, Object.fromEntries(doubtful));
  const after: RowData = comparator.prepareEntity(entity);
  const changed = Object.keys(comparator.diffEntities(internalEntityName(meta), before, after))
    .filter((name) => !isSameInColumn(em, meta.properties[name], before[name], after[name]))
    .map((name) => ownerOf(meta, meta.properties[name]));
  return doubtful.map(([name]) => name).filter((name) => changed.includes(name));
}
