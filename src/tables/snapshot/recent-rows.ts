import { LRUCache } from 'lru-cache';
import { ASK_DATABASE, type CanonicalKey, type Codec } from '../../base/column-types/codec.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import { getOrInsert } from '../../base/maps.ts';
import type { RowData } from '../../base/sql-types.ts';
import { KeyAnswerCache } from './answer-caches.ts';
import type { HitMemos } from './hit-memo.ts';
import { isMemoizableKey } from './hit-memo.ts';
import { type IndexSpec, type LookupKey, lookupId } from './lookup-keys.ts';
import { RowHolders } from './row-holders.ts';

/** The database's result for a key in rows mode: a single row, which several keys can lead to, or a list of rows. */
export class RecentLookup {
  readonly data: readonly RowData[];
  /** The shared rows, once a finder has asked for them. */
  rows: readonly object[] | undefined = undefined;
  /** The promise that `find` returns, if there is a single row. */
  promise: Promise<object> | undefined = undefined;
  /** Each map that points here, followed by the key in that map, for removal on eviction. It is flat to save memory. */
  links: unknown[] = [];
  /** If set, the result may be served only while this is still `RecentRows.answers`, that is, until the next check. */
  until: KeyAnswerCache | undefined = undefined;
  /** How many queries the snapshot had begun when this result came. */
  arrivedAt = 0;

  constructor(data: readonly RowData[]) {
    this.data = data;
  }
}

/** The links are limited, as one key has endless spellings and they may come from a URL. */
const MAX_LINKS = 32;

interface RecentIndex extends HitMemos {
  readonly codecs: readonly Codec[];
  /** The results by canonical key. */
  readonly exact: Map<unknown, RecentLookup>;
  /** The results by `lookupId`, for keys that memory cannot compare. */
  readonly inexact: Map<unknown, RecentLookup>;
  /** The results by key, exactly as the caller passed it. Composite keys are not listed here. */
  readonly typed: Map<unknown, RecentLookup>;
  /** A part of the id of each absent key, so that counting it up forgets all absences of that kind at once. */
  readonly eras: { exact: number; inexact: number };
}

/** One of a table's keys, with a value for it. */
export type SpecKey = readonly [IndexSpec, LookupKey];

/** The results of one of a table's keys that some writes may have added a row to. */
export interface GainingKeys {
  readonly spec: IndexSpec;
  readonly keys: readonly CanonicalKey[];
  /** Whether any other key may have gained one too. */
  readonly others: boolean;
  /** Whether the database keeps the key unique, so that a result with a row has no room for another. */
  readonly unique: boolean;
}

/** The LRU cache behind a `PartialSnapshot`: the results that were used last, up to `maxRows` rows, and their keys. */
export class RecentRows {
  readonly indexes: (RecentIndex | undefined)[] = [];
  readonly #codecs: CodecLookup;
  /** The keys that are known to be absent. Each check replaces this cache. */
  answers = new KeyAnswerCache();
  readonly #recent: LRUCache<RecentLookup, true>;
  /** Made at the first write by each key, so that a table that is only read does not pay for them. */
  readonly #holders = new Map<IndexSpec, RowHolders<RecentLookup>>();

