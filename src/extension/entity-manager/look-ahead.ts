// Lists the cached tables that a read's populate hints will need, by a join or in a later statement. They are checked
// up front, because by a later statement the owners are hydrated, and it is too late to find that they were stale.
import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { managerStateOf } from '../../mikro-orm/manager-state.ts';
import { isInverseOne, isToOne, propertyOf, relationTargetsOf } from '../../mikro-orm/metadata.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { activeFilters } from '../../tables/context/filters.ts';
import { type DriverRead, joinSchema, servedPivot, servedTable } from './driver-read.ts';
import { lazyPropertyIn, populateJoinsOf } from './populate-joins.ts';

export interface NeededTable {
  readonly table: CachedTable;
  readonly schema: string | undefined;
  /** Whether a later statement than the read's own will read the table. */
  readonly later: boolean;
  /** Whether it is already known that memory cannot answer that statement. */
  readonly needsSql: boolean;
}

/** An entity's position in the tree of populate hints. */
interface HintLevel {
  readonly meta: EntityMetadata;
  /** The root entity of the statement that reads this one. */
  readonly top: EntityMetadata;
  readonly later: boolean;
}

const NOTHING: readonly NeededTable[] = [];

const isKeyOnly = ({ field }: PopulateHint) => field.includes(':');

function readsRows(prop: EntityProperty, hint: PopulateHint): boolean {
  const inOwner = isKeyOnly(hint) && !hint.filter && isToOne(prop) && !isInverseOne(prop);
  return !!prop.targetMeta && prop.kind !== ReferenceKind.EMBEDDED && !inOwner;
}

/** Walks a read's populate hints as MikroORM's loader will, and collects the cached tables on the way. */
class PopulateWalker {
  readonly needed: NeededTable[] = [];
  /** The entities whose relations `populate: '*'` has already expanded, so that cycles end. */
  readonly #expanded = new Set<unknown>();
  readonly #read: DriverRead;

  constructor(read: DriverRead) {
    this.#read = read;
  }

  follow(level: HintLevel, hints: readonly PopulateHint[]): void {
    for (const hint of hints) {
      const prop = propertyOf(level.meta, hint.field.split(':')[0]);
      if (prop && readsRows(prop, hint)) this.#relation(level, prop, hint);
    }
  }

  #relation(level: HintLevel, prop: EntityProperty, hint: PopulateHint): void {
    const { host, options } = this.#read;
    const joined = populateJoinsOf(host, level.meta, [{ ...hint, children: undefined }], options).length > 0;
    const below = (meta: EntityMetadata): HintLevel => (joined ? { ...level, meta } : { meta, top: meta, later: true });

    const pivot = prop.pivotEntity && host.orm.getMetadata().get(prop.pivotEntity);
    if (pivot) this.#need(servedPivot(host, pivot), below(pivot), level);
    for (const target of pivot && isKeyOnly(hint) ? [] : relationTargetsOf(prop)) {
      const children = hint.all ? this.#everyRelation(target) : (hint.children ?? []);
      const needsSql = !joined && (hint.limit != null || !!lazyPropertyIn(target, hint.all ? [hint] : children));
      this.#need(servedTable(host, target), below(target), level, needsSql);
      if (!joined) this.#filteredReferences(below(target));
      this.follow(below(target), children);
    }
  }

  #everyRelation(meta: EntityMetadata): PopulateHint[] {
    if (this.#expanded.has(meta.class)) return [];
    this.#expanded.add(meta.class);
    return meta.relations.map(({ name }) => ({ field: name, all: true, strategy: 'select-in' }));
  }

  /** Adds the filtered references of an entity. A later statement will join them, although no hint names them. */
  #filteredReferences(level: HintLevel): void {
    const { host, options } = this.#read;
    const { em, filters } = options;
    for (const meta of filters === false ? [] : level.meta.relations.filter(isToOne).flatMap(relationTargetsOf)) {
      const table = servedTable(host, meta);
      if (!table?.callers.hasFilters) continue;
      const named = filters && Object.keys(meta.filters).length > 0;
      if (named || activeFilters(em, meta, managerStateOf(em).addedFilters).length > 0)
        this.#need(table, { ...level, meta }, level);
    }
  }

  #need(table: CachedTable | undefined, { meta, top, later }: HintLevel, owner: HintLevel, needsSql = false): void {
    if (!table) return;
    const { host, options } = this.#read;
    // A separate statement uses the caller's schema. If there is none, a table in schema '*' follows its owners.
    const byJoin = top === owner.top || (meta.schema === '*' && !options.schema);
    const schema = byJoin ? joinSchema(host, owner.top, meta, options) : options.schema;
    this.needed.push({ table, schema, later, needsSql });
  }
}

export function tablesNeededBy(read: DriverRead): readonly NeededTable[] {
  const { meta, options } = read;
  if (!options.populate?.length) return NOTHING;
  const walker = new PopulateWalker(read);
  walker.follow({ meta, top: meta, later: false }, options.populate);
  return walker.needed;
}

const RELATION_NEEDS_SQL = new Bypass('populate', 'a populated relation has a lazy property or a limit', {
  remedy: 'Read that relation apart',
});
const NEWER_ROWS = new Bypass('populate', "a relation is in mode: 'rows', whose rows can be newer than their owners", {
  transient: true,
  remedy: 'Look it up with a finder',
});

/** Refuses to take owners from a snapshot if a relation of theirs would come from the database, and so be newer. */
export function bypassForNewerRelations(
  needed: readonly Pick<NeededTable, 'table' | 'needsSql'>[],
): Bypass | undefined {
  if (needed.some(({ table }) => table.rowsMode)) return NEWER_ROWS;
  return needed.some(({ needsSql }) => needsSql) ? RELATION_NEEDS_SQL : undefined;
}
