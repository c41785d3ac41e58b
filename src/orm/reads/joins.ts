import { type EntityMetadata, type EntityProperty, LoadStrategy, ReferenceKind } from '@mikro-orm/core';
import type { Binding } from '../binding.ts';
import { Bypass } from '../bypass.ts';
import type { CachedTable } from '../cached-table.ts';
import { eachJoin, isInverseOne, isToOne, propertyOf } from '../metadata.ts';
import type { Hint, ReadOptions } from './options.ts';

/** A join that MikroORM would make for a populate hint. */
export interface Join {
  readonly hint: Hint;
  readonly owner: EntityMetadata;
  readonly prop: EntityProperty;
  /** Only the target's key is wanted. */
  readonly keyOnly: boolean;
  /** Absent if the target is not cached for the EntityManager. */
  readonly table: CachedTable | undefined;
  readonly children: readonly Join[];
}

interface SqlDriver {
  joinedProps(meta: EntityMetadata, populate: readonly Hint[], options: ReadOptions): Hint[];
}

const NO_JOINS: readonly Join[] = [];

export function joinsOf(
  binding: Binding,
  owner: EntityMetadata,
  hints: readonly Hint[] | undefined,
  options: ReadOptions,
): readonly Join[] {
  if (!hints?.length) return NO_JOINS;
  return (binding.orm.driver as unknown as SqlDriver).joinedProps(owner, hints, options).flatMap((hint) => {
    const [name, ref] = hint.field.split(':');
    const prop = propertyOf(owner, name);
    if (!prop?.targetMeta) return [];
    // The owner's row holds such a key already. Beside a full hint, it can change what that one's join gives.
    const alone = ref && !hints.some(({ field }) => field === name);
    if (alone && !hint.filter && isToOne(prop) && !isInverseOne(prop)) return [];
    const table = binding.tables.get(prop.targetMeta.class);
    const children = joinsOf(binding, prop.targetMeta, hint.children, options);
    return { hint, owner, prop, keyOnly: !!ref, table: table?.settings.entityManager ? table : undefined, children };
  });
}

/** Beside any other join, MikroORM makes one for `populateWhere` or a filter, and it can remove owners. */
export function refuseAddedJoins(
  meta: EntityMetadata,
  joins: readonly Join[],
  options: ReadOptions,
): Bypass | undefined {
  let added: string | undefined;
  eachJoin(meta, options.populateWhere, ({ name }) => {
    added ??= `'populateWhere' joins '${name}'`;
  });
  for (const name in options.populateFilter) {
    if (!joins.some(({ prop }) => prop.name === name)) added ??= `a filter joins '${name}'`;
  }
  return added === undefined ? undefined : new Bypass('populate', added);
}

export function reachCache(joins: readonly Join[]): boolean {
  return joins.some(({ table, children }) => table !== undefined || reachCache(children));
}

/** The hints for a query that makes none of the `dropped` joins. MikroORM keeps its own for hydration. */
export function withoutJoins(hints: readonly Hint[], joins: readonly Join[], dropped: (join: Join) => boolean): Hint[] {
  return hints.map((hint) => {
    const join = joins.find((candidate) => candidate.hint === hint);
    if (!join) return hint;
    if (dropped(join)) return { field: hint.field, strategy: LoadStrategy.SELECT_IN };
    return hint.children ? { ...hint, children: withoutJoins(hint.children, join.children, dropped) } : hint;
  });
}

/** A lazy property that these hints make the driver select. Rows in memory hold none. */
export function lazyPropertyIn(meta: EntityMetadata, hints: readonly Hint[] | undefined): string | undefined {
  if (!hints?.length) return undefined;
  const asksFor = (prop: EntityProperty, { field, all }: Hint) =>
    all ||
    field.split(':')[0] === prop.name ||
    (!!prop.embedded && propertyOf(meta, field)?.kind === ReferenceKind.EMBEDDED);
  return meta.props.find((prop) => prop.lazy && hints.some((hint) => asksFor(prop, hint)))?.name;
}
