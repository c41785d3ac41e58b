// The joins that a relation stands for.
import { type EntityMetadata, type EntityProperty, QueryHelper, ReferenceKind } from '@mikro-orm/core';
import { show } from '../base/errors.ts';
import { internalName } from '../mikro-orm/compat.ts';
import type { HasMetadata } from '../mikro-orm/metadata.ts';
import { isInverseOne } from '../mikro-orm/metadata.ts';
import { type Column, columnsOf, keyColumnsOf } from '../mikro-orm/selection.ts';
import type { Subject } from './definition.ts';

/** From one table to the next. */
export interface Hop {
  readonly meta: EntityMetadata;
  /** Columns of the table before, and those of this one that equal them. */
  readonly from: readonly Column[];
  readonly to: readonly Column[];
  /** The relation whose rows these are. A table that only links others has none, and no filter applies to it. */
  readonly relation: EntityProperty | undefined;
  /** Set for a pivot that can hold one pair twice, where a collection has the item once. */
  readonly pair?: readonly Column[] | undefined;
  /** The column and value by which the rows of a polymorphic relation name the kind of their owner. */
  readonly tag?: readonly [Column, unknown] | undefined;
}

/** A relation may hold a copy of its target's metadata. */
export const targetOf = (orm: HasMetadata, { targetMeta }: EntityProperty) =>
  orm.getMetadata().get(internalName(targetMeta as EntityMetadata)) as EntityMetadata;

function columnsNamed(meta: EntityMetadata, names: readonly string[]): Column[] {
  const props = [...meta.getPrimaryProps(), ...meta.props.filter((prop) => !prop.object && !prop.formula)];
  return names.map((name) => {
    // A relation can refer to a column that no property maps.
    const prop = props.find(({ fieldNames }) => fieldNames?.includes(name)) ?? { name, fieldNames: [name] };
    return { prop: prop as EntityProperty, index: prop.fieldNames.indexOf(name) };
  });
}

const namesOf = (columns: readonly Column[]) => columns.map(({ prop, index }) => prop.fieldNames[index]).join('\0');

export const isKeyOf = (meta: EntityMetadata, columns: readonly Column[]) =>
  namesOf(columns) === namesOf(keyColumnsOf(meta));

/** To the rows of `meta` whose relation `back` points at `owner`. */
function backAlong(owner: EntityMetadata, meta: EntityMetadata, back: EntityProperty, relation?: EntityProperty): Hop {
  const columns = columnsOf(back);
  if (!back.polymorphic) return { meta, from: columnsNamed(owner, back.referencedColumnNames), to: columns, relation };
  const value = QueryHelper.findDiscriminatorValue(back.discriminatorMap ?? {}, owner.class) ?? owner.tableName;
  const from = back.targetKey ? columnsOf(owner.properties[back.targetKey]) : keyColumnsOf(owner);
  return { meta, from, to: columns.slice(1), relation, tag: [columns[0], value] };
}

function along(forth: EntityProperty, meta: EntityMetadata, relation: EntityProperty): Hop {
  return { meta, from: columnsOf(forth), to: columnsNamed(meta, forth.referencedColumnNames), relation };
}

function throughPivot(orm: HasMetadata, owner: EntityMetadata, prop: EntityProperty): Hop[] {
  const pivot: EntityMetadata = orm.getMetadata().get(prop.pivotEntity);
  const [near, far] = prop.owner ? pivot.relations : [pivot.relations[1], pivot.relations[0]];
  const constraints = pivot.uniques.flatMap(({ where, properties }) =>
    where || !properties ? [] : [[properties].flat()],
  );
  // Version 6.4 lists no primary key for a pivot that it has made itself.
  const unique = [pivot.primaryKeys, ...constraints].some((names) =>
    names.every((name) => name === near.name || name === far.name),
  );
  const pair = unique ? undefined : [...columnsOf(near), ...columnsOf(far)];
  return [{ ...backAlong(owner, pivot, near), pair }, along(far, targetOf(orm, prop), prop)];
}

export function hopsOf(orm: HasMetadata, owner: EntityMetadata, prop: EntityProperty, subject: Subject): Hop[] {
  const inverse = prop.kind === ReferenceKind.ONE_TO_MANY || (isInverseOne(prop) && !!prop.mappedBy);
  if ((prop.polymorphic || prop.discriminatorColumn) && !inverse) {
    const predicate = `follows the polymorphic relation ${show(prop.name)}. Use calculate() on one of its targets.`;
    throw subject.error('UNSUPPORTED', predicate, prop.name);
  }
  if (prop.kind === ReferenceKind.MANY_TO_MANY) return throughPivot(orm, owner, prop);
  const target = targetOf(orm, prop);
  return [inverse ? backAlong(owner, target, target.properties[prop.mappedBy], prop) : along(prop, target, prop)];
}
