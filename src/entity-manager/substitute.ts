import { type EntityMetadata, QueryFlag, ReferenceKind } from '@mikro-orm/core';
import { asBypass, Bypass } from '../base/bypass.ts';
import { isPlain } from '../base/structural.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { collectionOrder, joinsAsItFinds } from '../mikro-orm/compat.ts';
import { joinsByOwnColumns } from '../mikro-orm/mappings.ts';
import { isInverseOne, isToOne } from '../mikro-orm/metadata.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { compileTest, isPlainColumn, parseCondition, type Test } from './condition.ts';
import { canMapAsJoined } from './joined-row.ts';
import { type Join, lazyPropertyIn, POPULATE_APART } from './joins.ts';
import { Mentions } from './mentions.ts';
import type { ReadOptions } from './options.ts';
import { parseOrder, type Term } from './order.ts';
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

/** Decides, for one query, which joins memory can stand in for. */
export class Substitutes {
  readonly found = new Map<Join, Substitute>();
  /** Why each of the other joins to a cached table must stay. */
  readonly refused = new Map<Join, Bypass>();
  readonly #binding: Binding;
  readonly #options: ReadOptions;
  readonly #mentions: Mentions;
  readonly #filtered: Mentions;
  readonly #ownerSchema: string | undefined;
  /** The owners come from memory too, so that a filter can still remove one before `limit` applies. */
  readonly #inMemory: boolean;

  constructor(binding: Binding, meta: EntityMetadata, where: unknown, options: ReadOptions, inMemory: boolean) {
    this.#binding = binding;
    this.#options = options;
    this.#mentions = new Mentions(where, options.orderBy, options.populateOrderBy, options.populateWhere);
    this.#filtered = new Mentions(options.populateFilter);
    this.#ownerSchema = binding.orm.driver.getSchemaName(meta, options);
    this.#inMemory = inMemory;
  }

  /** Resolves to whether memory can stand in for all of `joins`. `refusal` holds for every one of them. */
  async find(joins: readonly Join[], refusal?: Bypass, top = true): Promise<boolean> {
    const results = await Promise.all(
      joins.map(async (join) => {
        const [below, own] = await Promise.all([
          this.find(join.children, refusal, false),
          join.tables[0] && this.#substitute(join, join.tables[0], joins, refusal, top).catch(asBypass),
        ]);
        if (own instanceof Bypass) this.refused.set(join, own);
        else if (own && !below) this.refused.set(join, this.#because(join));
        else if (own) this.found.set(join, own);
        return this.found.has(join);
      }),
    );
    return !results.includes(false);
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

  #obstacle(join: Join, top: boolean): string | undefined {
    const { hint, prop } = join;
    const { exclude, flags, limit, populateFilter } = this.#options;
    if (!isSimple(join) || Object.entries(hint).some(([name, v]) => v !== undefined && !KNOWN_HINT_FIELDS.has(name))) {
      return 'it is more than a foreign key';
    }
    const [{ orm }, target] = [this.#binding, prop.targetMeta as EntityMetadata];
    if (!joinsAsItFinds(orm, target) || !canMapAsJoined(target, orm.driver.getPlatform())) {
      return 'a join maps its rows otherwise than a query';
    }
    // Version 6.4 makes such a join, and then loads the relation again.
    if (hint.all && !join.keyOnly) return "'populate' is '*'";
    if (join.tables[0].byRows && !isToOne(prop)) return "mode: 'rows' serves no collections";
    if (this.#mentions.opaque || this.#filtered.opaque) return 'raw SQL could refer to it';
    if (this.#mentions.needJoin(prop)) return 'a condition or an order uses it';
    if (exclude?.some((path) => path.split('.').includes(prop.name))) return "'exclude' names it";
    const lazy = lazyPropertyIn(target, hint.children);
    if (lazy) return `the lazy property '${lazy}' is populated`;
    if (hint.filter || this.#filtered.has(prop.name)) {
      const strict = prop.nullable && isStrict(populateFilter?.[prop.name]);
      if (!this.#inMemory || !top || strict) return 'a filter applies to it';
    }
    if (!isToOne(prop) && limit && flags?.includes(QueryFlag.DISABLE_PAGINATE)) return 'the limit counts its rows';
    return undefined;
  }

  async #substitute(
    join: Join,
    table: CachedTable,
    siblings: readonly Join[],
    refusal: Bypass | undefined,
    top: boolean,
  ): Promise<Substitute | Bypass> {
    const { prop } = join;
    const admitted = admit(table, this.#options);
    const refused = refusal ?? this.#binding.unknownOptions.inProperty(join.owner, prop);
    if (refused) return refused;
    const twice = siblings.some((other) => other !== join && other.prop === prop);
    const obstacle = twice ? 'it is joined twice' : this.#obstacle(join, top);
    if (obstacle) return this.#keep(join, obstacle);
    const target = prop.targetMeta as EntityMetadata;

    const terms = parseOrder(table, isToOne(prop) ? [] : collectionOrder(prop.orderBy, target));
    if (terms instanceof Bypass) return terms;
    if (terms.length > 0 && !(this.#inMemory && top)) return this.#keep(join, 'its order also sorts the owners');
    const clauses = parseCondition(table, top ? this.#options.populateFilter?.[prop.name] : undefined);
    if (clauses instanceof Bypass) return clauses;

    // A join takes its schema from the ORM or the owner, where a query of its own would take the caller's.
    const configured = target.schema === '*' ? undefined : this.#binding.orm.config.get('schema');
    const reader = await Reader.open(admitted, configured ?? this.#ownerSchema);
    const spec = table.keys.forColumns(isToOne(prop) ? [prop.targetKey ?? target.primaryKeys].flat() : [prop.mappedBy]);
    if (!reader.canIndex(spec)) return this.#keep(join, 'only the database can compare its key');
    const test = clauses.length > 0 ? compileTest(clauses, reader.codecs) : undefined;
    return test instanceof Bypass ? test : { reader, spec, test, terms };
  }
}
