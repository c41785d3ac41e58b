import { type EntityMetadata, QueryFlag, ReferenceKind } from '@mikro-orm/core';
import { Bypass, bypassOrRethrow, throwIfBypass } from '../../base/bypass.ts';
import { toList } from '../../base/lists.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { collectionOrder, keepsJoinedReferences } from '../../mikro-orm/compat.ts';
import { pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isToMany, isToOne, namesProperty, propertyOf } from '../../mikro-orm/metadata.ts';
import { type DriverRead, hydratingManager } from './driver-read.ts';
import { addJoinFilter } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { fillFromPivotKeys, keyOnlyJoin } from './key-only-joins.ts';
import { MentionedNames } from './mentioned-names.ts';
import { addPopulateJoin, joinSortsOwners, markPopulated } from './populate.ts';
import {
  bypassForJoinOptions,
  flattenJoins,
  hasAddedJoins,
  joinsCollection,
  keptJoinBypass,
  type PopulateJoin,
} from './populate-joins.ts';
import { choiceBelow, type FieldChoice, selectsForeignKey } from './projection.ts';
import { bypassForOwnerOptions } from './read-options.ts';
import { REPEATED_KEY } from './repeated-keys.ts';
import { requireMemoryAccess } from './snapshot-reader.ts';
import { stitchJoin } from './stitch.ts';
import type { JoinedAlias } from './table-alias.ts';

/**
 * What happens to a populate join in the statement that is sent:
 * - `dropped`: it is removed, and memory supplies its rows.
 * - `silent`: it stays, to choose or sort the owners, but selects no columns.
 * - `pivot`: only the many-to-many's pivot table is joined, and memory supplies the targets.
 * - `keys`: it stays and chooses the rows, but selects only their keys. Memory supplies the other columns.
 */
type JoinFate = 'dropped' | 'silent' | 'pivot' | 'keys';

/** How memory replaces one join, fully or in part. */
export interface JoinSubstitute {
  readonly fate: JoinFate;
  /** The join's columns that the statement still selects. */
  readonly columns?: readonly string[];
  /** Fills memory's data into the owners' rows, or for the fate `keys` into the rows that the join returned. */
  fill(rows: readonly RowData[]): Promise<void>;
}

/** The read's options as they apply at one level of the populate tree. */
interface JoinContext {
  readonly siblings: readonly PopulateJoin[];
  readonly choice: FieldChoice;
  /** The owner's part of `populateFilter`. */
  readonly filter: unknown;
  /** The names in `$and`, `$or` and the like of the filters so far. These can refer to a join outside its own entry. */
  readonly elsewhere: MentionedNames;
}

/** Whether the join can remove its owner from the result, by being a filtered inner join or having a strict filter. */
const removesOwner = (joined: JoinedAlias): boolean =>
  joined.strict ||
  (joined.isInner && (joined.conditions.length > 0 || [...joined.children.values()].some(removesOwner)));

const isEmptyOrder = (order: unknown) =>
  toList(order).every((item) => isPlainObject(item) && Reflect.ownKeys(item).length === 0);

/**
 * For a read whose own rows (the owners) come from SQL, decides how far memory can replace each join to a cached table.
 * `owner-query.ts` rewrites the statement accordingly.
 */
export class JoinSubstitutes {
  /**
   * Keyed by the topmost join that each replaces. A substitute covers the joins below too, unless its fate is `keys`.
   */
  readonly byJoin = new Map<PopulateJoin, JoinSubstitute>();
  /** The joins to cached tables that must stay unchanged, each with the reason. */
  readonly refused = new Map<PopulateJoin, Bypass>();
  readonly #fates = new Map<PopulateJoin, JoinFate>();
  readonly #read: DriverRead;
  readonly #joins: readonly PopulateJoin[];
  readonly #refusal: Bypass | undefined;
  /** The names that choose or sort the owners. */
  readonly #used: MentionedNames;
  /** The names in `populateWhere`, which narrow the joined rows. */
  readonly #narrowed: MentionedNames;
  /**
   * Whether MikroORM adds joins for filters or `populateWhere`. It does so only beside a hint's join, so one must stay.
   */
  readonly #addsJoins: boolean;

  constructor(read: DriverRead, joins: readonly PopulateJoin[]) {
    const { where, options } = read;
    this.#read = read;
    this.#joins = joins;
    this.#refusal = bypassForOwnerOptions(options) ?? bypassForJoinOptions(read, joins);
    this.#used = new MentionedNames(where, options.orderBy, options.populateOrderBy);
    this.#narrowed = new MentionedNames(options.populateWhere);
    this.#addsJoins = hasAddedJoins(read, joins);
  }

  fateOf(join: PopulateJoin): JoinFate | undefined {
    return this.#fates.get(join);
  }

  decide(): Promise<unknown> {
    const { options } = this.#read;
    return this.#decideAll(this.#joins, options, options.populateFilter, []);
  }

