// What every copy of this package in one process has in common. Its shape is a format: see docs/formats.md.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { BypassReason } from '../../base/bypass.ts';
import type { TableOptions } from '../options/options.ts';

/** The caches of one `testing()` call. Each ORM keeps its own state here and is told when the call ends. */
export interface TestingScope {
  readonly ended: boolean;
  readonly state: Map<object, { close(): unknown }>;
  end(): void;
}

/** Why a read of a table sends SQL. */
export interface SqlCause {
  readonly reason: BypassReason | 'miss';
  /** The cause, then the remedy. */
  readonly detail: string;
}

/** One lookup, one call to the driver, or one hand-written statement. */
export interface TracedRead {
  readonly site: string | undefined;
  /** By entity. Undefined if memory answered. */
  readonly outcomes: Map<string, SqlCause | undefined>;
  /** Each with the cached entities that it reads, and the cause for those that have no outcome. */
  readonly statements: { readonly sql: string; readonly entities: ReadonlyMap<string, SqlCause> }[];
  /** In shadow, memory tries the read afterwards, and may find a better cause. */
  preview?: Promise<unknown>;
}

export interface ExplainTrace {
  /** The lists of the `explain` calls around this code that are still open. */
  readonly lists: readonly { open: boolean; readonly reads: TracedRead[] }[];
  /** Where the application made the call to MikroORM that is under way. */
  readonly site?: string | undefined;
  readonly read?: TracedRead | undefined;
}

export interface CacheScope {
  readonly enabled: boolean;
  /** By entity class, or by name for one that no ORM has discovered. Wins over `enabled`. */
  readonly entities: ReadonlyMap<unknown, boolean> | undefined;
  readonly testing: TestingScope | undefined;
  readonly cachedOnly: boolean;
  /** A derived value is being computed. */
  readonly computing: boolean;
  /**
   * The cache reads for itself, so tables in shadow answer. A `preview` counts in their statistics, in place of the
   * caller's read. A `repeat` counts nowhere.
   */
  readonly rehearsal?: 'preview' | 'repeat' | undefined;
  /** Set inside `explain`. */
  readonly trace?: ExplainTrace | undefined;
}

export interface TableDeclaration {
  readonly options: TableOptions;
}

/** What one ORM has committed, or been told to expire. Tables go by their lower-case names. */
export interface InvalidationNotice {
  readonly written: readonly string[];
  /** These may be unchanged. */
  readonly suspected: readonly string[];
  /** The tables that the sender has told its own stores of. */
  readonly published: readonly string[];
  /** The catalog may have changed too. */
  readonly defines: boolean;
  readonly cause: 'write' | 'manual';
}

/** An open ORM with a cache, as the others see it. */
export interface PeerOrm {
  readonly orm: MikroORM;
  /** Equal for ORMs that may be on one database. */
  database: string;
  caches(meta: EntityMetadata): boolean;
  /** As `cache.finder`. */
  finder(entity: unknown, by: unknown): unknown;
  /** The tables that its values depend on. */
  tables(): string[];
  /** Has it follow its own writes to another member's tables. */
  watch(tables: readonly string[]): void;
  hear(news: InvalidationNotice): Promise<unknown>;
}

/** What the core reads of a `counters()` call. `measures/counters/defined.ts` has the other fields. */
export interface CountedTables {
  /** Lists each table whose writes can change a counter's column, with the table of that column. */
  readonly counting: (orm: MikroORM) => Iterable<readonly [table: string, owner: string]>;
}

interface ProcessState {
  /** By the function that `finderCache()` returned. */
  readonly statics: WeakMap<object, TableDeclaration>;
  /** By schema. A schema's class can change until the ORM starts, so they are searched, not indexed. */
  readonly schemas: Map<object, TableDeclaration>;
  readonly members: Set<PeerOrm>;
  /** The configs of the ORMs that have ever been given a cache. */
  readonly served: WeakSet<object>;
  /** Changes whenever an entity's table may have. */
  generation: number;
  readonly scopes: AsyncLocalStorage<CacheScope>;
  /** The open `testing()` calls that take in work from outside any scope; the last one gets it. */
  readonly processWide: CacheScope[];
  /** Called as the first scope is entered; undefined from then on. */
  onFirstScope: (() => void)[] | undefined;
}

const KEY = Symbol.for('mikro-orm-finder-cache.process.v1');
const COUNTERS_KEY = Symbol.for('mikro-orm-finder-cache.counters.v1');
const holder = globalThis as { [KEY]?: ProcessState; [COUNTERS_KEY]?: Set<CountedTables> };

holder[KEY] ??= {
  statics: new WeakMap(),
  schemas: new Map(),
  members: new Set(),
  served: new WeakSet(),
  generation: 0,
  scopes: new AsyncLocalStorage(),
  processWide: [],
  onFirstScope: [],
};

holder[COUNTERS_KEY] ??= new Set();

export const thisProcess: ProcessState = holder[KEY];

/** Every `counters()` call of the process that no later one has replaced. */
export const registeredCounters: Set<CountedTables> = holder[COUNTERS_KEY];
