import { type EntityMetadata, type EntityProperty, LoadStrategy, ReferenceKind } from '@mikro-orm/core';
import { Bypass, OLD_FILTERS } from '../../base/bypass.ts';
import { flatMap } from '../../base/lists.ts';
import { isPlain } from '../../base/structural.ts';
import { filtersRelationsAlike } from '../../mikro-orm/compat.ts';
import { eachJoin, isInverseOne, isToMany, isToOne, propertyOf, targetsOf } from '../../mikro-orm/metadata.ts';
import type { Hint } from '../../mikro-orm/populate.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { COMPOSITE_SEPARATOR } from '../../tables/properties.ts';
import type { ReadOptions } from './options.ts';
import type { Read, ReadHost } from './read.ts';
import { servedTables } from './read.ts';

/** A join that MikroORM would make for a populate hint. */
export interface Join {
  readonly hint: Hint;
  readonly owner: EntityMetadata;
  readonly prop: EntityProperty;
  /** Only the target's key is wanted. */
  readonly keyOnly: boolean;
  /** MikroORM takes no row from a join that only the read's `strategy` asks for. It loads that relation afterwards. */
  readonly givesRows: boolean;
  /** The targets that are cached for the EntityManager. Only a polymorphic relation has several. */
  readonly tables: readonly CachedTable[];
  readonly children: readonly Join[];
}

interface SqlDriver {
  joinedProps(meta: EntityMetadata, populate: readonly Hint[], options?: ReadOptions): Hint[];
}

export const POPULATE_APART = "Populate it with strategy: 'select-in'";

const NO_JOINS: readonly Join[] = [];

export function joinsOf(
  host: ReadHost,
  owner: EntityMetadata,
  hints: readonly Hint[] | undefined,
  options: ReadOptions,
): readonly Join[] {
  // A virtual entity's query takes no row from a join. Its relations are loaded afterwards, by queries of their own.
  if (!hints?.length || owner.virtual) return NO_JOINS;
  const driver = host.orm.driver as unknown as SqlDriver;
  const mapped = options.strategy ? driver.joinedProps(owner, hints) : hints;
  return flatMap(driver.joinedProps(owner, hints, options), (hint) => {
    const [name, ref] = hint.field.split(':');
    const prop = propertyOf(owner, name);
    if (!prop?.targetMeta) return [];
    // The owner's row holds such a key already. Beside a full hint, it can change what that one's join gives.
    const alone = ref && !hints.some(({ field }) => field === name);
    if (alone && !hint.filter && isToOne(prop) && !isInverseOne(prop)) return [];
    const children = joinsOf(host, prop.targetMeta, hint.children, options);
    return [
      {
        hint,
        owner,
        prop,
        keyOnly: !!ref,
        givesRows: mapped.includes(hint),
        tables: servedTables(host, targetsOf(prop)),
        children,
      },
    ];
  });
}

/** These joins, and all below them. */
export const eachOf = (joins: readonly Join[]): Join[] => flatMap(joins, (join) => [join, ...eachOf(join.children)]);

export const keptJoin = (owner: EntityMetadata, prop: EntityProperty, why: string) =>
  new Bypass('populate', `the join of ${owner.className}.${prop.name} stays, as ${why}`, { remedy: POPULATE_APART });

/** Beside any other join, MikroORM makes one for `populateWhere` or a filter, and it can remove owners. */
export function hasAddedJoins({ meta, options }: Read, joins: readonly Join[]): boolean {
  let added = Object.keys(options.populateFilter ?? {}).some((name) => !joins.some(({ prop }) => prop.name === name));
  eachJoin(meta, options.populateWhere, (prop) => {
    added ||= !eachOf(joins).some((join) => join.prop === prop);
  });
  return added;
}

