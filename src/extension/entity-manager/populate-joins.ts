// Works out which joins MikroORM would make for a read's populate hints, and which options rule out replacing them.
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
  /** Set for a `:ref` hint, which wants only the target's key. */
  readonly keyOnly: boolean;
  /**
   * False for a join that only the read's `strategy` asks for. MikroORM ignores its rows, and loads the relation later.
   */
  readonly givesRows: boolean;
  /** The target tables that serve EntityManager reads from memory. Only a polymorphic relation has several. */
  readonly tables: readonly CachedTable[];
  readonly children: readonly PopulateJoin[];
}

interface JoiningDriver {
  joinedProps(meta: EntityMetadata, populate: readonly PopulateHint[], options?: ReadOptions): PopulateHint[];
}

export const USE_SELECT_IN = "Populate it with strategy: 'select-in'";

const NO_JOINS: readonly PopulateJoin[] = [];

/** Asks the driver which of the hints it would join, at every depth. */
export function populateJoinsOf(
  host: ReadHost,
  owner: EntityMetadata,
  hints: readonly PopulateHint[] | undefined,
  options: ReadOptions,
): readonly PopulateJoin[] {
  // A virtual entity's query takes no rows from joins. Its relations are loaded afterwards, by separate queries.
  if (!hints?.length || owner.virtual) return NO_JOINS;
  const driver = host.orm.driver as unknown as JoiningDriver;
  const mapped = options.strategy ? driver.joinedProps(owner, hints) : hints;
  return flatMap(driver.joinedProps(owner, hints, options), (hint) => {
    const [name, ref] = hint.field.split(':');
    const prop = propertyOf(owner, name);
    if (!prop?.targetMeta) return [];
    // A `:ref` to a key in the owner's own row needs no join. But beside a full hint for the same relation it can
    // change what that join returns, so there it is kept.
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

/** Lists these joins and all joins below them. */
export const flattenJoins = (joins: readonly PopulateJoin[]): PopulateJoin[] =>
  flatMap(joins, (join) => [join, ...flattenJoins(join.children)]);

/** The bypass for a join that must stay in SQL. `why` completes the sentence. */
export const keptJoinBypass = (owner: EntityMetadata, prop: EntityProperty, why: string) =>
  new Bypass('populate', `the join of ${owner.className}.${prop.name} stays, as ${why}`, { remedy: USE_SELECT_IN });

/**
 * Whether `populateWhere` or a filter names a relation that no hint joins. If the query has any join, MikroORM adds one
 * for that relation too, and it can remove owners.
 */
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

/** MikroORM validates these options while it builds the query, so a wrong name must go there to raise its error. */
function bypassForUnknownName(meta: EntityMetadata, options: ReadOptions): Bypass | undefined {
  const name = unknownName(meta, [options.populateOrderBy, options.populateWhere]);
  if (!name) return undefined;
  const remedy = `Name only properties of ${meta.className} there`;
  return new Bypass('option', `'populateOrderBy' or 'populateWhere' names '${name}'`, { remedy });
}

export const populatesCollection = (joins: readonly PopulateJoin[]) =>
  flattenJoins(joins).some(({ prop }) => isToMany(prop));

/** Whether the statement joins a collection, be it for a hint, a condition, an order or a filter. */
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
 * If an entity appears twice in a read, hydration adds it to its owner's collection even where a filter or
 * `populateWhere` left it out. Whether it stays depends on the order of the joined rows, which only SQL knows.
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

/** Returns the reason, if any, why the read's options rule out replacing any of its joins. */
export function bypassForJoinOptions(read: DriverRead, joins: readonly PopulateJoin[]): Bypass | undefined {
  const { host, meta, options } = read;
  const pages = meta.compositePK && (options.limit != null || options.offset != null);
  if (pages && host.database.dialect.syntax === 'mysql' && populatesCollection(joins)) return COMPOSITE_PAGE;
  const filtered = joins.some(({ hint }) => hint.filter) || Object.keys(options.populateFilter ?? {}).length > 0;
  if (filtered && !filtersRelationsUniformly(host.orm)) return RELATION_FILTERS_UNSUPPORTED;
  return bypassForUnknownName(meta, options) ?? (joins.length > 0 ? bypassForRegainedRows(read, joins) : undefined);
}

/** A join for a many-to-many's keys, or for a required reference's filter, stays anyway, and selects only keys. */
const sparesNothing = ({ keyOnly, prop, hint }: PopulateJoin) =>
  keyOnly && (prop.kind === ReferenceKind.MANY_TO_MANY || (!!hint.filter && isToOne(prop) && !prop.nullable));

/** Whether memory might replace one of these joins, or the columns that it selects. */
export function joinsCachedTable(joins: readonly PopulateJoin[]): boolean {
  return joins.some((join) => (join.tables.length > 0 && !sparesNothing(join)) || joinsCachedTable(join.children));
}

/** A hint that populates the relation without a join. */
export const selectInHint = ({ name }: EntityProperty): PopulateHint => ({
  field: name,
  strategy: LoadStrategy.SELECT_IN,
});

/** Detects MikroORM 6.4, where a read's `strategy` overrides its hints and would bring a dropped join back. */
export function strategyOverridesHints(host: ReadHost, { owner, prop }: PopulateJoin, options: ReadOptions): boolean {
  return (host.orm.driver as unknown as JoiningDriver).joinedProps(owner, [selectInHint(prop)], options).length > 0;
}

/** Names a lazy property that these hints make the driver select, if any. Rows in memory have no lazy properties. */
export function lazyPropertyIn(meta: EntityMetadata, hints: readonly PopulateHint[] | undefined): string | undefined {
  if (!hints?.length) return undefined;
  const asksFor = (prop: EntityProperty, { field, all }: PopulateHint) =>
    all ||
    field.split(':')[0] === prop.name ||
    (!!prop.embedded && propertyOf(meta, field)?.kind === ReferenceKind.EMBEDDED);
  return meta.props.find((prop) => prop.lazy && hints.some((hint) => asksFor(prop, hint)))?.name;
}
