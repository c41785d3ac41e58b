// Decides, for a query of rows that come from SQL, how far memory can stand in for each join to a cached table.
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
 * What becomes of a join. It is `dropped`; or it stays for the owners' sake and is `silent`, giving no column; or only
 * its `pivot` is joined; or it stays, chooses the rows as ever, and gives their `keys`.
 */
export type JoinFate = 'dropped' | 'silent' | 'pivot' | 'keys';

export interface JoinSubstitute {
  readonly fate: JoinFate;
  /** Those that SQL still gives. */
  readonly columns?: readonly string[];
  /** Takes the owners; or for `keys`, the rows that the join gave. */
  fill(rows: readonly RowData[]): Promise<void>;
}

/** What the options say at one place among the joins. */
interface JoinContext {
  readonly siblings: readonly PopulateJoin[];
  readonly choice: FieldChoice;
  /** The owner's part of `populateFilter`. */
  readonly filter: unknown;
  /** A filter on the way could speak of the join elsewhere than in its own entry. */
  readonly elsewhere: MentionedNames;
}

/** Whether the join can remove the row that it starts from. */
const removesOwner = (joined: JoinedAlias): boolean =>
  joined.strict ||
  (joined.isInner && (joined.conditions.length > 0 || [...joined.children.values()].some(removesOwner)));

const isEmptyOrder = (order: unknown) =>
  toList(order).every((item) => isPlainObject(item) && Reflect.ownKeys(item).length === 0);

export class JoinSubstitutes {
  /** By the topmost join that each stands in for. One for `keys` stands in for no join below it. */
  readonly byJoin = new Map<PopulateJoin, JoinSubstitute>();
  /** Why each of the other joins to a cached table must stay as it is. */
  readonly refused = new Map<PopulateJoin, Bypass>();
  readonly #fates = new Map<PopulateJoin, JoinFate>();
  readonly #read: DriverRead;
  readonly #joins: readonly PopulateJoin[];
  readonly #refusal: Bypass | undefined;
  /** What chooses and sorts the owners, and what does so for joined rows. */
  readonly #used: MentionedNames;
  readonly #narrowed: MentionedNames;
  /** MikroORM adds joins of its own beside any hint's, so some hint must stay. */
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

