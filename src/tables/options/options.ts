import type { FilterQuery, QueryOrderMap } from '@mikro-orm/core';
import { FinderCacheError } from '../../base/errors.ts';
import type { OptionRule } from '../../base/option-rules.ts';
import { checkOptions, isName, isNameList, isObject, isRecord, optionRules } from '../../base/option-rules.ts';
import type { VersionStore } from '../../freshness/store.ts';
import type { EntityHandle, KeyProperty } from '../../mikro-orm/entity-types.ts';

/**
 * The options that can be set on the cache, for every table, or on one table, whose value wins. Durations are
 * milliseconds.
 */
export interface CommonOptions {
  /**
   * The store that says whether a table has changed. Default: `postgresStore()` on PostgreSQL, else `memoryStore()`.
   */
  store?: VersionStore;
  /**
   * How long a table is served before the store is asked whether it has changed; 0 asks on every lookup. Default: 60
   * 000.
   */
  ttl?: number;
  /** The age at which a table is reloaded, whatever the store says. Default: 3 600 000. */
  expiresIn?: number;
  /** Set it to false to send every read to SQL. Default: true. */
  enabled?: boolean;
  /** How long an out-of-date table is still served while the database is down or hangs. Default: 0. */
  staleIfError?: number;
  /**
   * A table with more rows is read from SQL. With `mode: 'rows'`, it is the most rows that are kept. Default: 100 000.
   */
  maxRows?: number;
  /**
   * How many copies of a table are kept for different schemas and filter parameters, beside the default one. Default:
   * 100.
   */
  maxSnapshots?: number;
  /** Whether a key that memory lacks is looked up in the database. If false, the answer is `null`. Default: true. */
  fallback?: boolean;
  /** Whether EntityManager reads, such as `em.find`, use the cache. If false, only finders do. Default: true. */
  entityManager?: boolean;
  /**
   * The order of rows that a query's `orderBy` leaves tied: that of the database's scan, or by primary key. Default:
   * `'scan'`.
   */
  ties?: 'scan' | 'key';
  /** If true, callers get SQL's answer, and memory's is only compared with it afterwards. Default: false. */
  shadow?: boolean;
  /** The share of memory's answers, from 0 to 1, that is compared with SQL's afterwards. Default: 0. */
  verify?: number;
}

/** An item of a cache's `entities`: an entity class, schema or name, alone or paired with its table's options. */
export type DeclaredEntity = EntityHandle | string | readonly [entity: EntityHandle | string, options?: TableOptions];

/** The options of `new FinderCache()`. */
export interface FinderCacheOptions extends CommonOptions {
  /**
   * Entities to cache besides those that declare it themselves. Options given here win over an entity's own. Default:
   * none.
   */
  entities?: readonly DeclaredEntity[];
  /**
   * The names of options on entities or properties that are the application's own, and mean nothing to MikroORM. The
   * cache otherwise distrusts a mapping option that it does not know. Default: none.
   */
  ownMappingOptions?: readonly string[];
  /** Gives the time in monotonic milliseconds, for tests that step time. Default: `performance.now()`. */
  clock?: () => number;
  /**
   * Set it to true if `onReserveConnection`, or a Kysely dialect of your own, prepares a connection in the same way for
   * every request. Without it, an ORM that has either reads from SQL. Default: false.
   */
  uniformReserveHook?: boolean;
  /**
   * Set it to true behind RDS Proxy. The cache's own statements then use no setting and no cursor, and stay under 16
   * KB, so that the proxy does not pin their connection. Default: false.
   */
  avoidPinning?: boolean;
  /**
   * Set it to true to keep the results of QueryBuilder and `em.execute` selects that depend on cached tables alone, so
   * that a repeated one sends no SQL. It has an effect only on PostgreSQL. Default: false.
   */
  handWritten?: boolean;
}

type Untyped<T, Then, Else> = unknown extends T ? Then : Else;
type Property<T> = Untyped<T, string, KeyProperty<T>>;
/** Accepts any string. The first two members keep a literal from widening under `satisfies`. */
type Path<T> = Property<T> | `${string}.${string}` | (string & Record<never, never>);
type Where<T> = Untyped<T, object, FilterQuery<T>>;
type Order<T> = Untyped<T, object, QueryOrderMap<T> | QueryOrderMap<T>[]>;

/**
 * A finder that is declared in a table's `finders`. It looks rows up `by` properties, among those that meet `where`, or
 * by the key that `index` computes from each row.
 */
export type NamedFinder<T = unknown> =
  { by: Property<T> | readonly Property<T>[]; where?: Where<T> } | { index: (row: Untyped<T, never, T>) => unknown };

/** The options of one cached table, as `finderCache()`, `cached()` and a cache's `entities` take them. */
export interface TableOptions<T = unknown> extends CommonOptions {
  /** A condition on the rows that finders see. It never narrows what the EntityManager returns. Default: every row. */
  where?: Where<T>;
  /** The order of a finder's `all()`, `findAll()` and `snapshot().rows`. */
  orderBy?: Order<T>;
  /** The to-one relations, by path, that rows carry as shared rows, and the lazy properties to load. Default: none. */
  populate?: readonly Path<T>[];
  /** Other entities whose writes expire this one. Pass a function if they are not defined yet. Default: none. */
  dependsOn?: readonly (EntityHandle | string)[] | (() => readonly (EntityHandle | string)[]);
  /** The text properties that finders compare without regard to case. Default: none. */
  caseInsensitive?: readonly Property<T>[];
  /** Finders by name, for keys that have a condition or are computed. Default: none. */
  finders?: Readonly<Record<string, NamedFinder<T>>>;
  /**
   * `'table'` holds the whole table. `'rows'` caches a large one key by key, up to `maxRows` rows. Default: `'table'`.
   */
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

/** The common options of one table or derived function, with every default filled in. */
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
    handWritten: optionRules.flag,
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
