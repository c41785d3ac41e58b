import { ASK_DATABASE, NO_MATCH } from '../../base/column-types/codec.ts';
import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import { assignAt } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import { KeyAnswerCache, StatementCache } from './answer-caches.ts';
import { CollationRankCache } from './collation-rank-cache.ts';
import { DatabasePredicateCache } from './database-predicate-cache.ts';
import type { HitMemos } from './hit-memo.ts';
import type { IndexedRows, SharedRows } from './indexed-rows.ts';
import { castForIndex } from './indexed-rows.ts';
import type { ComparableKey, GivenKey, IndexSpec, LookupKey } from './lookup-keys.ts';
import { lookupId } from './lookup-keys.ts';
import { MissFallback } from './miss-fallback.ts';
import type { CollationRanks, DatabasePredicate, MissPolicy, RowSource, TableSnapshot } from './table-snapshot.ts';
import { TenantViews } from './tenant-views.ts';

/** A lookup of more keys than this is not remembered. It pays little for each key, and would fill the memo. */
const FEW_KEYS = 32;

/**
 * A snapshot that holds every row of its selection, along with caches of what it has asked the database since the load.
 */
export class WholeSnapshot implements TableSnapshot {
  readonly whole: IndexedRows;
  readonly size: number;
  readonly codecs: CodecLookup;
  readonly hitMemos: readonly (HitMemos | undefined)[];
  tenantViews: TenantViews<TableSnapshot> | undefined = undefined;
  overtaken = false;
  #answers: KeyAnswerCache | undefined = undefined;
  #ranks: CollationRankCache | undefined = undefined;
  #predicates: DatabasePredicateCache | undefined = undefined;
  #statements: StatementCache | undefined = undefined;
  #lastingStatements: StatementCache | undefined = undefined;
  readonly #source: RowSource;

  constructor(rows: IndexedRows, source: RowSource) {
    this.whole = rows;
    this.size = rows.size;
    this.codecs = rows.codecs;
    this.hitMemos = rows.indexes;
    this.#source = source;
  }

  peek(spec: IndexSpec, { key, values }: GivenKey): SharedRows | undefined {
    const index = this.whole.index(spec);
    const cast = castForIndex(spec, index, values);
    if (cast === ASK_DATABASE) return this.#answers?.known.get(lookupId(spec, { values, cast }));
    const rows = this.whole.sharedRowsFor(index, cast);
    if (rows.length === 1) index.peeked.remember(spec.parts(key), rows[0]);
    return rows;
  }

