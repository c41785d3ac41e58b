import { isDeepStrictEqual } from 'node:util';
import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { ASK_DATABASE, type CanonicalKey, castKey, NO_MATCH } from '../../base/column-types/codec.ts';
import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import { assignAt } from '../../base/lists.ts';
import { getOrInsert } from '../../base/maps.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowWrite } from '../../base/row-write.ts';
import type { RowData } from '../../base/sql-types.ts';
import { TickBatcher } from '../../base/tick-batcher.ts';
import type { KeyAnswerCache } from './answer-caches.ts';
import { unrankedBypass } from './collation-rank-cache.ts';
import type { HitMemos } from './hit-memo.ts';
import type { SharedRows } from './indexed-rows.ts';
import type { ComparableKey, GivenKey, IndexSpec, LookupKey } from './lookup-keys.ts';
import { lookupId } from './lookup-keys.ts';
import { type GainingKeys, RecentLookup, RecentRows, type SpecKey } from './recent-rows.ts';
import type { DatabasePredicate, FoundRow, MissPolicy, RowSource, TableSnapshot } from './table-snapshot.ts';

const ABSENT = new RecentLookup([]);
ABSENT.rows = Object.freeze([]);

/** The keys whose results some writes can change. */
export interface AffectedKeys {
  /** The keys by which updates have found their rows. */
  readonly updated: ReadonlyMap<IndexSpec, readonly CanonicalKey[]>;
  /** The keys by which deletes and upserts have looked for theirs. */
  readonly written: ReadonlyMap<IndexSpec, readonly CanonicalKey[]>;
  readonly gaining: readonly GainingKeys[];
}

export interface PartialSnapshotOptions {
  /** The primary key, as SQL compares it. */
  readonly identity: IndexSpec;
  /** The unique keys. A row that is found by one key is cached under these too, as the database would give no other. */
  aliases(): readonly IndexSpec[];
  /**
   * Makes a shared row from a bare one. Undefined if rows have relations or hooks, and must be built by their query.
   */
  readonly hydrate: ((data: RowData) => object) | undefined;
  /** Undefined if the writes may have changed any result. */
  affectedBy(writes: readonly RowWrite[]): AffectedKeys | undefined;
}

/**
 * The snapshot of a table in `mode: 'rows'`. It starts empty, and is filled key by key. A write by key drops what it
 * can change. Any other replaces the whole snapshot, so a query that began before it fills one that nobody reads.
 */
export class PartialSnapshot implements TableSnapshot {
  readonly whole = undefined;
  readonly codecs: CodecLookup;
  readonly hitMemos: readonly (HitMemos | undefined)[];
  narrowedAt = -Infinity;
  readonly #recent: RecentRows;
  readonly #source: RowSource;
  readonly #options: PartialSnapshotOptions;
  readonly #batchers = new Map<IndexSpec, TickBatcher<LookupKey, RecentLookup>>();
  readonly #pending = new Map<string, Promise<RecentLookup>>();
  /** For each query under way, what the writes since it began have affected. */
  readonly #filling = new Set<AffectedKeys[]>();
  #queryCount = 0;

  constructor(codecs: CodecLookup, source: RowSource, options: PartialSnapshotOptions) {
    this.codecs = codecs;
    this.#recent = new RecentRows(codecs, source.settings.maxRows);
    this.hitMemos = this.#recent.indexes;
    this.#source = source;
    this.#options = options;
  }

  get size(): number {
    return this.#recent.size;
  }

  peek(spec: IndexSpec, { key, values }: GivenKey): SharedRows | undefined {
    const lookupKey = this.#lookupKeyFor(spec, values);
    const lookup = lookupKey.cast === NO_MATCH ? undefined : this.#held(spec, lookupKey);
    return lookup && this.#share(spec, key, lookupKey, lookup);
  }

