// The joins that a relation stands for.
import { type EntityMetadata, type EntityProperty, QueryHelper, ReferenceKind } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { internalEntityName } from '../mikro-orm/compat.ts';
import { keyColumnsOf, type PropertyColumn, propertyColumnsOf } from '../mikro-orm/find-sql.ts';
import type { HasMetadata } from '../mikro-orm/metadata.ts';
import { isInverseOne } from '../mikro-orm/metadata.ts';
import type { ErrorSubject } from './definition.ts';

/** From one table to the next. */
export interface RelationHop {
  readonly meta: EntityMetadata;
  /** Columns of the table before, and those of this one that equal them. */
  readonly from: readonly PropertyColumn[];
  readonly to: readonly PropertyColumn[];
  /** The relation whose rows these are. A table that only links others has none, and no filter applies to it. */
  readonly relation: EntityProperty | undefined;
  /** Set for a pivot that can hold one pair twice, where a collection has the item once. */
  readonly duplicablePair?: readonly PropertyColumn[] | undefined;
  /** The column and value by which the rows of a polymorphic relation name the kind of their owner. */
  readonly discriminator?: readonly [PropertyColumn, unknown] | undefined;
}

/** A relation may hold a copy of its target's metadata. */
export const relationTarget = (orm: HasMetadata, { targetMeta }: EntityProperty) =>
  orm.getMetadata().get(internalEntityName(targetMeta as EntityMetadata)) as EntityMetadata;

function columnsNamed(meta: EntityMetadata, names: readonly string[]): PropertyColumn[] {
  const props = [...meta.getPrimaryProps(), ...meta.props.filter((prop) => !prop.object && !prop.formula)];
  return names.map((name) => {
    // A relation can refer to a column that no property maps.
    const prop = props.find(({ fieldNames }) => fieldNames?.includes(name)) ?? { name, fieldNames: [name] };
    return { prop: prop as EntityProperty, index: prop.fieldNames.indexOf(name) };
  });
}

const columnNamesKey = (columns: readonly PropertyColumn[]) =>
  columns.map(({ prop, index }) => prop.fieldNames[index]).join('\0');

export const isPrimaryKeyOf = (meta: EntityMetadata, columns: readonly PropertyColumn[]) =>
  columnNamesKey(columns) === columnNamesKey(keyColumnsOf(meta));

/** To the rows of `meta` whose relation `back` points at `owner`. */
function inverseHop(
  owner: EntityMetadata,
  meta: EntityMetadata,
  back: EntityProperty,
  relation?: EntityProperty,
): RelationHop {
  const columns = propertyColumnsOf(back);
  if (!back.polymorphic) return { meta, from: columnsNamed(owner, back.referencedColumnNames), to: columns, relation };
  const value = QueryHelper.findDiscriminatorValue(back.discriminatorMap ?? {}, owner.class) ?? owner.tableName;
  const from = back.targetKey ? propertyColumnsOf(owner.properties[back.targetKey]) : keyColumnsOf(owner);
  return { meta, from, to: columns.slice(1), relation, discriminator: [columns[0], value] };
}

function forwardHop(forth: EntityProperty, meta: EntityMetadata, relation: EntityProperty): RelationHop {
  return { meta, from: propertyColumnsOf(forth), to: columnsNamed(meta, forth.referencedColumnNames), relation };
}

function pivotHops(orm: HasMetadata, owner: EntityMetadata, prop: EntityProperty): RelationHop[] {
  const pivot: EntityMetadata = orm.getMetadata().get(prop.pivotEntity);
  const [near, far] = prop.owner ? pivot.relations : [pivot.relations[1], pivot.relations[0]];
  const constraints = pivot.uniques.flatMap(({ where, properties }) =>
    where || !properties ? [] : [[properties].flat()],
  );
  // Version 6.4 lists no primary key for a pivot that it has made itself.
  const unique = [pivot.primaryKeys, ...constraints].some((names) =>
    names.every((name) => name === near.name || name === far.name),
  );
  const pair = unique ? undefined : [...propertyColumnsOf(near), ...propertyColumnsOf(far)];
  return [
    { ...inverseHop(owner, pivot, near), duplicablePair: pair },
    forwardHop(far, relationTarget(orm, prop), prop),
  ];
}

export function relationHops(
  orm: HasMetadata,
  owner: EntityMetadata,
  prop: EntityProperty,
  subject: ErrorSubject,
): RelationHop[] {
  const inverse = prop.kind === ReferenceKind.ONE_TO_MANY || (isInverseOne(prop) && !!prop.mappedBy);
  if ((prop.polymorphic || prop.discriminatorColumn) && !inverse) {
    const predicate = `follows the polymorphic relation ${showValue(prop.name)}. Use calculate() on one of its targets.`;
    throw subject.error('UNSUPPORTED', predicate, prop.name);
  }
  if (prop.kind === ReferenceKind.MANY_TO_MANY) return pivotHops(orm, owner, prop);
  const target = relationTarget(orm, prop);
  return [inverse ? inverseHop(owner, target, target.properties[prop.mappedBy], prop) : forwardHop(prop, target, prop)];
}
