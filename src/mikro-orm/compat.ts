// All that differs between MikroORM's versions. Each feature is detected by itself, never by a version's number.
import {
  EntityManager,
  type EntityMetadata,
  type EntityProperty,
  MetadataStorage,
  type MikroORM,
  QueryHelper,
} from '@mikro-orm/core';
import { SqlFragment } from '../base/sql-fragment.ts';
import type { OrmInternal } from './internals.ts';

/** The query builder is knex in version 6, and Kysely in 7. */
export const usesKnex = (connection: object) => 'getKnex' in connection;

/** Session contexts came with 7.2. */
export const hasSessionContexts = 'setSessionContext' in EntityManager.prototype;

export interface FilterDefinition {
  readonly name: string;
  readonly cond: unknown;
  readonly default?: boolean;
  readonly entity?: unknown;
  readonly args?: boolean;
  readonly strict?: boolean;
}

/** The filter that `em.addFilter` was given: one object in version 7, four arguments in 6. */
export function parseAddFilterArgs([first, cond, entity, options = true]: unknown[]): FilterDefinition {
  if (typeof first !== 'string')
    return { ...(first as FilterDefinition), default: (first as FilterDefinition).default ?? true };
  return {
    name: first,
    cond,
    entity,
    ...(typeof options === 'object' ? { default: true, ...options } : { default: !!options }),
  };
}

const keyedByClass = 'getByClassName' in MetadataStorage.prototype;

/** How MikroORM's internals name an entity: by class in version 7, by name in 6. */
export function internalEntityName(meta: EntityMetadata): never {
  return (keyedByClass ? meta.class : meta.className) as never;
}

/** The order of a collection. Only version 7 lets its entity add a default one. */
export function collectionOrder(own: unknown, target: EntityMetadata): unknown {
  return QueryHelper.mergeOrderBy?.(own as never, target.orderBy) ?? own;
}

/** A QueryBuilder's statement, with MikroORM's placeholders. Version 6 gives the driver's own at the top. */
export function compileQueryBuilder(builder: OrmInternal): SqlFragment {
  const { sql, params, _sql: knex } = builder.toQuery();
  return knex ? new SqlFragment(knex.sql, knex.bindings) : new SqlFragment(sql, params);
}

/** The filters of the relations that a read joins. Before 6.6, the method also takes the read's condition. */
export function joinedFilters(em: OrmInternal, meta: EntityMetadata, options: object): Promise<object | undefined> {
  return em.getJoinedFilters.length > 2 ? em.getJoinedFilters(meta, {}, options) : em.getJoinedFilters(meta, options);
}

/** A copy of a read's options, with the EntityManager's defaults. Before 7.1.12, the method changes what it is given. */
export function preparedOptions(em: OrmInternal, given: object): OrmInternal {
  const copy = { ...given };
  return em.prepareOptions(copy) ?? copy;
}

/** A read's `filters` option, as it holds along a relation. Only from 6.6 can a relation have its own. */
export function filtersAlong(relation: EntityProperty, filters: unknown): unknown {
  return QueryHelper.mergePropertyFilters?.(relation.filters, filters as never) ?? filters;
}

/** Version 6 gives a classless schema a new class in each ORM, which would leave nothing to know it by. */
export function ensureClass({ meta }: { meta: { className: string; class?: unknown } }): void {
  meta.class ??= { [meta.className]: class {} }[meta.className];
}

/** How an entity's family shares tables, if it has one. Version 6 knows only single-table inheritance. */
export function inheritanceOf({ root }: EntityMetadata): 'sti' | 'tpt' | undefined {
  return root.inheritanceType ?? (root.discriminatorColumn ? 'sti' : undefined);
}

/** Before 6.6, what a filter does to a relation depends on the strategy, the limit and the other joins. */
export const filtersRelationsUniformly = ({ config }: MikroORM) => 'filtersOnRelations' in config.getAll();

const hasSubclasses = ({ root, class: own }: EntityMetadata) =>
  Object.values(root.discriminatorMap ?? {}).some((other) => other.prototype instanceof own);

const joiningSubclasses = new WeakMap<MikroORM, boolean>();