  /** `groups` are the parts of the filters above that are no join's own entry. */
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
    const around = { siblings, choice, filter, elsewhere: new MentionedNames(all) };
    return Promise.all(
      siblings.map(async (join) => {
        const substitute =
          join.tables.length > 0 ? await this.#substitute(join, around).catch(bypassOrRethrow) : undefined;
        if (substitute instanceof Bypass) this.refused.set(join, substitute);
        else if (substitute) this.byJoin.set(join, substitute);
        const covered = substitute && !(substitute instanceof Bypass) && substitute.fate !== 'keys';
        if (covered || join.children.length === 0) return;
        const below = this.#refusal ? {} : choiceBelow(choice, join.prop);
        await this.#decideAll(join.children, below, entries[join.prop.name], all);
      }),
    );
  }

  async #substitute(join: PopulateJoin, around: JoinContext): Promise<JoinSubstitute> {
    const { owner, prop, tables } = join;
    const { options, host } = this.#read;
    requireMemoryAccess(tables[0], options);
    throwIfBypass(this.#refusal ?? host.unknownOptions.bypassForProperty(owner, prop));
    const opaque =
      this.#used.hasRawReference ||
      this.#narrowed.hasRawReference ||
      new MentionedNames(options.populateFilter).hasRawReference;
    if (opaque) throw keptJoinBypass(owner, prop, 'raw SQL could refer to it');
    if (around.siblings.some((other) => other !== join && other.prop === prop))
      throw keptJoinBypass(owner, prop, 'it is joined twice');
    if (flattenJoins([join]).some((one) => this.#losesReference(one)))
      throw keptJoinBypass(owner, prop, "a ':ref' below it is joined");
    try {
      return await this.#fromMemory(join, around);
    } catch (caught) {
      if (tables[0].rowsMode || join.keyOnly || caught === REPEATED_KEY) throw caught;
      bypassOrRethrow(caught);
      return this.#byKeys(join, around);
    }
  }

  /** Whether MikroORM takes a `:ref` relation of its rows for empty, as something else joins that. */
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

  /** Memory chooses the rows of this join, and of all below it. */
  async #fromMemory(join: PopulateJoin, around: JoinContext): Promise<JoinSubstitute> {
    const { choice, filter } = around;
    const { owner, prop } = join;
    const kept = (why: string) => keptJoinBypass(owner, prop, why);
    const obstacle = this.#obstacle(join, around);
    if (obstacle) throw kept(obstacle);

    const byPivot = prop.kind === ReferenceKind.MANY_TO_MANY;
    const [tree, joined] = byPivot ? this.#pastPivot(join, choice) : this.#fromOwner(join, choice);
    const entry = isPlainObject(filter) ? filter[prop.name] : undefined;
    addJoinFilter(tree, joined, namesProperty(entry) ? entry : undefined);
    if (joinSortsOwners(tree)) throw kept('its order also sorts the owners');
    const fates = new Map<PopulateJoin, JoinFate>();
    this.#judge(joined, { parentStays: !byPivot, fates });
    if (byPivot && fates.get(join) === 'silent') throw kept('a condition or an order uses it');
    await tree.open();
    await tree.requireJoinable();
    // MikroORM leaves such a key out of a pivot's.
    if (byPivot && [0, ''].some((key) => joined.reader.whole?.index(joined.to).keys.get(key).length))
      throw kept('a key is empty');

    if (byPivot) fates.set(join, 'pivot');
    for (const [one, fate] of fates) this.#fates.set(one, fate);
    const em = hydratingManager(this.#read);
    const fill = (rows: readonly RowData[]) =>
      byPivot ? fillFromPivotKeys(rows, prop, joined) : stitchJoin({ rows, copies: rows }, joined, em);
    return { fate: fates.get(join) as JoinFate, fill };
  }

  #fromOwner(join: PopulateJoin, choice: FieldChoice): [JoinTree, JoinedAlias] {
    const tree = new JoinTree(this.#read, join.owner, undefined);
    return [tree, addPopulateJoin(tree, tree.root, join, { choice })];
  }

  #pastPivot(join: PopulateJoin, choice: FieldChoice): [JoinTree, JoinedAlias] {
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

  /** A join stays if the query uses it, or if it decides about rows that SQL chooses. */
  #judge(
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
    // A page across a collection keeps only the joins that give columns.
    if (stays && (!reference || this.#pagesAcrossCollection()))
      throw keptJoinBypass(parent.meta, prop, 'the owners depend on it');
    if (populated) fates.set(populated.join, stays ? 'silent' : 'dropped');
    for (const child of joined.children.values()) this.#judge(child, { parentStays: stays, fates });
  }

  get #isPaged(): boolean {
    const { limit, offset, first, last } = this.#read.options;
    return (limit ?? offset ?? first ?? last) != null;
  }

  /** Without a collection's join, the limit would count other rows, or apply after filters and not before. */
  #pagesByJoins(): boolean {
    const { flags, populateFilter } = this.#read.options;
    return this.#isPaged && (!!flags?.includes(QueryFlag.DISABLE_PAGINATE) || !!populateFilter || this.#addsJoins);
  }

  #pagesAcrossCollection(): boolean {
    const paginates = this.#isPaged && !this.#read.options.flags?.includes(QueryFlag.DISABLE_PAGINATE);
    return paginates && joinsCollection(this.#read, this.#joins);
  }

  /** SQL chooses the rows of this join, and memory has their values. */
  async #byKeys(join: PopulateJoin, { choice }: JoinContext): Promise<JoinSubstitute> {
    const isBySql = (child: PopulateJoin) => this.fateOf(child) !== 'dropped' && this.fateOf(child) !== 'silent';
    const keyed = await keyOnlyJoin(this.#read, join, choice, isBySql);
    this.#fates.set(join, 'keys');
    return { fate: 'keys', ...keyed };
  }
}
