// What differs between MikroORM's versions. Each difference is detected by itself, never from a version number.
import {
  EntityManager,
  type EntityMetadata,
  type EntityProperty,
  MetadataStorage,
  type MikroORM,
  QueryHelper,
} from '@mikro-orm/core';
import { getOrInsert } from '../base/maps.ts';
import { SqlFragment } from '../base/sql-fragment.ts';
import type { OrmInternal } from './internals.ts';

/** The query builder below MikroORM is knex in version 6, and Kysely in version 7. */
export const usesKnex = (connection: object) => 'getKnex' in connection;

/** Session contexts came with MikroORM 7.2. */
export const hasSessionContexts = 'setSessionContext' in EntityManager.prototype;

export interface FilterDefinition {
  readonly name: string;
  readonly cond: unknown;
  readonly default?: boolean;
  readonly entity?: unknown;
  readonly args?: boolean;
  readonly strict?: boolean;
}

/** Normalises the arguments of `em.addFilter`, which takes one object in version 7 and four arguments in version 6. */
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

/** The value by which MikroORM's internal methods identify an entity: its class in version 7, its name in version 6. */
export function internalEntityName(meta: EntityMetadata): never {
  return (keyedByClass ? meta.class : meta.className) as never;
}

/** The order of a collection: its `own`, merged with the target entity's default order, which only version 7 has. */
export function collectionOrder(own: unknown, target: EntityMetadata): unknown {
  return QueryHelper.mergeOrderBy?.(own as never, target.orderBy) ?? own;
}

/**
 * Returns a QueryBuilder's SQL with `?` placeholders. In version 6, `sql` has the driver's own placeholders instead.
 */
export function compileQueryBuilder(builder: OrmInternal): SqlFragment {
  const { sql, params, _sql: knex } = builder.toQuery();
  return knex ? new SqlFragment(knex.sql, knex.bindings) : new SqlFragment(sql, params);
}

/** Calls `em.getJoinedFilters`, for the filters of a read's joined relations. Before 6.6, it also takes a condition. */
export function joinedFilters(em: OrmInternal, meta: EntityMetadata, options: object): Promise<object | undefined> {
  return em.getJoinedFilters.length > 2 ? em.getJoinedFilters(meta, {}, options) : em.getJoinedFilters(meta, options);
}

/** Copies a read's options and adds the EntityManager's defaults. Before 7.1.12, `prepareOptions` works in place. */
export function preparedOptions(em: OrmInternal, given: object): OrmInternal {
  const copy = { ...given };
  return em.prepareOptions(copy) ?? copy;
}

/**
 * The `filters` option that applies to a relation's target. From 6.6, a relation can have filter options of its own.
 */
export function filtersAlong(relation: EntityProperty, filters: unknown): unknown {
  return QueryHelper.mergePropertyFilters?.(relation.filters, filters as never) ?? filters;
}

/** Gives a schema without a class one. Version 6 would make a new class in each ORM, leaving no stable identity. */
export function ensureClass({ meta }: { meta: { className: string; class?: unknown } }): void {
  meta.class ??= { [meta.className]: class {} }[meta.className];
}

/** The kind of inheritance that an entity is part of, if any. Version 6 has only single-table inheritance. */
export function inheritanceOf({ root }: EntityMetadata): 'sti' | 'tpt' | undefined {
  return root.inheritanceType ?? (root.discriminatorColumn ? 'sti' : undefined);
}

/**
 * Whether a filter always affects a relation alike. Before 6.6, that depends on the strategy, limit and other joins.
 */
export const filtersRelationsUniformly = ({ config }: MikroORM) => 'filtersOnRelations' in config.getAll();

const hasSubclasses = ({ root, class: own }: EntityMetadata) =>
  Object.values(root.discriminatorMap ?? {}).some((other) => other.prototype instanceof own);

const joinsSubclassesByOrm = new WeakMap<MikroORM, boolean>();

/**
 * Whether a join includes subclasses' rows. Versions 7.0 and 7.1 join only rows with the target's own discriminator.
 */
function joinsSubclasses(orm: MikroORM, sample: EntityMetadata): boolean {
  const helper = () => (orm.driver as OrmInternal).createQueryBuilder(sample.class).helper;
  return getOrInsert(joinsSubclassesByOrm, orm, () => 'getDiscriminatorCondition' in helper());
}

