import type { MikroORM } from '@mikro-orm/core';
import { type EntityMetadata, QueryFlag, ReferenceKind } from '@mikro-orm/core';
import { asBypass, Bypass, refuseIf } from '../base/bypass.ts';
import { isPlain } from '../base/structural.ts';
import { collectionOrder, joinsAsItFinds } from '../mikro-orm/compat.ts';
import { joinsByOwnColumns } from '../mikro-orm/mappings.ts';
import { isInverseOne, isToOne } from '../mikro-orm/metadata.ts';
import type { Hint } from '../mikro-orm/populate.ts';
import { compileTest, type Test } from '../query/condition.ts';
import type { Term } from '../query/query.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { canMapAsJoined } from './joined-row.ts';
import { type Join, lazyPropertyIn, POPULATE_APART } from './joins.ts';
import { Mentions } from './mentions.ts';
import type { ReadOptions } from './options.ts';
import { parseCondition } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { isPlainColumn } from './properties.ts';
import type { Read, ReadHost } from './read.ts';
import { admit, Reader } from './reader.ts';

/** How memory stands in for a join. */
export interface Substitute {
  readonly reader: Reader;
  /** The target's columns that the join compares. */
  readonly spec: KeySpec;
  /** The target's filters. */
  readonly test: Test | undefined;
  /** The order of a collection. */
  readonly terms: readonly Term[];
}

const KNOWN_HINT_FIELDS = new Set(['field', 'strategy', 'all', 'filter', 'children']);

const isKnownHint = (hint: Hint) =>
  Object.entries(hint).every(([name, value]) => value === undefined || KNOWN_HINT_FIELDS.has(name));

const isEmpty = (node: unknown) => node === undefined || (isPlain(node) && Reflect.ownKeys(node).length === 0);

function isStrict(node: unknown): boolean {
  if (typeof node !== 'object' || node === null) return false;
  return !!(node as { __strict?: boolean }).__strict || Object.values(node).some(isStrict);
}

/** Whether the relation is a plain foreign key, or the collection behind one. */
function isSimple({ prop, keyOnly }: Join): boolean {
  const target = prop.targetMeta as EntityMetadata;
  if (prop.polymorphic || prop.mapToPk || !isEmpty(prop.where)) return false;
  if (isToOne(prop)) return !isInverseOne(prop) && isPlainColumn(prop) && !(keyOnly && prop.targetKey);
  const back = prop.kind === ReferenceKind.ONE_TO_MANY && !keyOnly ? target.properties[prop.mappedBy] : undefined;
  return !!back && isPlainColumn(back) && !back.targetKey && joinsByOwnColumns(back);
}

/** What keeps memory from standing in for a join, whatever the rest of the query is. */
function obstacleIn(orm: MikroORM, join: Join): string | undefined {
  const { hint, prop } = join;
  const target = prop.targetMeta as EntityMetadata;
  if (!isSimple(join) || !isKnownHint(hint)) return 'it is more than a foreign key';
  if (!joinsAsItFinds(orm, target) || !canMapAsJoined(target, orm.driver.getPlatform())) {
    return 'a join maps its rows otherwise than a query';
  }
  // Version 6.4 makes such a join, and then loads the relation again.
  if (hint.all && !join.keyOnly) return "'populate' is '*'";
  if (join.tables[0].byRows && !isToOne(prop)) return "mode: 'rows' serves no collections";
  return undefined;
}

interface Search {
  /** The owners come from memory too, so that a filter can still remove one before `limit` applies. */
  readonly ownersInMemory: boolean;
  /** Holds for every join. */
  readonly refusal?: Bypass | undefined;
}

/** Decides, for one query, which joins memory can stand in for. */
export class Substitutes {
  readonly found = new Map<Join, Substitute>();
  /** Why each of the other joins to a cached table must stay. */
  readonly refused = new Map<Join, Bypass>();
  readonly #host: ReadHost;
  readonly #options: ReadOptions;
  /** The joins to the owner itself. */
  readonly #top: readonly Join[];
  readonly #search: Search;
  readonly #mentions: Mentions;
  readonly #filtered: Mentions;
  readonly #ownerSchema: string | undefined;

  constructor({ host, meta, where, options }: Read, joins: readonly Join[], search: Search) {
    this.#host = host;
    this.#options = options;
    this.#top = joins;
    this.#search = search;
    this.#mentions = new Mentions(where, options.orderBy, options.populateOrderBy, options.populateWhere);
    this.#filtered = new Mentions(options.populateFilter);
    this.#ownerSchema = host.orm.driver.getSchemaName(meta, options);
  }

