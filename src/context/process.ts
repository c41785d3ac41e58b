// What every copy of this package in one process has in common. Its shape is a format: see docs/formats.md.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { TableOptions } from '../options/options.ts';

/** The caches of one `testing()` call. Each ORM keeps its own state here and is told when the call ends. */
export interface TestingScope {
  readonly ended: boolean;
  readonly state: Map<object, { close(): unknown }>;
  end(): void;
}

export interface Scope {
  readonly enabled: boolean;
  /** By entity class, or by name for one that no ORM has discovered. Wins over `enabled`. */
  readonly entities: ReadonlyMap<unknown, boolean> | undefined;
  readonly testing: TestingScope | undefined;
  readonly cachedOnly: boolean;
  /** A derived value is being computed. */
  readonly computing: boolean;
}

export interface Declaration {
  readonly options: TableOptions;
}

/** What one ORM has committed, or been told to expire. Tables go by their lower-case names. */
export interface News {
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
export interface Member {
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
  hear(news: News): Promise<unknown>;
}

interface Process {
  /** By the function that `finderCache()` returned. */
  readonly statics: WeakMap<object, Declaration>;
  /** By schema. A schema's class can change until the ORM starts, so they are searched, not indexed. */
  readonly schemas: Map<object, Declaration>;
  readonly members: Set<Member>;
  /** The configs of the ORMs that have ever been given a cache. */
  readonly served: WeakSet<object>;
  /** Changes whenever an entity's table may have. */
  generation: number;
  readonly scopes: AsyncLocalStorage<Scope>;
  /** The open `testing()` calls that take in work from outside any scope; the last one gets it. */
  readonly processWide: Scope[];
  /** Called as the first scope is entered; undefined from then on. */
  onFirstScope: (() => void)[] | undefined;
}

const KEY = Symbol.for('mikro-orm-finder-cache.process.v1');
const holder = globalThis as { [KEY]?: Process };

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

export const thisProcess: Process = holder[KEY];
