import { type EntityMetadata, type EntityProperty, LoadStrategy, ReferenceKind } from '@mikro-orm/core';
import { Bypass, RELATION_FILTERS_UNSUPPORTED } from '../../base/bypass.ts';
import { flatMap } from '../../base/lists.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { filtersRelationsUniformly } from '../../mikro-orm/compat.ts';
import {
  forEachJoin,
  isInverseOne,
  isToMany,
  isToOne,
  propertyOf,
  relationTargetsOf,
} from '../../mikro-orm/metadata.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { COMPOSITE_SEPARATOR } from '../../tables/comparable-properties.ts';
import type { DriverRead, ReadHost } from './driver-read.ts';
import { servedTables } from './driver-read.ts';
import type { ReadOptions } from './read-options.ts';

/** A join that MikroORM would make for a populate hint. */
export interface PopulateJoin {
  readonly hint: PopulateHint;
  readonly owner: EntityMetadata;
  readonly prop: EntityProperty;
  /** Only the target's key is wanted. */
  readonly keyOnly: boolean;
  /** MikroORM takes no row from a join that only the read's `strategy` asks for. It loads that relation afterwards. */
  readonly givesRows: boolean;
  /** The targets that are cached for the EntityManager. Only a polymorphic relation has several. */
  readonly tables: readonly CachedTable[];
  readonly children: readonly PopulateJoin[];
}

interface JoiningDriver {
  joinedProps(meta: EntityMetadata, populate: readonly PopulateHint[], options?: ReadOptions): PopulateHint[];
}

export const USE_SELECT_IN = "Populate it with strategy: 'select-in'";

const NO_JOINS: readonly PopulateJoin[] = [];

export function populateJoinsOf(
  host: ReadHost,
  owner: EntityMetadata,
  hints: readonly PopulateHint[] | undefined,
  options: ReadOptions,
): readonly PopulateJoin[] {
  // A virtual entity's query takes no row from a join. Its relations are loaded afterwards, by queries of their own.
  if (!hints?.length || owner.virtual) return NO_JOINS;
  const driver = host.orm.driver as unknown as JoiningDriver;
  const mapped = options.strategy ? driver.joinedProps(owner, hints) : hints;
  return flatMap(driver.joinedProps(owner, hints, options), (hint) => {
    const [name, ref] = hint.field.split(':');
    const prop = propertyOf(owner, name);
    if (!prop?.targetMeta) return [];
    // The owner's row holds such a key already. Beside a full hint, it can change what that one's join gives.
    const alone = ref && !hints.some(({ field }) => field === name);
    if (alone && !hint.filter && isToOne(prop) && !isInverseOne(prop)) return [];
    const children = populateJoinsOf(host, prop.targetMeta, hint.children, options);
    return [
      {
        hint,
        owner,
        prop,
        keyOnly: !!ref,
        givesRows: mapped.includes(hint),
        tables: servedTables(host, relationTargetsOf(prop)),
        children,
      },
    ];
  });
}

/** These joins, and all below them. */
export const flattenJoins = (joins: readonly PopulateJoin[]): PopulateJoin[] =>
  flatMap(joins, (join) => [join, ...flattenJoins(join.children)]);

export const keptJoinBypass = (owner: EntityMetadata, prop: EntityProperty, why: string) =>
  new Bypass('populate', `the join of ${owner.className}.${prop.name} stays, as ${why}`, { remedy: USE_SELECT_IN });

/** Beside any other join, MikroORM makes one for `populateWhere` or a filter, and it can remove owners. */
export function hasAddedJoins({ meta, options }: DriverRead, joins: readonly PopulateJoin[]): boolean {
  let added = Object.keys(options.populateFilter ?? {}).some((name) => !joins.some(({ prop }) => prop.name === name));
  forEachJoin(meta, options.populateWhere, (prop) => {
    added ||= !flattenJoins(joins).some((join) => join.prop === prop);
  });
  return added;
}

function unknownName(meta: EntityMetadata, node: unknown): string | undefined {
  if (Array.isArray(node)) return node.map((item) => unknownName(meta, item)).find(Boolean);
  for (const [name, value] of Object.entries(isPlainObject(node) ? node : {})) {
    const isKnown = name.split(COMPOSITE_SEPARATOR).every((part) => propertyOf(meta, part));
    const unknown = name[0] === '$' ? unknownName(meta, value) : !isKnown && name;
    if (unknown) return unknown;
  }
  return undefined;
}