  async find(spec: IndexSpec, given: readonly GivenKey[], transaction: object | undefined): Promise<SharedRows[]> {
    const { counts, settings } = this.#source;
    const index = this.whole.indexes[spec.id] ?? (await this.whole.indexInTurns(spec));
    const asksOnMiss = settings.fallback && !spec.compute;
    const remembers = given.length > 1 && given.length <= FEW_KEYS;
    const misses = new Map<number, LookupKey>();
    const results = given.map(({ key, values }, at) => {
      const cast = castForIndex(spec, index, values);
      const rows = this.whole.sharedRowsFor(index, cast);
      if (rows.length === 1 && remembers) index.peeked.remember(spec.parts(key), rows[0]);
      if (rows.length > 0) counts.hits++;
      else if (cast !== NO_MATCH) {
        counts.misses++;
        if (asksOnMiss || cast === ASK_DATABASE) misses.set(at, { values, cast });
      }
      return rows;
    });
    if (given.length === 1 && results[0].length === 1) {
      index.found.remember(spec.parts(given[0].key), Promise.resolve(results[0][0]));
    }
    if (misses.size === 0) return results;
    const fallback = new MissFallback(this, this.#source, spec, transaction);
    return assignAt(results, misses.keys(), await fallback.answer([...misses.values()], this.#liveAnswers));
  }

  canIndex(spec: IndexSpec): boolean {
    return this.whole.index(spec).keys.exact;
  }

  singleBareRow(spec: IndexSpec, value: unknown): RowData | undefined {
    const { keys, codecs } = this.whole.index(spec);
    const cast = codecs[0].cast(value);
    if (!keys.exact || typeof cast === 'symbol' || !codecs[0].acceptsLiteral(value)) return undefined;
    const positions = keys.get(cast);
    return positions.length === 1 ? this.whole.data[positions[0]] : undefined;
  }

  byKeys(
    spec: IndexSpec,
    wanted: readonly ComparableKey[],
    onMiss: MissPolicy,
    transaction: object | undefined,
  ): MaybeAsync<RowData[][]> {
    const { data } = this.whole;
    const { keys } = this.whole.index(spec);
    const found = wanted.map(({ cast }) => keys.get(cast).map((position) => data[position]));
    if (onMiss === 'never' || found.every((rows) => rows.length > 0)) return found;

    const missed = [...found.keys()].filter((at) => found[at].length === 0);
    this.#source.counts.misses += missed.length;
    const { known } = this.#liveAnswers;
    const isKnownAbsent = (at: number) => known.get(lookupId(spec, wanted[at]))?.length === 0;
    const open = onMiss === 'always' ? missed : missed.filter((at) => !isKnownAbsent(at));
    if (open.length === 0) return found;
    const keysToAsk = open.map((at) => wanted[at]);
    return this.#askBare(spec, keysToAsk, transaction).then((answers) => assignAt(found, open, answers));
  }

  merge(spec: IndexSpec, wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[] {
    const { keys } = this.whole.index(spec);
    const held = wanted.map(({ cast }) => keys.get(cast));
    const positions = held.flat().sort((a, b) => a - b);
    const fetched = found.filter((_, i) => held[i].length === 0).flat();
    return [...positions.map((position) => this.whole.data[position]), ...fetched];
  }

  collationRanks(field: KeyField, transaction: object | undefined): MaybeAsync<CollationRanks> {
    this.#ranks ??= new CollationRankCache(this.whole, this.#source);
    return this.#ranks.of(field, transaction);
  }

  matchInDatabase(predicate: DatabasePredicate, transaction: object | undefined): MaybeAsync<ReadonlySet<RowData>> {
    this.#predicates ??= new DatabasePredicateCache(this, this.#source);
    return this.#predicates.matchingRows(predicate, transaction);
  }

  statementCache({ lasting } = { lasting: false }): StatementCache {
    if (lasting) {
      this.#lastingStatements ??= new StatementCache();
      return this.#lastingStatements;
    }
    this.#statements ??= new StatementCache();
    return this.#statements;
  }

  addTenantView(entry: object, view: TableSnapshot): void {
    this.tenantViews ??= new TenantViews();
    this.tenantViews.add(entry, view);
  }

  /** The caches are dropped, not cleared, so that queries under way put their answers where nobody looks. */
  forgetAnswers(): void {
    this.#answers = undefined;
    this.#statements = undefined;
    for (const view of this.tenantViews?.values() ?? []) view.forgetAnswers();
  }

  get #liveAnswers(): KeyAnswerCache {
    this.#answers ??= new KeyAnswerCache();
    return this.#answers;
  }

  async #askBare(
    spec: IndexSpec,
    keysToAsk: readonly ComparableKey[],
    transaction: object | undefined,
  ): Promise<RowData[][]> {
    const { known } = this.#liveAnswers;
    const found = await this.#source.fetch(spec, this.codecs, keysToAsk, transaction);
    // A row that the snapshot lacks means that the table has changed.
    if (found.some((rows) => rows.length > 0)) this.#source.entry.outdated(this);
    return found.map((rows, i) => {
      if (rows.length === 0 && !transaction) known.set(lookupId(spec, keysToAsk[i]), []);
      return rows.map(({ data }) => data);
    });
  }
}
