// Turns a MikroORM relation into the joins that follow it: one, or two through the pivot table of a many-to-many.
import { type EntityMetadata, type EntityProperty, QueryHelper, ReferenceKind } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { internalEntityName } from '../mikro-orm/compat.ts';
import { keyColumnsOf, type PropertyColumn, propertyColumnsOf } from '../mikro-orm/find-sql.ts';
import type { HasMetadata } from '../mikro-orm/metadata.ts';
import { isInverseOne } from '../mikro-orm/metadata.ts';
import type { ErrorSubject } from './definition.ts';

/** One join, from the previous table of a path to the table of `meta`. */
export interface RelationHop {
  readonly meta: EntityMetadata;
  /** The columns of the previous table. Each must equal the column of this table at the same position in `to`. */
  readonly from: readonly PropertyColumn[];
  readonly to: readonly PropertyColumn[];
  /** The relation that leads here. Undefined for a table that only links others, to which no filter applies. */
  readonly relation: EntityProperty | undefined;
  /** The columns of a pivot table that can hold one pair twice. The pair counts once, as it does in a collection. */
  readonly duplicablePair?: readonly PropertyColumn[] | undefined;
  /** For a polymorphic relation: the column that says which entity a row refers to, and its value for the owner. */
  readonly discriminator?: readonly [PropertyColumn, unknown] | undefined;
}

/** Looks up the ORM's own metadata of a relation's target, as `targetMeta` may be only a copy of it. */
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

/** The join from `owner` to the rows of `meta` whose relation `back` points at it. */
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
  // MikroORM 6.4 lists no primary key for a pivot that it has generated. The empty list passes this test, as it should.
  const unique = [pivot.primaryKeys, ...constraints].some((names) =>
    names.every((name) => name === near.name || name === far.name),
  );
  const duplicablePair = unique ? undefined : [...propertyColumnsOf(near), ...propertyColumnsOf(far)];
  return [{ ...inverseHop(owner, pivot, near), duplicablePair }, forwardHop(far, relationTarget(orm, prop), prop)];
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
