import { LRUCache } from 'lru-cache';
import type { Codec } from '../../base/column-types/codec.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import type { RowData } from '../../base/sql-types.ts';
import { KeyAnswerCache } from './answer-caches.ts';
import type { HitMemos } from './hit-memo.ts';
import { isMemoizableKey } from './hit-memo.ts';
import type { IndexSpec } from './lookup-keys.ts';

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

  constructor(data: readonly RowData[]) {
    this.data = data;
  }
}

/** The links are limited, as one key has endless spellings and they may come from a URL. */
const MAX_LINKS = 32;

interface RecentIndex extends HitMemos {
  readonly codecs: readonly Codec[];
  /** The results by key, exactly as the caller passed it. Composite keys are not listed here. */
  readonly typed: Map<unknown, RecentLookup>;
}

/** The LRU cache behind a `PartialSnapshot`: the results that were used last, up to `maxRows` rows, and their keys. */
export class RecentRows {
  readonly indexes: (RecentIndex | undefined)[] = [];
  readonly #codecs: CodecLookup;
  /** The keys that are known to be absent. Each check replaces this cache. */
  answers = new KeyAnswerCache();
  readonly #byId = new Map<unknown, RecentLookup>();
  readonly #recent: LRUCache<RecentLookup, true>;

  constructor(codecs: CodecLookup, maxRows: number) {
    this.#codecs = codecs;
    this.#recent = new LRUCache({
      maxSize: maxRows,
      sizeCalculation: (_, lookup) => lookup.data.length,
      dispose: (_, lookup) => unlink(lookup),
    });
  }

  get size(): number {
    return this.#recent.calculatedSize;
  }

  forgetAnswers(): void {
    this.answers = new KeyAnswerCache();
  }

  index(spec: IndexSpec): RecentIndex {
    const held = this.indexes[spec.id];
    if (held) return held;
    const typed = new Map<unknown, RecentLookup>();
    const found = { get: (key: unknown) => this.#use(typed.get(key))?.promise };
    const peeked = { get: (key: unknown) => this.#use(typed.get(key))?.rows?.[0] };
    const index = { codecs: spec.fields.map(this.#codecs), typed, found, peeked };
    this.indexes[spec.id] = index;
    return index;
  }

  get(id: string): RecentLookup | undefined {
    const lookup = this.#byId.get(id);
    if (!lookup?.until || lookup.until === this.answers) return this.#use(lookup);
    this.#recent.delete(lookup);
    return undefined;
  }

  /** Caches a result under these `lookupId`s, unless it is larger than the whole cache. */
  add(lookup: RecentLookup, ids: readonly string[]): void {
    this.#recent.set(lookup, true);
    for (const id of ids) this.#link(lookup, this.#byId, id);
  }

  /** Lets the hot path find a single shared row by this spelling of its key. */
  remember(spec: IndexSpec, key: unknown, lookup: RecentLookup): void {
    if (lookup.rows?.length !== 1 || lookup.until || !isMemoizableKey(key) || lookup.links.length >= MAX_LINKS) return;
    lookup.promise ??= Promise.resolve(lookup.rows[0]);
    this.#link(lookup, this.index(spec).typed, key);
  }

  #use(lookup: RecentLookup | undefined): RecentLookup | undefined {
    if (lookup !== undefined) this.#recent.get(lookup);
    return lookup;
  }

  #link(lookup: RecentLookup, map: Map<unknown, RecentLookup>, key: unknown): void {
    if (map.get(key) === lookup || !this.#recent.has(lookup)) return;
    map.set(key, lookup);
    // `concat` makes an array of the exact size, whereas `push` would leave room for 16 more items.
    lookup.links = lookup.links.concat([map, key]);
  }
}

function unlink(lookup: RecentLookup): void {
  const { links } = lookup;
  for (let i = 0; i < links.length; i += 2) {
    const map = links[i] as Map<unknown, RecentLookup>;
    if (map.get(links[i + 1]) === lookup) map.delete(links[i + 1]);
  }
  lookup.links = [];
}
