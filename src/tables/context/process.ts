// The state that all copies of this package in one process share, through `globalThis`. The copies may be of different
// releases, so the fields of these types are a format and must keep their names: see docs/formats.md.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { BypassReason } from '../../base/bypass.ts';
import type { RowWritesByTable } from '../../base/row-write.ts';
import type { TableOptions } from '../options/options.ts';

/** The caches of one `testing()` call. Each ORM puts its own in `state`, and they are closed when the call ends. */
export interface TestingScope {
  readonly ended: boolean;
  readonly state: Map<object, { close(): unknown }>;
  end(): void;
}

/** Why a read of a table sends SQL. */
export interface SqlCause {
  readonly reason: BypassReason | 'miss';
  /** The cause in words, followed by the remedy. */
  readonly detail: string;
}

/** What `explain` records of one lookup, one call to the driver, or one hand-written statement. */
export interface TracedRead {
  /** The place in the application's code that made the read. */
  readonly site: string | undefined;
  /** For each entity, why it was read from SQL; undefined if memory answered. */
  readonly outcomes: Map<string, SqlCause | undefined>;
  /** The statements sent, each with the cached entities that it reads and the cause to show if one has no outcome. */
  readonly statements: { readonly sql: string; readonly entities: ReadonlyMap<string, SqlCause> }[];
  /** In shadow, settles when memory has tried the read too, which may find a more exact cause. */
  preview?: Promise<unknown>;
}

/** The part of a scope through which reads reach the `explain` calls around them. */
export interface ExplainTrace {
  /** The list of reads of each enclosing `explain` call. A list is `open` until its call ends. */
  readonly lists: readonly { open: boolean; readonly reads: TracedRead[] }[];
  /** The place in the application's code that made the call to MikroORM that is under way. */
  readonly site?: string | undefined;
  /** The read that is under way. */
  readonly read?: TracedRead | undefined;
}

/** The settings that `disable`, `testing`, `cachedOnly` and the like apply to all the code that they run. */
export interface CacheScope {
  readonly enabled: boolean;
  /** Overrides `enabled` for single entities: by class, or by name for a class that no ORM has discovered. */
  readonly entities: ReadonlyMap<unknown, boolean> | undefined;
  readonly testing: TestingScope | undefined;
  readonly cachedOnly: boolean;
  /** True while a derived value is being computed, when every read goes to SQL. */
  readonly computing: boolean;
  /**
   * Set while the cache reads for itself, so that tables in shadow answer. A `preview` counts in their statistics, in
   * place of the caller's read. A `repeat` counts nowhere.
   */
  readonly rehearsal?: 'preview' | 'repeat' | undefined;
  /** Set inside `explain`. */
  readonly trace?: ExplainTrace | undefined;
}

/** What `finderCache()` or `cached()` has declared of an entity. */
export interface TableDeclaration {
  readonly options: TableOptions;
}

/** Tells the other ORMs in the process what one ORM has committed or invalidated. Table names are in lower case. */
export interface InvalidationNotice {
  readonly written: readonly string[];
  /** The tables that may or may not have changed. */
  readonly suspected: readonly string[];
  /** The tables whose changes the sender publishes to its own stores, so that the receiver need not. */
  readonly published: readonly string[];
  /** All the writes to those of the written tables whose rows are known. A copy that ignores this drops every row. */
  readonly rows?: RowWritesByTable | undefined;
  /** True if the catalog may have changed too. */
  readonly defines: boolean;
  readonly cause: 'write' | 'manual';
}

/** An open ORM with a cache, as the other ORMs in the process see it, whichever copy of the package serves it. */
export interface PeerOrm {
  readonly orm: MikroORM;
  /** Identifies the database. It is equal for ORMs that may be on the same one. */
  database: string;
  /** Whether the ORM caches this entity. */
  caches(meta: EntityMetadata): boolean;
  /** Gives a finder, as `cache.finder` does. */
  finder(entity: unknown, by: unknown): unknown;
  /** The tables that the ORM's cached values depend on. */
  tables(): string[];
  /** Makes the ORM track its own writes to these tables, which a peer caches. */
  watch(tables: readonly string[]): void;
  /** Invalidates the ORM's values at once. The promise settles when its stores have been told. */
  hear(notice: InvalidationNotice): Promise<unknown>;
}

/** The part of a `counters()` definition that the core reads. `measures/counters/registry.ts` has the other fields. */
export interface CountedTables {
  /** Lists each table whose writes can change a counter's column, with the table of that column. */
  readonly counting: (orm: MikroORM) => Iterable<readonly [table: string, owner: string]>;
}

interface ProcessState {
  /** The declarations in entity classes, by the function that `finderCache()` returned. */
  readonly statics: WeakMap<object, TableDeclaration>;
  /** The declarations of `cached()`, by schema. A schema's class can change until the ORM starts, so it is no key. */
  readonly schemas: Map<object, TableDeclaration>;
  readonly members: Set<PeerOrm>;
  /** The configs of the ORMs that have ever been given a cache. */
  readonly served: WeakSet<object>;
  /** Goes up whenever an entity may have got another cached table, so that finders look theirs up again. */
  generation: number;
  readonly scopes: AsyncLocalStorage<CacheScope>;
  /** The open `testing()` calls with `processWide`. Work that is in no scope uses the last one. */
  readonly processWide: CacheScope[];
  /** Callbacks for when the first scope is entered. Undefined from then on. */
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