  constructor(codecs: CodecLookup, maxRows: number) {
    this.#codecs = codecs;
    this.#recent = new LRUCache({
      maxSize: maxRows,
      sizeCalculation: (_, lookup) => lookup.data.length,
      dispose: (_, lookup) => {
        unlink(lookup);
        for (const holders of this.#holders.values()) holders.delete(lookup);
      },
    });
  }

  get size(): number {
    return this.#recent.calculatedSize;
  }

  forgetAnswers(): void {
    this.answers = new KeyAnswerCache();
  }

  forgetAbsences(): void {
    this.answers.known.clear();
  }

  index(spec: IndexSpec): RecentIndex {
    const held = this.indexes[spec.id];
    if (held) return held;
    const typed = new Map<unknown, RecentLookup>();
    const found = { get: (key: unknown) => this.#use(typed.get(key))?.promise };
    const peeked = { get: (key: unknown) => this.#use(typed.get(key))?.rows?.[0] };
    const [codecs, eras] = [spec.fields.map(this.#codecs), { exact: 0, inexact: 0 }];
    const index = { codecs, exact: new Map(), inexact: new Map(), typed, eras, found, peeked };
    this.indexes[spec.id] = index;
    return index;
  }

  get(spec: IndexSpec, key: LookupKey): RecentLookup | undefined {
    const { exact, inexact } = this.index(spec);
    const lookup = key.cast === ASK_DATABASE ? inexact.get(lookupId(spec, key)) : exact.get(key.cast);
    if (!lookup?.until || lookup.until === this.answers) return this.#use(lookup);
    this.#recent.delete(lookup);
    return undefined;
  }

  /** The id under which `answers` has a key that is absent. */
  absenceId(spec: IndexSpec, key: LookupKey): string {
    return `${this.index(spec).eras[key.cast === ASK_DATABASE ? 'inexact' : 'exact']} ${lookupId(spec, key)}`;
  }

  /** Caches a result under these keys, unless it is larger than the whole cache. */
  add(lookup: RecentLookup, keys: readonly SpecKey[]): void {
    const isNew = !this.#recent.has(lookup);
    if (!this.#recent.set(lookup, true).has(lookup)) return;
    if (isNew) for (const holders of this.#holders.values()) holders.add(lookup);
    for (const [spec, key] of keys) {
      const { exact, inexact } = this.index(spec);
      if (key.cast === ASK_DATABASE) this.#link(lookup, inexact, lookupId(spec, key));
      else this.#link(lookup, exact, key.cast);
    }
  }

  /** Lets the hot path find a single shared row by this spelling of its key. */
  remember(spec: IndexSpec, given: unknown, key: LookupKey, lookup: RecentLookup): void {
    const { exact, typed } = this.index(spec);
    if (lookup.rows?.length !== 1 || !isMemoizableKey(given) || lookup.links.length >= MAX_LINKS) return;
    if (exact.get(key.cast) !== lookup) return;
    lookup.promise ??= Promise.resolve(lookup.rows[0]);
    this.#link(lookup, typed, given);
  }

  /** Whether each of these keys is that of a row in some result. */
  holdsAll(spec: IndexSpec, keys: readonly CanonicalKey[]): boolean {
    const holders = this.#holdersBy(spec);
    return keys.every((key) => holders.has(key));
  }

  /** Drops every result that holds a row with one of these keys, and forgets that any of them was absent. */
  dropRows(spec: IndexSpec, keys: readonly CanonicalKey[]): void {
    this.#forgetAbsenceOf(spec, keys);
    for (const lookup of this.#holdersBy(spec).of(keys)) this.#recent.delete(lookup);
  }

  /** Forgets what these keys have found, or not found. A row that one of them found stays under its other keys. */
  dropResults({ spec, keys, others, unique }: GainingKeys): void {
    const { exact, inexact, typed, eras } = this.index(spec);
    const found = others && !unique ? exact.values() : keys.flatMap((key) => exact.get(key) ?? []);
    for (const lookup of [...found, ...(unique ? [] : inexact.values())]) {
      unlink(lookup, [exact, inexact, typed]);
      if (lookup.links.length === 0) this.#recent.delete(lookup);
    }
    this.#forgetAbsenceOf(spec, keys);
    eras.inexact++;
    if (others) eras.exact++;
  }

  #forgetAbsenceOf(spec: IndexSpec, keys: readonly CanonicalKey[]): void {
    for (const cast of keys) this.answers.known.delete(this.absenceId(spec, { values: [], cast }));
  }

  #holdersBy(spec: IndexSpec): RowHolders<RecentLookup> {
    return getOrInsert(this.#holders, spec, () => {
      const made = new RowHolders<RecentLookup>(spec.fields, this.index(spec).codecs);
      for (const lookup of this.#recent.keys()) made.add(lookup);
      return made;
    });
  }

  #use(lookup: RecentLookup | undefined): RecentLookup | undefined {
    if (lookup !== undefined) this.#recent.get(lookup);
    return lookup;
  }

  #link(lookup: RecentLookup, map: Map<unknown, RecentLookup>, key: unknown): void {
    const former = map.get(key);
    if (former === lookup) return;
    // Left in `typed`, the former result would still be served, and no write would find it by this key.
    if (former) this.#recent.delete(former);
    map.set(key, lookup);
    // `concat` makes an array of the exact size, whereas `push` would leave room for 16 more items.
    lookup.links = lookup.links.concat([map, key]);
  }
}

/** Takes a result out of these maps, or out of all. */
function unlink(lookup: RecentLookup, maps?: readonly unknown[]): void {
  const { links } = lookup;
  lookup.links = [];
  for (let i = 0; i < links.length; i += 2) {
    const map = links[i] as Map<unknown, RecentLookup>;
    if (maps && !maps.includes(map)) lookup.links.push(map, links[i + 1]);
    else map.delete(links[i + 1]);
  }
}
