// A row in memory was mapped as a query's own. MikroORM maps the rows of a join by other rules.
import { type EntityMetadata, type EntityProperty, type Platform, ReferenceKind } from '@mikro-orm/core';
import { copyColumnValue } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import { differsInJoin } from '../../mikro-orm/mappings.ts';

interface JoinedShape {
  readonly names: readonly string[];
  /** Foreign keys of several columns. A query leaves one out if only some of them are null. */
  readonly composites: readonly EntityProperty[];
  readonly exact: boolean;
}

const shapes = new WeakMap<EntityMetadata, JoinedShape>();

function joinedShapeOf(meta: EntityMetadata, platform: Platform): JoinedShape {
  let shape = shapes.get(meta);
  if (!shape) {
    const selected = meta.props.filter((prop) => platform.shouldHaveColumn(prop, []));
    const columns = new Set(selected.flatMap(({ fieldNames }) => fieldNames ?? []));
    // A property that is not persisted gets a value only where another one has its column selected.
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

/** A key that is nested, or names its table, is not simply null when a part of it is. */
const isFlatKey = (prop: EntityProperty) =>
  !prop.polymorphic && prop.fieldNames.length === prop.targetMeta?.primaryKeys.length;

/** What a join would have made of this row, or of its `chosen` properties; undefined if only the join can say. */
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
