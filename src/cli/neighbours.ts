// The other entities that a plain read of an entity reads too. Unless all of them are cached, it sends SQL.
import type { EntityMetadata, EntityProperty, MikroORM } from '@mikro-orm/core';
import { forEachJoin, isToOne, relationTargetsOf } from '../mikro-orm/metadata.ts';
import { declaredFilters } from '../tables/context/filters.ts';

export interface NeighbourEntity {
  readonly meta: EntityMetadata;
  /** The pivot that leads to it, for a many-to-many. */
  readonly pivot: EntityMetadata | undefined;
  /** Its rows are loaded, so memory can supply them even where the read's own come from SQL. */
  readonly eager: boolean;
  /** A clause that says why it is read. */
  readonly why: string;
}

/** MikroORM joins such a target whether it is populated or not, to hide the rows that refer to hidden ones. */
function joinedFilter(orm: MikroORM, prop: EntityProperty, target: EntityMetadata): string | undefined {
  const own = prop.filters as Record<string, unknown> | false | undefined;
  if (!isToOne(prop) || prop.object || own === false || orm.config.get('autoJoinRefsForFilters') === false) return;
  const switchedOn = Object.keys(target.filters).filter((name) => own?.[name]);
  return [...declaredFilters(orm, target).map(({ name }) => name), ...switchedOn].find((name) => own?.[name] !== false);
}

/** Only the shape matters, so a function gets no parameters. One that cannot do without shows no join. */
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
    // A relation can have a copy of its target's metadata.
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