/** MikroORM checks these options as it builds the query, so only that can reject them as it would. */
function bypassForUnknownName(meta: EntityMetadata, options: ReadOptions): Bypass | undefined {
  const name = unknownName(meta, [options.populateOrderBy, options.populateWhere]);
  if (!name) return undefined;
  const remedy = `Name only properties of ${meta.className} there`;
  return new Bypass('option', `'populateOrderBy' or 'populateWhere' names '${name}'`, { remedy });
}

export const populatesCollection = (joins: readonly PopulateJoin[]) =>
  flattenJoins(joins).some(({ prop }) => isToMany(prop));

/** Whether the statement joins a collection, for whatever reason. */
export function joinsCollection({ meta, where, options }: DriverRead, joins: readonly PopulateJoin[]): boolean {
  let collects = populatesCollection(joins);
  forEachJoin(meta, [where, options.orderBy, options.populateWhere, options.populateFilter], (prop) => {
    collects ||= isToMany(prop);
  });
  return collects;
}

const COMPOSITE_PAGE = new Bypass('populate', 'this database may refuse a page of composite keys across a join', {
  remedy: USE_SELECT_IN,
});

/**
 * Hydration adds a row to its owner's collection, even one that the relation's own filter or `populateWhere` has left
 * out. Whether it stays there depends on the order of all the joined rows, which only the database knows.
 */
function bypassForRegainedRows({ meta, options }: DriverRead, joins: readonly PopulateJoin[]): Bypass | undefined {
  const all = flattenJoins(joins).filter(({ keyOnly }) => !keyOnly);
  const rootOf = ({ prop }: PopulateJoin) => prop.targetMeta?.root.class;
  const comesTwice = (join: PopulateJoin) =>
    rootOf(join) === meta.root.class || all.some((other) => other !== join && rootOf(other) === rootOf(join));
  const isNarrowed = ({ prop }: PopulateJoin) => {
    let narrowed = !!prop.where || all.some((join) => join.prop.filters !== undefined);
    forEachJoin(meta, options.populateWhere, (named) => {
      narrowed ||= named === prop;
    });
    return narrowed;
  };
  const join = all.find((one) => isToMany(one.prop) && comesTwice(one) && isNarrowed(one));
  return join && keptJoinBypass(join.owner, join.prop, 'the read can have rows that its filter leaves out');
}

/** Why this read must make its joins, whatever they are. */
export function bypassForJoinOptions(read: DriverRead, joins: readonly PopulateJoin[]): Bypass | undefined {
  const { host, meta, options } = read;
  const pages = meta.compositePK && (options.limit != null || options.offset != null);
  if (pages && host.database.dialect.syntax === 'mysql' && populatesCollection(joins)) return COMPOSITE_PAGE;
  const filtered = joins.some(({ hint }) => hint.filter) || Object.keys(options.populateFilter ?? {}).length > 0;
  if (filtered && !filtersRelationsUniformly(host.orm)) return RELATION_FILTERS_UNSUPPORTED;
  return bypassForUnknownName(meta, options) ?? (joins.length > 0 ? bypassForRegainedRows(read, joins) : undefined);
}

export function joinsCachedTable(joins: readonly PopulateJoin[]): boolean {
  return joins.some(({ tables, children }) => tables.length > 0 || joinsCachedTable(children));
}

/** The hint for a relation that is not joined. */
export const selectInHint = ({ name }: EntityProperty): PopulateHint => ({
  field: name,
  strategy: LoadStrategy.SELECT_IN,
});

/** In version 6.4, a read's `strategy` overrules its hints, and so would bring a dropped join back. */
export function strategyOverridesHints(host: ReadHost, { owner, prop }: PopulateJoin, options: ReadOptions): boolean {
  return (host.orm.driver as unknown as JoiningDriver).joinedProps(owner, [selectInHint(prop)], options).length > 0;
}

/** A lazy property that these hints make the driver select. Rows in memory hold none. */
export function lazyPropertyIn(meta: EntityMetadata, hints: readonly PopulateHint[] | undefined): string | undefined {
  if (!hints?.length) return undefined;
  const asksFor = (prop: EntityProperty, { field, all }: PopulateHint) =>
    all ||
    field.split(':')[0] === prop.name ||
    (!!prop.embedded && propertyOf(meta, field)?.kind === ReferenceKind.EMBEDDED);
  return meta.props.find((prop) => prop.lazy && hints.some((hint) => asksFor(prop, hint)))?.name;
}