  /** Fills `found` and `refused`. Resolves to whether memory can stand in for all of the joins. */
  async run(joins = this.#top): Promise<boolean> {
    await Promise.all(joins.map((join) => this.#decide(join, joins)));
    return joins.every((join) => this.found.has(join));
  }

  async #decide(join: Join, siblings: readonly Join[]): Promise<void> {
    const [table] = join.tables;
    const [allBelow, own] = await Promise.all([
      this.run(join.children),
      table && this.#substitute(join, table, siblings).catch(asBypass),
    ]);
    if (!own) return;
    if (own instanceof Bypass) this.refused.set(join, own);
    else if (allBelow) this.found.set(join, own);
    else this.refused.set(join, this.#because(join));
  }

  /** Whether it is a join to the owner, and the owner's rows can still be removed or sorted here. */
  #canAffectOwners(join: Join): boolean {
    return this.#search.ownersInMemory && this.#top.includes(join);
  }

  /** Why a join stays that is only needed for one below it. */
  #because(join: Join): Bypass {
    const causes = join.children.filter((child) => !this.found.has(child)).map((child) => this.refused.get(child));
    return (!causes.includes(undefined) && causes[0]) || this.#keep(join, 'a table that is not cached is joined to it');
  }

  #keep({ owner, prop }: Join, why: string): Bypass {
    return new Bypass('populate', `the join of ${owner.className}.${prop.name} stays, as ${why}`, {
      remedy: POPULATE_APART,
    });
  }

  /** What in the rest of the query needs the join. */
  #neededFor(join: Join): string | undefined {
    const { hint, prop } = join;
    const { exclude, flags, limit } = this.#options;
    const target = prop.targetMeta as EntityMetadata;
    if (this.#mentions.opaque || this.#filtered.opaque) return 'raw SQL could refer to it';
    if (this.#mentions.needJoin(prop)) return 'a condition or an order uses it';
    if (exclude?.some((path) => path.split('.').includes(prop.name))) return "'exclude' names it";
    const lazy = lazyPropertyIn(target, hint.children);
    if (lazy) return `the lazy property '${lazy}' is populated`;
    if (this.#needsFilterInSql(join)) return 'a filter applies to it';
    if (!isToOne(prop) && limit && flags?.includes(QueryFlag.DISABLE_PAGINATE)) return 'the limit counts its rows';
    return undefined;
  }

  #needsFilterInSql(join: Join): boolean {
    const { hint, prop } = join;
    if (!hint.filter && !this.#filtered.has(prop.name)) return false;
    const strict = prop.nullable && isStrict(this.#options.populateFilter?.[prop.name]);
    return strict || !this.#canAffectOwners(join);
  }

  /** Throws a `Bypass` if the join must stay. */
  async #substitute(join: Join, table: CachedTable, siblings: readonly Join[]): Promise<Substitute> {
    const { owner, prop } = join;
    const { orm, unknownOptions } = this.#host;
    const target = prop.targetMeta as EntityMetadata;
    const admitted = admit(table, this.#options);
    refuseIf(this.#search.refusal ?? unknownOptions.inProperty(owner, prop));
    const twice = siblings.some((other) => other !== join && other.prop === prop);
    const obstacle = twice ? 'it is joined twice' : (obstacleIn(orm, join) ?? this.#neededFor(join));
    if (obstacle) throw this.#keep(join, obstacle);

    const terms = isToOne(prop) ? [] : parseOrder(table, collectionOrder(prop.orderBy, target));
    if (terms.length > 0 && !this.#canAffectOwners(join)) throw this.#keep(join, 'its order also sorts the owners');
    const clauses = this.#top.includes(join) ? parseCondition(table, this.#options.populateFilter?.[prop.name]) : [];

    // A join takes its schema from the ORM or the owner, where a query of its own would take the caller's.
    const configured = target.schema === '*' ? undefined : orm.config.get('schema');
    const reader = await Reader.open(admitted, configured ?? this.#ownerSchema);
    const spec = table.keys.forColumns(isToOne(prop) ? [prop.targetKey ?? target.primaryKeys].flat() : [prop.mappedBy]);
    if (!reader.canIndex(spec)) throw this.#keep(join, 'only the database can compare its key');
    return { reader, spec, terms, test: compileTest(clauses, reader.codecs) };
  }
}