  /**
   * Decides for one level of joins. `groups` holds the `$and`, `$or` and the like from the filters of the levels above.
   */
  #decideAll(
    siblings: readonly PopulateJoin[],
    choice: FieldChoice,
    filter: unknown,
    groups: readonly unknown[],
  ): Promise<unknown> {
    const entries = isPlainObject(filter) ? filter : {};
    const all = [
      ...groups,
      ...Object.entries(entries)
        .filter(([name]) => name[0] === '$')
        .map(([, value]) => value),
    ];
    const context = { siblings, choice, filter, elsewhere: new MentionedNames(all) };
    return Promise.all(
      siblings.map(async (join) => {
        const substitute =
          join.tables.length > 0 ? await this.#substitute(join, context).catch(bypassOrRethrow) : undefined;
        if (substitute instanceof Bypass) this.refused.set(join, substitute);
        else if (substitute) this.byJoin.set(join, substitute);
        const covered = substitute && !(substitute instanceof Bypass) && substitute.fate !== 'keys';
        if (covered || join.children.length === 0) return;
        const below = this.#refusal ? {} : choiceBelow(choice, join.prop);
        await this.#decideAll(join.children, below, entries[join.prop.name], all);
      }),
    );
  }

  /** Lets memory choose the join's rows if it can, and otherwise only supply their values. May throw a `Bypass`. */
  async #substitute(join: PopulateJoin, context: JoinContext): Promise<JoinSubstitute> {
    const { owner, prop, tables } = join;
    const { options, host } = this.#read;
    requireMemoryAccess(tables[0], options);
    throwIfBypass(this.#refusal ?? host.unknownOptions.bypassForProperty(owner, prop));
    const hasRawReference =
      this.#used.hasRawReference ||
      this.#narrowed.hasRawReference ||
      new MentionedNames(options.populateFilter).hasRawReference;
    if (hasRawReference) throw keptJoinBypass(owner, prop, 'raw SQL could refer to it');
    if (context.siblings.some((other) => other !== join && other.prop === prop))
      throw keptJoinBypass(owner, prop, 'it is joined twice');
    if (flattenJoins([join]).some((one) => this.#losesReference(one)))
      throw keptJoinBypass(owner, prop, "a ':ref' below it is joined");
    try {
      return await this.#fromMemory(join, context);
    } catch (caught) {
      if (tables[0].rowsMode || join.keyOnly || caught === REPEATED_KEY) throw caught;
      bypassOrRethrow(caught);
      return this.#byKeys(join, context);
    }
  }

  /** Whether MikroORM would leave a `:ref` relation of the joined rows empty, because something else joins it too. */
  #losesReference({ prop, hint }: PopulateJoin): boolean {
    const { host, where, options } = this.#read;
    const target = prop.targetMeta as EntityMetadata;
    return !!hint.children?.some(({ field, filter }) => {
      const below = !filter && field.endsWith(':ref') && propertyOf(target, field.split(':')[0]);
      if (!below || !isToOne(below) || keepsJoinedReferences(host.orm, target, below)) return false;
      const { orderBy, populateOrderBy, populateWhere, populateFilter } = options;
      return new MentionedNames(where, orderBy, populateOrderBy, populateWhere, populateFilter).needsJoin(below);
    });
  }

  #obstacle(join: PopulateJoin, { choice, elsewhere }: JoinContext): string | undefined {
    const props = flattenJoins([join]).map(({ prop }) => prop);
    if (props.some((prop) => this.#narrowed.needsJoin(prop) || elsewhere.has(prop.name)))
      return 'a condition narrows it';
    if (isToOne(join.prop) && !selectsForeignKey(choice, join.prop)) return 'its foreign key is not selected';
    return props.some(isToMany) && this.#pagesByJoins() ? 'the page depends on it' : undefined;
  }

  /** Builds a substitute in which memory chooses the rows of this join and of all joins below it. */
  async #fromMemory(join: PopulateJoin, context: JoinContext): Promise<JoinSubstitute> {
    const { choice, filter } = context;
    const { owner, prop } = join;
    const kept = (why: string) => keptJoinBypass(owner, prop, why);
    const obstacle = this.#obstacle(join, context);
    if (obstacle) throw kept(obstacle);

    const byPivot = prop.kind === ReferenceKind.MANY_TO_MANY;
    const [tree, joined] = byPivot ? this.#treeFromPivot(join, choice) : this.#treeFromOwner(join, choice);
    const entry = isPlainObject(filter) ? filter[prop.name] : undefined;
    addJoinFilter(tree, joined, namesProperty(entry) ? entry : undefined);
    if (joinSortsOwners(tree)) throw kept('its order also sorts the owners');
    const fates = new Map<PopulateJoin, JoinFate>();
    this.#assignFates(joined, { parentStays: !byPivot, fates });
    if (byPivot && fates.get(join) === 'silent') throw kept('a condition or an order uses it');
    await tree.open();
    await tree.requireJoinable();
    // MikroORM drops 0 and '' from the keys that a pivot join returns, so those targets would be lost.
    if (byPivot && [0, ''].some((key) => joined.reader.whole?.index(joined.to).keys.get(key).length))
      throw kept('a key is empty');

    if (byPivot) fates.set(join, 'pivot');
    for (const [one, fate] of fates) this.#fates.set(one, fate);
    const em = hydratingManager(this.#read);
    const fill = (rows: readonly RowData[]) =>
      byPivot ? fillFromPivotKeys(rows, prop, joined) : stitchJoin({ rows, copies: rows }, joined, em);
    return { fate: fates.get(join) as JoinFate, fill };
  }

  #treeFromOwner(join: PopulateJoin, choice: FieldChoice): [JoinTree, JoinedAlias] {
    const tree = new JoinTree(this.#read, join.owner, undefined);
    return [tree, addPopulateJoin(tree, tree.root, join, { choice })];
  }

  #treeFromPivot(join: PopulateJoin, choice: FieldChoice): [JoinTree, JoinedAlias] {
    const { owner, prop, keyOnly, hint } = join;
    const sides = pivotSidesOf(this.#read.host.orm, prop);
    const plain =
      sides?.target.fieldNames.length === 1 && isEmptyOrder(prop.where) && !keyOnly && !('joinType' in hint);
    if (!sides || !plain || !join.givesRows || join.tables[0].rowsMode)
      throw keptJoinBypass(owner, prop, 'it is more than a foreign key');
    if (!isEmptyOrder(collectionOrder(prop.orderBy, prop.targetMeta as EntityMetadata))) {
      throw keptJoinBypass(owner, prop, 'its order also sorts the owners');
    }
    const tree = new JoinTree(this.#read, sides.pivot, undefined);
    const joined = tree.sharedJoin(tree.root, sides.target);
    markPopulated(tree, joined, join, { choice });
    return [tree, joined];
  }

  #isUsed(joined: JoinedAlias): boolean {
    const prop = joined.populated?.join.prop ?? joined.prop;
    return (
      this.#addsJoins || this.#used.needsJoin(prop) || [...joined.children.values()].some((one) => this.#isUsed(one))
    );
  }

  /**
   * Decides between `silent` and `dropped` for a join and those below it. A join stays if the query's condition or
   * order uses it, or if it can remove rows that SQL chooses.
   */
  #assignFates(
    joined: JoinedAlias,
    { parentStays, fates }: { parentStays: boolean; fates: Map<PopulateJoin, JoinFate> },
  ): void {
    const stays = this.#isUsed(joined) || (parentStays && removesOwner(joined));
    const { parent, prop, reference, table, populated, conditions } = joined;
    if (table.rowsMode && (stays || conditions.length > 0)) {
      throw keptJoinBypass(
        parent.meta,
        prop,
        this.#isUsed(joined) ? 'a condition or an order uses it' : 'a filter applies to it',
      );
    }
    // When MikroORM pages across a collection, it keeps only the joins that select columns, so a silent one is lost.
    if (stays && (!reference || this.#pagesAcrossCollection()))
      throw keptJoinBypass(parent.meta, prop, 'the owners depend on it');
    if (populated) fates.set(populated.join, stays ? 'silent' : 'dropped');
    for (const child of joined.children.values()) this.#assignFates(child, { parentStays: stays, fates });
  }

  get #isPaged(): boolean {
    const { limit, offset, first, last } = this.#read.options;
    return (limit ?? offset ?? first ?? last) != null;
  }

  /**
   * Whether the page depends on a collection's join. Without that join, the limit would count other rows, or apply
   * after the filters instead of before them.
   */
  #pagesByJoins(): boolean {
    const { flags, populateFilter } = this.#read.options;
    return this.#isPaged && (!!flags?.includes(QueryFlag.DISABLE_PAGINATE) || !!populateFilter || this.#addsJoins);
  }

  #pagesAcrossCollection(): boolean {
    const paginates = this.#isPaged && !this.#read.options.flags?.includes(QueryFlag.DISABLE_PAGINATE);
    return paginates && joinsCollection(this.#read, this.#joins);
  }

  /** Builds a substitute in which SQL chooses the rows of this join, and memory supplies their values. */
  async #byKeys(join: PopulateJoin, { choice }: JoinContext): Promise<JoinSubstitute> {
    const isBySql = (child: PopulateJoin) => this.fateOf(child) !== 'dropped' && this.fateOf(child) !== 'silent';
    const keyed = await keyOnlyJoin(this.#read, join, choice, isBySql);
    this.#fates.set(join, 'keys');
    return { fate: 'keys', ...keyed };
  }
}
