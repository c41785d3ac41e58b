// Memory holds rows as MikroORM maps a query's root entity. It maps joined rows by other rules, which this file
// applies.
import { type EntityMetadata, type EntityProperty, type Platform, ReferenceKind } from '@mikro-orm/core';
import { copyColumnValue } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import { differsInJoin } from '../../mikro-orm/mappings.ts';

interface JoinedShape {
  readonly names: readonly string[];
  /** Foreign keys with several columns. A root row omits such a key if only some of its columns are null. */
  readonly composites: readonly EntityProperty[];
  /** Whether the joined form of a row can be derived exactly from its root form. */
  readonly exact: boolean;
}

const shapes = new WeakMap<EntityMetadata, JoinedShape>();

function joinedShapeOf(meta: EntityMetadata, platform: Platform): JoinedShape {
  let shape = shapes.get(meta);
  if (!shape) {
    const selected = meta.props.filter((prop) => platform.shouldHaveColumn(prop, []));
    const columns = new Set(selected.flatMap(({ fieldNames }) => fieldNames ?? []));
    // A property with `persist: false` gets a value only if another property has its column selected.
    const shadows = meta.props.filter((prop) => prop.persist === false && columns.has(prop.fieldNames?.[0]));
    shape = {
      names: [...new Set([...selected, ...shadows].map(({ name }) => name))],
      composites: selected.filter(
        ({ kind, fieldNames, object }) => kind !== ReferenceKind.EMBEDDED && !object && fieldNames?.length > 1,
      ),
      exact: !meta.props.some((prop) => differsInJoin(prop, meta)),
    };
    shapes.set(meta, shape);
  }
  return shape;
}

export const canMapAsJoined = (meta: EntityMetadata, platform: Platform) => joinedShapeOf(meta, platform).exact;

/** A join maps a flat key to null if any part is null. That does not hold for a nested or polymorphic key. */
const isFlatKey = (prop: EntityProperty) =>
  !prop.polymorphic && prop.fieldNames.length === prop.targetMeta?.primaryKeys.length;

/** Copies a row, or its `chosen` properties, as a join would map it. Undefined if only the real join can tell. */
export function asJoined(meta: EntityMetadata, platform: Platform, row: RowData, chosen?: ReadonlySet<string>) {
  const { names, composites } = joinedShapeOf(meta, platform);
  const joined: RowData = {};
  for (const name of names)
    if (row[name] !== undefined && chosen?.has(name) !== false) joined[name] = copyColumnValue(row[name]);
  for (const prop of composites) {
    if (row[prop.name] !== undefined || chosen?.has(prop.name) === false) continue;
    if (!isFlatKey(prop)) return undefined;
    joined[prop.name] = null;
  }
  return joined;
}
