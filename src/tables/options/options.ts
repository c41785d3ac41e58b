import type { FilterQuery, QueryOrderMap } from '@mikro-orm/core';
import { FinderCacheError } from '../../base/errors.ts';
import type { OptionRule } from '../../base/option-rules.ts';
import { checkOptions, isName, isNameList, isObject, isRecord, optionRules } from '../../base/option-rules.ts';
import type { VersionStore } from '../../freshness/store.ts';
import type { EntityHandle, KeyProperty } from '../../mikro-orm/entity-types.ts';

/** Set on the cache for every table, or on one table. Durations are milliseconds. */
export interface CommonOptions {
  /** Where versions live. Default: `postgresStore()` on PostgreSQL, else `memoryStore()`. */
  store?: VersionStore;
  /** The store is asked at most once per `ttl`; 0 asks on every lookup. Default: 60 000. */
  ttl?: number;
  /** A table this old is reloaded whatever the store says. Default: 3 600 000. */
  expiresIn?: number;
  /** False sends every read to SQL. Default: true. */
  enabled?: boolean;
  /** How long past its bound a table is served while the database is down. Default: 0. */
  staleIfError?: number;
  /** A larger table is not cached. Default: 100 000. */
  maxRows?: number;
  /** How many snapshots of a table are kept for different schemas and filter parameters. Default: 100. */
  maxSnapshots?: number;
  /** False answers a miss with `null` and no query. Default: true. */
  fallback?: boolean;
  /** False leaves EntityManager reads alone, so that only finders use the cache. Default: true. */
  entityManager?: boolean;
  /** The order of rows that a query leaves tied: as the database's scan delivers them, or by primary key. Default: `'scan'`. */
  ties?: 'scan' | 'key';
  /** Callers get SQL's answer, and memory's is compared with it afterwards. Default: false. */
  shadow?: boolean;
  /** The share of memory's answers, from 0 to 1, that is compared with SQL's afterwards. Default: 0. */
  verify?: number;
}

/** An entity class, schema or name, alone or with its table's options. */
export type DeclaredEntity = EntityHandle | string | readonly [entity: EntityHandle | string, options?: TableOptions];

export interface FinderCacheOptions extends CommonOptions {
  /** Entities to cache besides those that declare it themselves. These options win over an entity's own. */
  entities?: readonly DeclaredEntity[];
  /** Options on entities or properties that are the application's own, and mean nothing to MikroORM. */
  ownMappingOptions?: readonly string[];
  /** Monotonic milliseconds, for tests that step time. Default: `performance.now()`. */
  clock?: () => number;
  /**
   * Says that `onReserveConnection`, or a Kysely dialect of your own, prepares a connection alike for every request.
   * Without it, an ORM that has either reads from SQL. Default: false.
   */
  uniformReserveHook?: boolean;
  /** For RDS Proxy: the cache's own statements use no setting and no cursor, and stay under 16 KB. Default: false. */
  avoidPinning?: boolean;
}

type Untyped<T, Then, Else> = unknown extends T ? Then : Else;
type Property<T> = Untyped<T, string, KeyProperty<T>>;
/** Any string. The other members keep a literal from widening under `satisfies`. */
type Path<T> = Property<T> | `${string}.${string}` | (string & Record<never, never>);
type Where<T> = Untyped<T, object, FilterQuery<T>>;
type Order<T> = Untyped<T, object, QueryOrderMap<T> | QueryOrderMap<T>[]>;

export type NamedFinder<T = unknown> =
  { by: Property<T> | readonly Property<T>[]; where?: Where<T> } | { index: (row: Untyped<T, never, T>) => unknown };

