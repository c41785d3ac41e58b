import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { Bypass, refuseIf } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { andThen } from '../../base/maybe-async.ts';
import { joinsAsItFinds, joinsPivotInItsSchema, keepsJoinedReferences } from '../../mikro-orm/compat.ts';
import { joinsByOwnColumns, pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isInverseOne, isToOne } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { KeySpec } from '../../tables/key-spec.ts';
import { isPlainColumn, isShadow } from '../../tables/properties.ts';
import { compile } from '../../tables/query/condition.ts';
import { settle } from '../../tables/query/pending.ts';
import type { IndexSpec } from '../../tables/snapshot/key.ts';
import { keptJoin, POPULATE_APART } from './joins.ts';
import { openReaders } from './open.ts';
import type { Read } from './read.ts';
import { countHit, joinSchema, pivotTable, servedTable } from './read.ts';
import { admit } from './reader.ts';
import { refuseRepeatedKeys } from './repeated-keys.ts';
import { Joined, Source } from './source.ts';
import type { Admitted } from './whole-read.ts';

const MORE_THAN_A_KEY = 'it is more than a foreign key';

export const uncachedJoin = ({ name }: EntityProperty) =>
  new Bypass('populate', `'${name}' joins a table that is not cached`, { remedy: POPULATE_APART });

const ownerKeys = new WeakMap<EntityProperty, IndexSpec>();

/** The columns of `source` that a join by `prop` starts from. */
function startOf({ meta, table }: Source, prop: EntityProperty, { host }: Read): IndexSpec {
  const names = isToOne(prop) ? [prop.name] : meta.primaryKeys;
  if (table) return table.keys.forColumns(names);
  if (!ownerKeys.has(prop)) ownerKeys.set(prop, new KeySpec(meta, host.orm.driver.getPlatform(), { by: names }));
  return ownerKeys.get(prop) as IndexSpec;
}

/** The property of the target that points back at the owner of a collection, if it is a plain foreign key. */
function backOf(prop: EntityProperty, target: EntityMetadata): EntityProperty | undefined {
  const back = target.properties[prop.mappedBy];
  return back && isPlainColumn(back, target) && !back.targetKey && joinsByOwnColumns(back) ? back : undefined;
}

const tryConditions = (joins: readonly Joined[]) => settle(() => joins.map(({ reader, on }) => compile(reader, on)));

/** The tables of one query, joined as MikroORM would join them. Throws a `Bypass` at a join that memory cannot make. */
export class JoinTree {
  readonly read: Read;
  readonly root: Source;
  readonly joined: Joined[] = [];
  /** The joins that a condition adds, to which the driver applies their entities' filters. */
  readonly filtered: Joined[] = [];
  /** The same, where it does so for some spellings of the condition alone. */
  readonly unfiltered: Joined[] = [];
  /** A collection is joined, so that SQL has several rows for an owner. */
  multiplies = false;
  /** The condition has a value that a second conversion by its custom type may change. */
  converts = false;
  readonly #admitted = new Map<Source, Admitted>();
  /** Made once all joins are known. Each gives a reason for SQL, or none. */
  readonly #checks: (() => Bypass | undefined)[] = [];

  /** Without `table`, the root's rows come from SQL. */
  constructor(read: Read, meta: EntityMetadata, table: CachedTable | undefined) {
    this.read = read;
    this.root = new Source(meta, table);
    if (table) this.#admitted.set(this.root, admit(table, read.options));
  }

  /** A new alias for a reference or a one-to-many; for a many-to-many, that of its pivot. */
  join(parent: Source, prop: EntityProperty): Joined {
    const { host } = this.read;
    const target = prop.targetMeta as EntityMetadata;
    refuseIf(host.unknownOptions.inProperty(parent.meta, prop));
    if (prop.polymorphic || Reflect.ownKeys(prop.where ?? {}).length > 0 || isInverseOne(prop)) {
      throw keptJoin(parent.meta, prop, MORE_THAN_A_KEY);
    }
    if (prop.kind === ReferenceKind.MANY_TO_MANY) {
      const sides = pivotSidesOf(host.orm, prop);
      if (!sides) throw keptJoin(parent.meta, prop, MORE_THAN_A_KEY);
      if (!joinsPivotInItsSchema(host.orm, sides.pivot, prop)) throw keptJoin(parent.meta, prop, 'it spans schemas');
      return this.#add(parent, prop, pivotTable(host, sides.pivot), [sides.owner.name]);
    }
    const plain = isToOne(prop) ? isPlainColumn(prop, parent.meta) : backOf(prop, target);
    if (!plain) throw keptJoin(parent.meta, prop, MORE_THAN_A_KEY);
    if (!joinsAsItFinds(host.orm, target)) throw keptJoin(parent.meta, prop, 'a join gives other rows than a query');
    const key = prop.targetKey ? [prop.targetKey] : target.primaryKeys;
    return this.#add(parent, prop, servedTable(host, target), isToOne(prop) ? key : [prop.mappedBy]);
  }