/** Versions 7.0 and 7.1 join only the rows with the target's own discriminator. */
function joinsSubclasses(orm: MikroORM, sample: EntityMetadata): boolean {
  if (!joiningSubclasses.has(orm)) {
    const driver = orm.driver as unknown as { createQueryBuilder(entity: unknown): { helper: object } };
    joiningSubclasses.set(orm, 'getDiscriminatorCondition' in driver.createQueryBuilder(sample.class).helper);
  }
  return joiningSubclasses.get(orm) as boolean;
}

/** Whether a join to `target` gives the rows that a query for it does. Version 6 joins none of a subclass's columns. */
export function joinMatchesFind(orm: MikroORM, target: EntityMetadata): boolean {
  if (!inheritanceOf(target)) return true;
  if (target.root.inheritanceType !== 'sti') return false;
  return !target.discriminatorValue || !hasSubclasses(target) || joinsSubclasses(orm, target);
}

/** Before 6.6, a many-to-many is loaded by a query that passes `Driver.find` by, or that differs with its filters. */
export const loadsPivotsByFind = filtersRelationsUniformly;

const carrying = new WeakMap<MikroORM, boolean>();

/** Older versions look for the tables of `$some` and its like in the default schema, whatever the read's is. */
export function carriesSchemaToSubqueries(orm: MikroORM, meta: EntityMetadata, prop: EntityProperty): boolean {
  if (meta.schema && meta.schema !== '*') return false;
  if (!carrying.has(orm)) {
    const builder = (orm.driver as OrmInternal).createQueryBuilder(internalEntityName(meta)).withSchema('probe');
    const sql: string = builder
      .select(meta.primaryKeys)
      .where({ [prop.name]: { $some: {} } })
      .getQuery();
    carrying.set(orm, /\(select .* from .probe.\./.test(sql));
  }
  return carrying.get(orm) as boolean;
}

/** Before 6.6.12, a join takes a pivot's schema for the caller's only if that of the target is. */
export function joinsPivotInItsSchema(orm: MikroORM, pivot: EntityMetadata, prop: EntityProperty): boolean {
  const isWildcard = pivot.schema === '*';
  if (isWildcard === (prop.targetMeta?.schema === '*')) return true;
  const { helper } = (orm.driver as OrmInternal).createQueryBuilder(internalEntityName(pivot));
  const [first] = Object.values<OrmInternal>(helper.joinManyToManyReference(prop, 'a', 'b', 'c', 'left join', {}, ''));
  return isWildcard === (first.schema === '*');
}

/** Version 6 converts a custom type's value as it writes a join's condition, even one that is converted already. */
export const convertsInJoins = ({ driver }: MikroORM) => usesKnex(driver.getConnection('write'));

const keeping = new WeakMap<MikroORM, boolean>();

/** Older versions take a `:ref` relation for empty if a condition or an order joins it. */
export function keepsJoinedReferences(orm: MikroORM, meta: EntityMetadata, { name }: EntityProperty): boolean {
  if (!keeping.has(orm)) {
    const row = { [name]: 1 };
    (orm.driver as OrmInternal).mapJoinedProps(
      row,
      meta,
      [{ field: `${name}:ref` }],
      { getAliasForJoinPath: () => 'a' },
      row,
      {},
    );
    keeping.set(orm, row[name] === 1);
  }
  return keeping.get(orm) as boolean;
}

const listing = new WeakMap<EntityProperty, readonly string[]>();

/** The unpersisted properties that a joined row lists with no value, and that MikroORM then counts as loaded. */
export function emptyPropsListedByJoin(orm: MikroORM, owner: EntityMetadata, prop: EntityProperty): readonly string[] {
  if (!listing.has(prop)) {
    const columns = (prop.targetMeta as EntityMetadata).getPrimaryProps().flatMap(({ fieldNames }) => fieldNames);
    const [raw, row]: OrmInternal[] = [Object.fromEntries(columns.map((name) => [`a__${name}`, 1])), {}];
    const hints = [{ field: prop.name, strategy: 'joined' }];
    (orm.driver as OrmInternal).mapJoinedProps(row, owner, hints, { getAliasForJoinPath: () => 'a' }, raw, {});
    const [joined] = [row[prop.name] ?? {}].flat();
    listing.set(
      prop,
      Object.keys(joined).filter((name) => joined[name] === undefined),
    );
  }
  return listing.get(prop) as readonly string[];
}