  async find(spec: IndexSpec, given: readonly GivenKey[], transaction: object | undefined): Promise<SharedRows[]> {
    const { counts } = this.#source;
    const misses = new Map<number, LookupKey>();
    const results = given.map((one, at): SharedRows => {
      const rows = this.peek(spec, one);
      if (rows?.length) counts.hits++;
      else counts.misses++;
      if (rows) return rows;
      const lookupKey = this.#lookupKeyFor(spec, one.values);
      if (lookupKey.cast !== NO_MATCH) misses.set(at, lookupKey);
      return [];
    });
    if (misses.size === 0) return results;
    const lookups = await this.#fetch(spec, [...misses.values()], transaction);
    const fetched = [...misses].map(([at, lookupKey], i) => this.#share(spec, given[at].key, lookupKey, lookups[i]));
    return assignAt(results, misses.keys(), fetched);
  }

  canIndex(spec: IndexSpec): boolean {
    return !this.#recent.index(spec).codecs.some((codec) => codec.defersToDatabase);
  }

  singleBareRow(spec: IndexSpec, value: unknown): RowData | undefined {
    const [codec] = this.#recent.index(spec).codecs;
    const cast = codec.cast(value);
    if (typeof cast === 'symbol' || !codec.acceptsLiteral(value)) return undefined;
    const lookup = this.#held(spec, { values: [value], cast });
    return lookup?.data.length === 1 ? lookup.data[0] : undefined;
  }

  /** A key that was never asked for is not known to be absent, so it is fetched whatever `onMiss` says. */
  byKeys(
    spec: IndexSpec,
    wanted: readonly ComparableKey[],
    onMiss: MissPolicy,
    transaction: object | undefined,
  ): MaybeAsync<RowData[][]> {
    const open: number[] = [];
    const found = wanted.map((key, at) => {
      const lookup = this.#held(spec, key);
      if (!lookup || (lookup === ABSENT && onMiss === 'always')) open.push(at);
      return lookup?.data.slice() ?? [];
    });
    if (open.length === 0) return found;
    this.#source.counts.misses += open.length;
    const keys = open.map((at) => wanted[at]);
    return this.#fetch(spec, keys, transaction).then((lookups) => {
      const fetched = lookups.map(({ data }) => data.slice());
      return assignAt(found, open, fetched);
    });
  }

  merge(_spec: IndexSpec, _wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[] {
    return found.flat();
  }

  /** Always refused, as the query for the ranks would scan a large table. */
  collationRanks(field: KeyField): never {
    throw unrankedBypass(field);
  }

  matchInDatabase(predicate: DatabasePredicate): never {
    throw predicate.refusal();
  }

  statementCache(): undefined {
    return undefined;
  }

  forgetAnswers(): void {
    this.#recent.forgetAnswers();
    // A query that began before a check must not answer a caller who comes after it.
    this.#pending.clear();
  }

  narrow(writes: readonly RowWrite[]): boolean {
    const affected = this.#options.affectedBy(writes);
    if (!affected) return false;
    this.narrowedAt = performance.now();
    // A row that is not held may have been added by someone else, since any of its keys was found absent.
    if ([...affected.updated].some(([spec, keys]) => !this.#recent.holdsAll(spec, keys))) this.#recent.forgetAbsences();
    this.#drop(affected);
    for (const missed of this.#filling) missed.push(affected);
    // A query that began before a write must not answer a caller who comes after it.
    this.#pending.clear();
    return true;
  }

  readonly #drop = ({ updated, written, gaining }: AffectedKeys): void => {
    for (const [spec, keys] of [...updated, ...written]) this.#recent.dropRows(spec, keys);
    for (const gain of gaining) this.#recent.dropResults(gain);
  };

  #lookupKeyFor(spec: IndexSpec, values: readonly unknown[]): LookupKey {
    return { values, cast: castKey(this.#recent.index(spec).codecs, values) };
  }

  /** What memory holds for a key: its rows, `ABSENT` if it is known to have none, or undefined if nothing is known. */
  #held(spec: IndexSpec, lookupKey: LookupKey): RecentLookup | undefined {
    const recent = this.#recent;
    return recent.get(spec, lookupKey) ?? (recent.answers.known.get(recent.absenceId(spec, lookupKey)) && ABSENT);
  }

  /** Makes the shared rows of a result, and remembers the caller's spelling of the key for the hot path. */
  #share(spec: IndexSpec, key: unknown, lookupKey: LookupKey, lookup: RecentLookup): SharedRows {
    lookup.rows ??= lookup.data.map(this.#options.hydrate as (data: RowData) => object);
    this.#recent.remember(spec, key, lookupKey, lookup);
    return lookup.rows;
  }

  /** Asks the database. Outside a transaction, the misses of one tick share a query, and its rows are cached. */
  async #fetch(spec: IndexSpec, keys: readonly LookupKey[], transaction: object | undefined): Promise<RecentLookup[]> {
    const source = this.#source;
    const shared = () => Promise.all(keys.map((lookupKey) => this.#fetchShared(spec, lookupKey)));
    if (!transaction) {
      const joins = keys.some((one) => this.#pending.has(lookupId(spec, one)));
      return joins ? withFallbackIfSlow(source.clock, shared(), () => this.#fill(spec, keys)) : shared();
    }
    // A transaction may find its own uncommitted rows, so a second query fills the snapshot, on another connection.
    const found = await source.fetch(spec, this.codecs, keys, transaction);
    if (source.entry.fresh() === this)
      shared().catch((error) => source.failed(error, 'it is tried again on the next lookup'));
    return found.map((rows) => this.#lookupFor(rows));
  }

  #fetchShared(spec: IndexSpec, lookupKey: LookupKey): Promise<RecentLookup> {
    const id = lookupId(spec, lookupKey);
    const batcher = getOrInsert(this.#batchers, spec, () => new TickBatcher((batch) => this.#fill(spec, batch)));
    const pending: Promise<RecentLookup> = getOrInsert(this.#pending, id, () =>
      batcher.add(lookupKey).finally(() => this.#pending.get(id) === pending && this.#pending.delete(id)),
    );
    return pending;
  }

  async #fill(spec: IndexSpec, keys: readonly LookupKey[]): Promise<RecentLookup[]> {
    // Taken before the query: a check in the meantime replaces this cache, and so forgets the keys found absent here.
    const { answers } = this.#recent;
    const startedAt = ++this.#queryCount;
    const missed: AffectedKeys[] = [];
    this.#filling.add(missed);
    try {
      const found = await this.#source.fetchShared(spec, this.codecs, keys);
      const aliases = this.#options.aliases();
      // The query may have come before those writes. They are applied again afterwards, so that nothing old stays, and
      // beforehand, so that an old row is not compared with its newer self.
      missed.forEach(this.#drop);
      return found.map((rows, i) => {
        if (rows.length > 0) return this.#keep(rows, [spec, keys[i]], { aliases, answers, startedAt });
        answers.known.set(this.#recent.absenceId(spec, keys[i]), []);
        return ABSENT;
      });
    } finally {
      this.#filling.delete(missed);
      missed.forEach(this.#drop);
    }
  }

  /** Caches the rows that one key has found, and expires the snapshot if they contradict what it holds. */
  #keep(rows: readonly FoundRow[], asked: SpecKey, { aliases, answers, startedAt }: KeepOptions): RecentLookup {
    const recent = this.#recent;
    const { identity } = this.#options;
    const sameKey = rows.map(({ data }) => this.#keysOf([identity], data).map((key) => recent.get(...key))[0]);
    const names = rows.length === 1 ? this.#keysOf(aliases, rows[0].data) : [];
    const differing = sameKey.filter((held, at) => held && !isDeepStrictEqual(held.data[0], rows[at].data));
    // Two queries at once have seen a row on either side of a write, whose news is most likely about to come. Neither
    // is known to be the newer.
    if (differing.length > 0 && differing.every((held) => held && held.arrivedAt >= startedAt)) {
      const ids = rows.flatMap(({ data }) =>
        this.#keysOf([identity], data).map(([, { cast }]) => cast as CanonicalKey),
      );
      recent.dropRows(identity, ids);
      return this.#lookupFor(rows);
    }
    const changed = differing.length > 0 || names.some((name) => answers.known.has(recent.absenceId(...name)));
    // The table has changed, and no older row may be served after this one.
    if (changed) this.#source.entry.outdated(this);

    const lone = rows.length === 1 && !changed;
    const lookup = (lone && sameKey[0]) || this.#lookupFor(rows);
    if (asked[1].cast !== ASK_DATABASE) {
      recent.add(lookup, [asked, ...names]);
      return lookup;
    }
    // The meaning of a key that memory cannot compare, such as 'today', can change while the table does not. So its
    // result lasts only until the next check.
    if (lone) recent.add(lookup, names);
    const dated = Object.assign(new RecentLookup(lookup.data), { rows: lookup.rows, until: answers });
    recent.add(dated, [asked]);
    return dated;
  }

  #lookupFor(rows: readonly FoundRow[]): RecentLookup {
    const lookup = new RecentLookup(rows.map(({ data }) => data));
    lookup.arrivedAt = this.#queryCount;
    if (!this.#options.hydrate) lookup.rows = rows.map(({ build }) => build());
    return lookup;
  }

  #keysOf(specs: readonly IndexSpec[], data: RowData): SpecKey[] {
    return specs.flatMap((spec) => {
      const values = readKeyFields(spec.fields, data);
      if (values.some((value) => value == null)) return [];
      const lookupKey = this.#lookupKeyFor(spec, values);
      return typeof lookupKey.cast === 'symbol' ? [] : [[spec, lookupKey] as const];
    });
  }
}

interface KeepOptions {
  readonly aliases: readonly IndexSpec[];
  readonly answers: KeyAnswerCache;
  /** The number of the query. */
  readonly startedAt: number;
}