/** Whether a join to `target` gives the same rows as a query for it. Version 6 joins none of a subclass's columns. */
export function joinMatchesFind(orm: MikroORM, target: EntityMetadata): boolean {
  if (!inheritanceOf(target)) return true;
  if (target.root.inheritanceType !== 'sti') return false;
  return !target.discriminatorValue || !hasSubclasses(target) || joinsSubclasses(orm, target);
}

/**
 * Whether a many-to-many is loaded through `Driver.find`, by one form of query. Before 6.6, the query either avoids
 * that method or varies with the filters.
 */
export const loadsPivotsByFind = filtersRelationsUniformly;

const carriesSchemaByOrm = new WeakMap<MikroORM, boolean>();

/** Whether the subqueries of `$some` and the like use the read's schema. Older versions use the default schema. */
export function carriesSchemaToSubqueries(orm: MikroORM, meta: EntityMetadata, prop: EntityProperty): boolean {
  if (meta.schema && meta.schema !== '*') return false;
  if (!carriesSchemaByOrm.has(orm)) {
    const builder = (orm.driver as OrmInternal).createQueryBuilder(internalEntityName(meta)).withSchema('probe');
    const sql: string = builder
      .select(meta.primaryKeys)
      .where({ [prop.name]: { $some: {} } })
      .getQuery();
    carriesSchemaByOrm.set(orm, /\(select .* from .probe.\./.test(sql));
  }
  return carriesSchemaByOrm.get(orm) as boolean;
}

/**
 * Whether a join looks for a pivot table in the right schema. Before 6.6.12, the pivot gets the caller's schema only if
 * the target's schema is the wildcard, whatever the pivot's own is.
 */
export function joinsPivotInItsSchema(orm: MikroORM, pivot: EntityMetadata, prop: EntityProperty): boolean {
  const isWildcard = pivot.schema === '*';
  if (isWildcard === (prop.targetMeta?.schema === '*')) return true;
  const { helper } = (orm.driver as OrmInternal).createQueryBuilder(internalEntityName(pivot));
  const [first] = Object.values<OrmInternal>(helper.joinManyToManyReference(prop, 'a', 'b', 'c', 'left join', {}, ''));
  return isWildcard === (first.schema === '*');
}

/**
 * Whether a custom type's value is converted again in a join's condition, as version 6 does even if it is converted.
 */
export const convertsInJoins = ({ driver }: MikroORM) => usesKnex(driver.getConnection('write'));

const keepsReferencesByOrm = new WeakMap<MikroORM, boolean>();

/** Whether a `:ref` relation keeps its key when a condition or an order joins it. Older versions take it for empty. */
export function keepsJoinedReferences(orm: MikroORM, meta: EntityMetadata, { name }: EntityProperty): boolean {
  if (!keepsReferencesByOrm.has(orm)) {
    const row = { [name]: 1 };
    (orm.driver as OrmInternal).mapJoinedProps(
      row,
      meta,
      [{ field: `${name}:ref` }],
      { getAliasForJoinPath: () => 'a' },
      row,
      {},
    );
    keepsReferencesByOrm.set(orm, row[name] === 1);
  }
  return keepsReferencesByOrm.get(orm) as boolean;
}

const emptyPropsByRelation = new WeakMap<EntityProperty, readonly string[]>();

/** The unpersisted properties that MikroORM puts in a joined row with no value, and then counts as loaded. */
export function emptyPropsListedByJoin(orm: MikroORM, owner: EntityMetadata, prop: EntityProperty): readonly string[] {
  if (!emptyPropsByRelation.has(prop)) {
    const columns = (prop.targetMeta as EntityMetadata).getPrimaryProps().flatMap(({ fieldNames }) => fieldNames);
    const [raw, row]: OrmInternal[] = [Object.fromEntries(columns.map((name) => [`a__${name}`, 1])), {}];
    const hints = [{ field: prop.name, strategy: 'joined' }];
    (orm.driver as OrmInternal).mapJoinedProps(row, owner, hints, { getAliasForJoinPath: () => 'a' }, raw, {});
    const [joined] = [row[prop.name] ?? {}].flat();
    emptyPropsByRelation.set(
      prop,
      Object.keys(joined).filter((name) => joined[name] === undefined),
    );
  }
  return emptyPropsByRelation.get(prop) as readonly string[];
}