function unknownName(meta: EntityMetadata, node: unknown): string | undefined {
  if (Array.isArray(node)) return node.map((item) => unknownName(meta, item)).find(Boolean);
  for (const [name, value] of Object.entries(isPlain(node) ? node : {})) {
    const isKnown = name.split(COMPOSITE_SEPARATOR).every((part) => propertyOf(meta, part));
    const unknown = name[0] === '$' ? unknownName(meta, value) : !isKnown && name;
    if (unknown) return unknown;
  }
  return undefined;
}

/** MikroORM checks these options as it builds the query, so only that can reject them as it would. */
function refuseUnchecked(meta: EntityMetadata, options: ReadOptions): Bypass | undefined {
  const name = unknownName(meta, [options.populateOrderBy, options.populateWhere]);
  if (!name) return undefined;
  const remedy = `Name only properties of ${meta.className} there`;
  return new Bypass('option', `'populateOrderBy' or 'populateWhere' names '${name}'`, { remedy });
}

export const hasCollection = (joins: readonly Join[]) => eachOf(joins).some(({ prop }) => isToMany(prop));

/** Whether the statement joins a collection, for whatever reason. */
export function joinsCollection({ meta, where, options }: Read, joins: readonly Join[]): boolean {
  let collects = hasCollection(joins);
  eachJoin(meta, [where, options.orderBy, options.populateWhere, options.populateFilter], (prop) => {
    collects ||= isToMany(prop);
  });
  return collects;
}

const COMPOSITE_PAGE = new Bypass('populate', 'this database may refuse a page of composite keys across a join', {
  remedy: POPULATE_APART,
});

/**
 * Hydration adds a row to its owner's collection, even one that the relation's own filter or `populateWhere` has left
 * out. Whether it stays there depends on the order of all the joined rows, which only the database knows.
 */
function refuseRegained({ meta, options }: Read, joins: readonly Join[]): Bypass | undefined {
  const all = eachOf(joins).filter(({ keyOnly }) => !keyOnly);
  const rootOf = ({ prop }: Join) => prop.targetMeta?.root.class;
  const comesTwice = (join: Join) =>
    rootOf(join) === meta.root.class || all.some((other) => other !== join && rootOf(other) === rootOf(join));
  const isNarrowed = ({ prop }: Join) => {
    let narrowed = !!prop.where || all.some((join) => join.prop.filters !== undefined);
    eachJoin(meta, options.populateWhere, (named) => {
      narrowed ||= named === prop;
    });
    return narrowed;
  };
  const join = all.find((one) => isToMany(one.prop) && comesTwice(one) && isNarrowed(one));
  return join && keptJoin(join.owner, join.prop, 'the read can have rows that its filter leaves out');
}

/** Why this read must make its joins, whatever they are. */
export function refuseJoinOptions(read: Read, joins: readonly Join[]): Bypass | undefined {
  const { host, meta, options } = read;
  const pages = meta.compositePK && (options.limit != null || options.offset != null);
  if (pages && host.database.dialect.syntax === 'mysql' && hasCollection(joins)) return COMPOSITE_PAGE;
  const filtered = joins.some(({ hint }) => hint.filter) || Object.keys(options.populateFilter ?? {}).length > 0;
  if (filtered && !filtersRelationsAlike(host.orm)) return OLD_FILTERS;
  return refuseUnchecked(meta, options) ?? (joins.length > 0 ? refuseRegained(read, joins) : undefined);
}

export function reachCache(joins: readonly Join[]): boolean {
  return joins.some(({ tables, children }) => tables.length > 0 || reachCache(children));
}

/** The hint for a relation that is not joined. */
export const apart = ({ name }: EntityProperty): Hint => ({ field: name, strategy: LoadStrategy.SELECT_IN });

/** In version 6.4, a read's `strategy` overrules its hints, and so would bring a dropped join back. */
export function overrulesHints(host: ReadHost, { owner, prop }: Join, options: ReadOptions): boolean {
  return (host.orm.driver as unknown as SqlDriver).joinedProps(owner, [apart(prop)], options).length > 0;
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