  /** The alias that hints, conditions and orders share. */
  share(parent: Source, prop: EntityProperty): Joined {
    const joined = parent.children.get(prop) ?? this.join(parent, prop);
    parent.children.set(prop, joined);
    return joined;
  }

  /** From a many-to-many's pivot, on to its target. */
  joinBeyond(pivot: Joined): Joined {
    return this.share(pivot, pivotSidesOf(this.read.host.orm, pivot.prop)?.target as EntityProperty);
  }

  /** As `share`, for a reference that a condition or an order goes through. */
  follows(parent: Source, prop: EntityProperty): Joined {
    const { host, options } = this.read;
    const hints = parent === this.root ? options.populate : (parent as Joined).populated?.join.hint.children;
    const byKey = hints?.some(({ field, filter }) => !filter && field === `${prop.name}:ref`);
    if (byKey && !keepsJoinedReferences(host.orm, parent.meta, prop))
      throw keptJoin(parent.meta, prop, 'it is joined twice');
    return this.share(parent, prop);
  }

  /** Notes that a condition or an order names a column, which SQL may then take from another alias. */
  compares(source: Source, prop: EntityProperty): void {
    const refusal = () => new Bypass('condition', `'${prop.name}' is compared beside a join that has its columns`);
    const hasColumn = (other: Source) =>
      other !== source && other.meta.props.some(({ fieldNames }) => fieldNames?.includes(prop.fieldNames[0]));
    // A composite foreign key is read from its target where that is joined, and an unpersisted one has no alias.
    if (prop.fieldNames.length > 1) this.#checks.push(() => (source.children.has(prop) ? refusal() : undefined));
    if (isShadow(prop)) this.#checks.push(() => ([this.root, ...this.joined].some(hasColumn) ? refusal() : undefined));
  }

  /** Gives each table its reader. A promise only if one must be checked or loaded first. */
  open(): MaybeAsync<unknown> {
    for (const check of this.#checks) refuseIf(check());
    const sources = [...this.#admitted];
    const wanted = sources.map(([source, admitted]) => ({ admitted, schema: this.#schemaOf(source) }));
    return andThen(openReaders(this.read, wanted, this.root.table), (readers) => {
      for (const [i, [source]] of sources.entries()) source.reader = readers[i];
      // On a large table, the join itself would block the event loop to build its index.
      const building = this.joined.map(({ reader, to }) => reader.whole?.indexSoon(to));
      const built = building.some((index) => index instanceof Promise) ? Promise.all(building) : undefined;
      return andThen(built, () => refuseRepeatedKeys(this.root, this.joined));
    });
  }

  /** Throws a `Bypass` now, before any statement is sent, if the rows that one gives could not be joined here. */
  rehearse(): MaybeAsync<unknown> {
    const loose = this.joined.find(({ reader, to }) => !reader.canIndex(to));
    if (loose) throw keptJoin(loose.parent.meta, loose.prop, 'only the database can compare its key');
    return tryConditions(this.joined);
  }

  /** The database may refuse a value in a join's condition, even where no row is taken from that join. */
  tryUnpopulated(): MaybeAsync<unknown> {
    const unread = this.joined.filter(
      ({ conditions, populated, table }) => conditions.length > 0 && !populated && !table.byRows,
    );
    return unread.length > 0 ? tryConditions(unread) : undefined;
  }

  /** The read was answered. */
  countHits(): void {
    for (const { table } of this.#admitted.values()) countHit(this.read, table);
  }

  #schemaOf(source: Source): string | undefined {
    const { host, meta, options } = this.read;
    return source === this.root ? options.schema : joinSchema(host, meta, source.meta, options);
  }

  #add(parent: Source, prop: EntityProperty, table: CachedTable | undefined, names: readonly string[]): Joined {
    if (!table) throw uncachedJoin(prop);
    const admitted = admit(table, this.read.options);
    if (table.byRows && !isToOne(prop)) throw keptJoin(parent.meta, prop, "mode: 'rows' serves no collections");
    const kind = prop.nullable ? 'optional' : 'required';
    const [from, to] = [startOf(parent, prop, this.read), table.keys.forColumns(names)];
    const joined = new Joined(table.meta, table, {
      parent,
      prop,
      from,
      to,
      reference: isToOne(prop) ? kind : undefined,
    });
    this.joined.push(joined);
    this.#admitted.set(joined, admitted);
    return joined;
  }
}
