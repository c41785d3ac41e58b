import { LRUCache } from 'lru-cache';
import type { Codec } from '../../base/column-types/codec.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import type { RowData } from '../../base/sql-types.ts';
import { KeyAnswerCache } from './answer-caches.ts';
import type { HitMemos } from './hit-memo.ts';
import { isMemoizableKey } from './hit-memo.ts';
import type { IndexSpec } from './lookup-keys.ts';

/** What the database gave for a key: one row, which several keys can lead to, or a list. */
export class RecentLookup {
  readonly data: readonly RowData[];
  /** The shared rows, once a finder has asked for them. */
  rows: readonly object[] | undefined = undefined;
  /** What `find` returns, for a lone row. */
  promise: Promise<object> | undefined = undefined;
  /** Each map that leads here, then its key; flat, to keep an entry small. */
  links: unknown[] = [];
  /** Set if it may be served only while these are the cache's `answers`. */
  until: KeyAnswerCache | undefined = undefined;

  constructor(data: readonly RowData[]) {
    this.data = data;
  }
}

/** A row has endless spellings, and they may come from a URL. */
const MAX_LINKS = 32;

interface RecentIndex extends HitMemos {
  readonly codecs: readonly Codec[];
  /** By single key, as it was typed. */
  readonly typed: Map<unknown, RecentLookup>;
}

/** The entries that were used last, up to a number of rows, and the keys that lead to them. */
export class RecentRows {
  readonly indexes: (RecentIndex | undefined)[] = [];
  readonly #codecs: CodecLookup;
  /** Absent keys, and the queries under way. */
  answers = new KeyAnswerCache();
  readonly #byId = new Map<unknown, RecentLookup>();
  readonly #recent: LRUCache<RecentLookup, true>;

  constructor(codecs: CodecLookup, maxRows: number) {
    this.#codecs = codecs;
    this.#recent = new LRUCache({
      maxSize: maxRows,
      sizeCalculation: (_, entry) => entry.data.length,
      dispose: (_, entry) => unlink(entry),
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
    const entry = this.#byId.get(id);
    if (!entry?.until || entry.until === this.answers) return this.#use(entry);
    this.#recent.delete(entry);
    return undefined;
  }

  /** Holds `entry` under these ids, unless it is larger than the whole cache. */
  add(entry: RecentLookup, ids: readonly string[]): void {
    this.#recent.set(entry, true);
    for (const id of ids) this.#link(entry, this.#byId, id);
  }

  /** Lets the hot path find a lone shared row by this spelling of its key. */
  remember(spec: IndexSpec, key: unknown, entry: RecentLookup): void {
    if (entry.rows?.length !== 1 || entry.until || !isMemoizableKey(key) || entry.links.length >= MAX_LINKS) return;
    entry.promise ??= Promise.resolve(entry.rows[0]);
    this.#link(entry, this.index(spec).typed, key);
  }

  #use(entry: RecentLookup | undefined): RecentLookup | undefined {
    if (entry !== undefined) this.#recent.get(entry);
    return entry;
  }

  #link(entry: RecentLookup, map: Map<unknown, RecentLookup>, key: unknown): void {
    if (map.get(key) === entry || !this.#recent.has(entry)) return;
    map.set(key, entry);
    // `push` would leave room for 16 more.
    entry.links = entry.links.concat([map, key]);
  }
}

function unlink(entry: RecentLookup): void {
  const { links } = entry;
  for (let i = 0; i < links.length; i += 2) {
    const map = links[i] as Map<unknown, RecentLookup>;
    if (map.get(links[i + 1]) === entry) map.delete(links[i + 1]);
  }
  entry.links = [];
}
