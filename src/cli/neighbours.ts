// Finds an entity's neighbours: the other entities that a plain read of it also reads, through eager relations, filters
// or its default order. Unless they are all cached too, that read sends SQL.
import type { EntityMetadata, EntityProperty, MikroORM } from '@mikro-orm/core';
import { forEachJoin, isToOne, relationTargetsOf } from '../mikro-orm/metadata.ts';
import { declaredFilters } from '../tables/context/filters.ts';

export interface NeighbourEntity {
  readonly meta: EntityMetadata;
  /** The pivot table that leads to this entity, for a many-to-many. */
  readonly pivot: EntityMetadata | undefined;
  /** Whether its rows are populated. Memory can then supply them even if the owner's rows come from SQL. */
  readonly eager: boolean;
  /** Why this entity is read, as a clause for a message. */
  readonly why: string;
}

/** Names a filter for which MikroORM joins this relation even unpopulated, to hide rows that refer to hidden ones. */
function joinedFilter(orm: MikroORM, prop: EntityProperty, target: EntityMetadata): string | undefined {
  const own = prop.filters as Record<string, unknown> | false | undefined;
  if (!isToOne(prop) || prop.object || own === false || orm.config.get('autoJoinRefsForFilters') === false) return;
  const switchedOn = Object.keys(target.filters).filter((name) => own?.[name]);
  return [...declaredFilters(orm, target).map(({ name }) => name), ...switchedOn].find((name) => own?.[name] !== false);
}

/** Evaluates a filter without parameters, only to see what it joins. A filter that needs them shows no join. */
async function filterShape(orm: MikroORM, meta: EntityMetadata, cond: unknown): Promise<unknown> {
  try {
    return typeof cond === 'function' ? await cond({}, 'read', orm.em.fork(), {}, meta.className) : cond;
  } catch {
    return undefined;
  }
}

export async function neighboursOf(orm: MikroORM, owner: EntityMetadata): Promise<NeighbourEntity[]> {
  const found: NeighbourEntity[] = [];
  const add = (prop: EntityProperty, target: EntityMetadata, why: string, eager = false) => {
    // A relation may hold a copy of its target's metadata, so look up the original.
    const meta = orm.getMetadata().find(target.class as never) ?? target;
    found.push({ meta, pivot: prop.pivotEntity && orm.getMetadata().get(prop.pivotEntity), eager, why });
  };
  const addJoins = (meta: EntityMetadata, node: unknown, why: string) =>
    forEachJoin(meta, node, (prop) => {
      for (const target of relationTargetsOf(prop)) add(prop, target, why);
    });

  for (const prop of owner.relations) {
    const path = `${owner.className}.${prop.name}`;
    for (const target of relationTargetsOf(prop)) {
      const filter = joinedFilter(orm, prop, target);
      if (prop.eager) {
        add(prop, target, `${path} is eager`, true);
        addJoins(target, [prop.where, prop.orderBy], `the condition or order of ${path} joins it`);
      } else if (filter) add(prop, target, `${path} is joined for the filter '${filter}'`);
    }
  }
  for (const { name, cond } of declaredFilters(orm, owner)) {
    addJoins(owner, await filterShape(orm, owner, cond), `the filter '${name}' of ${owner.className} joins it`);
  }
  addJoins(owner, owner.orderBy, `the order of ${owner.className} joins it`);
  return found;
}