export interface TableOptions<T = unknown> extends CommonOptions {
  /** The rows that finders see. Never narrows what the EntityManager returns. */
  where?: Where<T>;
  /** The order of `all()`, `findAll()` and `snapshot().rows`. */
  orderBy?: Order<T>;
  /** To-one relations, by path, that rows carry as shared rows; lazy properties to load. */
  populate?: readonly Path<T>[];
  /** Other entities whose writes expire this one. Pass a function if they are not defined yet. */
  dependsOn?: readonly (EntityHandle | string)[] | (() => readonly (EntityHandle | string)[]);
  /** Properties that finders compare without case. */
  caseInsensitive?: readonly Property<T>[];
  finders?: Readonly<Record<string, NamedFinder<T>>>;
  /** `'rows'` caches a large table key by key, up to `maxRows` rows. Default: `'table'`. */
  mode?: 'table' | 'rows';
}

export const DEFAULT_SETTINGS = {
  ttl: 60_000,
  expiresIn: 3_600_000,
  enabled: true,
  staleIfError: 0,
  maxRows: 100_000,
  maxSnapshots: 100,
  fallback: true,
  entityManager: true,
  ties: 'scan' as 'scan' | 'key',
  shadow: false,
  verify: 0,
};

export type CacheSettings = typeof DEFAULT_SETTINGS & { store: VersionStore };

export const COMMON_RULES = {
  store: ['a store, such as postgresStore()', (v) => isObject(v) && typeof v.open === 'function'],
  ttl: optionRules.duration,
  expiresIn: optionRules.duration,
  enabled: optionRules.flag,
  staleIfError: optionRules.duration,
  maxRows: optionRules.count,
  maxSnapshots: optionRules.count,
  fallback: optionRules.flag,
  entityManager: optionRules.flag,
  ties: ["'scan' or 'key'", (v) => v === 'scan' || v === 'key'],
  shadow: optionRules.flag,
  verify: [
    'a number from 0 to 1, such as 0.01 for one read in a hundred',
    (v) => typeof v === 'number' && v >= 0 && v <= 1,
  ],
} satisfies Record<string, OptionRule>;

const TABLE_RULES: Record<string, OptionRule> = {
  ...COMMON_RULES,
  where: optionRules.condition,
  orderBy: optionRules.order,
  populate: optionRules.names,
  dependsOn: [
    'an array of entities, or a function that returns one (use a function for entities defined later)',
    (v) =>
      Array.isArray(v) ? v.every((e) => typeof e === 'function' || isObject(e) || isName(e)) : typeof v === 'function',
  ],
  caseInsensitive: optionRules.names,
  finders: ['an object of named finders', isRecord],
  mode: ["'table' or 'rows'", (v) => v === 'table' || v === 'rows'],
};

const BY_RULES: Record<string, OptionRule> = {
  by: ['a property name or an array of them', (v) => isName(v) || (isNameList(v) && (v as string[]).length > 0)],
  where: optionRules.condition,
};

export function checkCacheOptions(options: FinderCacheOptions): FinderCacheOptions {
  return checkOptions('new FinderCache()', options, {
    ...COMMON_RULES,
    entities: ['an array of entities, their names, or pairs of one and its options', Array.isArray],
    ownMappingOptions: ['an array of names', isNameList],
    clock: optionRules.fn,
    uniformReserveHook: optionRules.flag,
    avoidPinning: optionRules.flag,
  });
}

export function checkTableOptions(call: string, options: TableOptions, entity?: string): TableOptions {
  const checked = checkOptions(call, options, TABLE_RULES, entity);
  for (const [name, finder] of Object.entries(checked.finders ?? {})) {
    const computed = isRecord(finder) && 'index' in finder;
    const set = checkOptions(`finder '${name}'`, finder, computed ? { index: optionRules.fn } : BY_RULES, entity);
    if (computed && checked.mode === 'rows') {
      const message = `Finder '${name}' computes its key, which needs every row, and mode: 'rows' holds only some. Give it { by: 'property' }.`;
      throw new FinderCacheError('INVALID_OPTION', message, { entity, value: finder });
    }
    if (!('by' in set || 'index' in set)) {
      const message = `Finder '${name}' has no key. Give it { by: 'property' } or { index: (row) => key }.`;
      throw new FinderCacheError('INVALID_OPTION', message, { entity, value: finder });
    }
  }
  return checked;
}
