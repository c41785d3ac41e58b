import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { Bypass, throwIfBypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { andThen } from '../../base/maybe-async.ts';
import { joinMatchesFind, joinsPivotInItsSchema, keepsJoinedReferences } from '../../mikro-orm/compat.ts';
import { joinsByOwnColumns, pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isInverseOne, isToOne } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { isPlainColumn, isShadowProperty } from '../../tables/comparable-properties.ts';
import { KeySpec } from '../../tables/key-spec.ts';
import { compilePredicate } from '../../tables/query/compile-predicate.ts';
import { retryWhilePending } from '../../tables/query/pending-step.ts';
import type { IndexSpec } from '../../tables/snapshot/lookup-keys.ts';
import type { MemoryAccess } from './application-call.ts';
import type { DriverRead } from './driver-read.ts';
import { countHit, joinSchema, servedPivot, servedTable } from './driver-read.ts';
import { openReaders } from './open-readers.ts';
import { keptJoinBypass, USE_SELECT_IN } from './populate-joins.ts';
import { requireUniqueKeys } from './repeated-keys.ts';
import { requireMemoryAccess } from './snapshot-reader.ts';
import { JoinedAlias, TableAlias } from './table-alias.ts';

const MORE_THAN_A_KEY = 'it is more than a foreign key';

export const uncachedJoinBypass = ({ name }: EntityProperty) =>
  new Bypass('populate', `'${name}' joins a table that is not cached`, { remedy: USE_SELECT_IN });

const ownerKeys = new WeakMap<EntityProperty, IndexSpec>();

/** The columns on the parent's side of the join for `prop`. */
function joinColumnsOf({ meta, table }: TableAlias, prop: EntityProperty, { host }: DriverRead): IndexSpec {
  const names = isToOne(prop) ? [prop.name] : meta.primaryKeys;
  if (table) return table.keys.forColumns(names);
  if (!ownerKeys.has(prop)) ownerKeys.set(prop, new KeySpec(meta, host.orm.driver.getPlatform(), { by: names }));
  return ownerKeys.get(prop) as IndexSpec;
}

/** The target's property that refers back to a collection's owner, if it is a plain foreign key. */
function backReferenceOf(prop: EntityProperty, target: EntityMetadata): EntityProperty | undefined {
  const back = target.properties[prop.mappedBy];
  return back && isPlainColumn(back, target) && !back.targetKey && joinsByOwnColumns(back) ? back : undefined;
}

const compileJoinConditions = (joins: readonly JoinedAlias[]) =>
  retryWhilePending(() => joins.map(({ reader, on }) => compilePredicate(reader, on)));

/**
 * The table aliases of one query, joined as MikroORM would join them. Parsing the read adds the joins, and `open` then
 * gives each alias its rows. A join that memory cannot make throws a `Bypass`.
 */
export class JoinTree {
  readonly read: DriverRead;
  readonly root: TableAlias;
  readonly joined: JoinedAlias[] = [];
  /** The joins that the read's condition adds. The driver applies their entities' filters to them. */
  readonly conditionJoins: JoinedAlias[] = [];
  /**
   * The joins for a condition on a collection's key. The driver filters these only for some spellings of the condition.
   */
  readonly keyConditionJoins: JoinedAlias[] = [];
  /** Whether a collection is joined, so that SQL would return several rows for one owner. */
  repeatsOwners = false;
  /** Whether the condition has a custom type's value that may change if MikroORM converts it twice. */
  hasConvertedValue = false;
  readonly #access = new Map<TableAlias, MemoryAccess>();
  /** Checks that can run only once all joins are known. */
  readonly #checks: (() => Bypass | undefined)[] = [];

  /** `table` is undefined if the root's rows come from SQL. */
  constructor(read: DriverRead, meta: EntityMetadata, table: CachedTable | undefined) {
    this.read = read;
    this.root = new TableAlias(meta, table);
    if (table) this.#access.set(this.root, requireMemoryAccess(table, read.options));
  }

  /** Adds a new alias for a reference or a one-to-many. For a many-to-many, the alias is that of the pivot table. */
  join(parent: TableAlias, prop: EntityProperty): JoinedAlias {
    const { host } = this.read;
    const target = prop.targetMeta as EntityMetadata;
    throwIfBypass(host.unknownOptions.bypassForProperty(parent.meta, prop));
    if (prop.polymorphic || Reflect.ownKeys(prop.where ?? {}).length > 0 || isInverseOne(prop)) {
      throw keptJoinBypass(parent.meta, prop, MORE_THAN_A_KEY);
    }
    if (prop.kind === ReferenceKind.MANY_TO_MANY) {
      const sides = pivotSidesOf(host.orm, prop);
      if (!sides) throw keptJoinBypass(parent.meta, prop, MORE_THAN_A_KEY);
      if (!joinsPivotInItsSchema(host.orm, sides.pivot, prop))
        throw keptJoinBypass(parent.meta, prop, 'it spans schemas');
      return this.#add(parent, prop, servedPivot(host, sides.pivot), [sides.owner.name]);
    }
    const plain = isToOne(prop) ? isPlainColumn(prop, parent.meta) : backReferenceOf(prop, target);
    if (!plain) throw keptJoinBypass(parent.meta, prop, MORE_THAN_A_KEY);
    if (!joinMatchesFind(host.orm, target))
      throw keptJoinBypass(parent.meta, prop, 'a join gives other rows than a query');
    const key = prop.targetKey ? [prop.targetKey] : target.primaryKeys;
    return this.#add(parent, prop, servedTable(host, target), isToOne(prop) ? key : [prop.mappedBy]);
  }

  /** Returns the alias that populate hints, conditions and orders share for this relation, adding it on first use. */
  sharedJoin(parent: TableAlias, prop: EntityProperty): JoinedAlias {
    const joined = parent.children.get(prop) ?? this.join(parent, prop);
    parent.children.set(prop, joined);
    return joined;
  }

  /** Joins a many-to-many's target to its pivot table. */
  joinPivotTarget(pivot: JoinedAlias): JoinedAlias {
    return this.sharedJoin(pivot, pivotSidesOf(this.read.host.orm, pivot.prop)?.target as EntityProperty);
  }

  /** Like `sharedJoin`, for a reference that a condition or an order goes through. */
  followReference(parent: TableAlias, prop: EntityProperty): JoinedAlias {
    const { host, options } = this.read;
    const hints = parent === this.root ? options.populate : (parent as JoinedAlias).populated?.join.hint.children;
    const byKey = hints?.some(({ field, filter }) => !filter && field === `${prop.name}:ref`);
    if (byKey && !keepsJoinedReferences(host.orm, parent.meta, prop))
      throw keptJoinBypass(parent.meta, prop, 'it is joined twice');
    return this.sharedJoin(parent, prop);
  }

  /** Notes that a condition or an order names a column. `open` refuses if SQL could take it from another alias. */
  noteComparison(source: TableAlias, prop: EntityProperty): void {
    const refusal = () => new Bypass('condition', `'${prop.name}' is compared beside a join that has its columns`);
    const hasColumn = (other: TableAlias) =>
      other !== source && other.meta.props.some(({ fieldNames }) => fieldNames?.includes(prop.fieldNames[0]));
    // MikroORM reads a composite foreign key from its target if that is joined, and writes no alias before the column
    // of a property with `persist: false`.
    if (prop.fieldNames.length > 1) this.#checks.push(() => (source.children.has(prop) ? refusal() : undefined));
    if (isShadowProperty(prop))
      this.#checks.push(() => ([this.root, ...this.joined].some(hasColumn) ? refusal() : undefined));
  }

  /** Gives each alias its reader. Returns a promise only if a table must first be checked, loaded or indexed. */
  open(): MaybeAsync<unknown> {
    for (const check of this.#checks) throwIfBypass(check());
    const sources = [...this.#access];
    const wanted = sources.map(([source, access]) => ({ access, schema: this.#schemaOf(source) }));
    return andThen(openReaders(this.read, wanted, this.root.table), (readers) => {
      for (const [i, [source]] of sources.entries()) source.reader = readers[i];
      // Build the indexes over several turns now. On a large table, building one during the join would block the loop.
      const building = this.joined.map(({ reader, to }) => reader.whole?.indexInTurns(to));
      const built = building.some((index) => index instanceof Promise) ? Promise.all(building) : undefined;
      return andThen(built, () => requireUniqueKeys(this.root, this.joined));
    });
  }

  /** Throws a `Bypass` if memory could not join the rows that SQL will return. Call it before sending the statement. */
  requireJoinable(): MaybeAsync<unknown> {
    const loose = this.joined.find(({ reader, to }) => !reader.canIndex(to));
    if (loose) throw keptJoinBypass(loose.parent.meta, loose.prop, 'only the database can compare its key');
    return compileJoinConditions(this.joined);
  }

  /** Compiles the conditions of joins that supply no rows, since the database may reject a value even in those. */
  checkUnpopulatedJoins(): MaybeAsync<unknown> {
    const unread = this.joined.filter(
      ({ conditions, populated, table }) => conditions.length > 0 && !populated && !table.rowsMode,
    );
    return unread.length > 0 ? compileJoinConditions(unread) : undefined;
  }

  /** Counts a hit for each table. Call it once the read has been answered. */
  countHits(): void {
    for (const { table } of this.#access.values()) countHit(this.read, table);
  }

  #schemaOf(source: TableAlias): string | undefined {
    const { host, meta, options } = this.read;
    return source === this.root ? options.schema : joinSchema(host, meta, source.meta, options);
  }

  #add(
    parent: TableAlias,
    prop: EntityProperty,
    table: CachedTable | undefined,
    names: readonly string[],
  ): JoinedAlias {
    if (!table) throw uncachedJoinBypass(prop);
    const access = requireMemoryAccess(table, this.read.options);
    if (table.rowsMode && !isToOne(prop)) throw keptJoinBypass(parent.meta, prop, "mode: 'rows' serves no collections");
    const kind = prop.nullable ? 'optional' : 'required';
    const [from, to] = [joinColumnsOf(parent, prop, this.read), table.keys.forColumns(names)];
    const joined = new JoinedAlias(table.meta, table, {
      parent,
      prop,
      from,
      to,
      reference: isToOne(prop) ? kind : undefined,
    });
    this.joined.push(joined);
    this.#access.set(joined, access);
    return joined;
  }
}
