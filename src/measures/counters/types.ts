import type { EntityManager, MikroORM, Primary } from '@mikro-orm/core';
import type { Field, MeasureReader, Owner, ValuesOf } from '../types.ts';

/**
 * A wrong value that `verify` or `repair` has found. `owner` is the owner's primary key, `stored` is what the database
 * held, and `actual` is what counting the rows gave. `stored` is null if the column was.
 */
export type Drift<Key, Values> = {
  [Name in keyof Values]: { owner: Key; name: Name; stored: Values[Name] | null; actual: Values[Name] };
}[keyof Values];

/** The options of `verify` and `repair`. */
export interface AuditOptions<Owners, Name> {
  /** Checks only these owners, given as entities or keys. All of them by default. */
  owners?: Iterable<Owners> | undefined;
  /** Checks only the counters with these names. All of them by default. */
  names?: readonly Name[] | undefined;
  /** Checks only this many of the owners, chosen at random. All of them by default. */
  sample?: number | undefined;
  /** How many owners one statement reads, and one transaction repairs. 1 000 by default. */
  batchSize?: number | undefined;
  /** Called after each batch. `done` and `total` count owners, and `wrong` counts the wrong values so far. */
  onProgress?: ((progress: { done: number; total: number; wrong: number }) => unknown) | undefined;
}

/** The options of `fill`. */
export interface FillOptions {
  /** How many owners one transaction fills. 1 000 by default. */
  batchSize?: number | undefined;
  /** Called after each batch. `total` is the number of owners that were left when this call began. */
  onProgress?: ((progress: { done: number; total: number }) => unknown) | undefined;
}

/** The methods that install and maintain counters, whether those have an owner or not. */
export interface CounterUpkeep<T, Values> {
  /**
   * Returns the SQL that installs these counters and the SQL that removes them, for migrations that do not use
   * `CounterSchema`. `up` creates the triggers and counts the existing rows, and can be run again.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { postCount: { count: 'posts' } });
   * const { up } = await stats.sql(orm);
   * await em.execute(up);
   * ```
   */
  sql(
    orm: Pick<MikroORM, 'em'> | EntityManager,
    options?: {
      /** The schema to install in, such as a tenant's. By default, the EntityManager's or else the search path's. */
      schema?: string | undefined;
      /** `up` counts nothing, so writers hardly wait. Call `fill()` after it. False by default. */
      online?: boolean | undefined;
      /** `down` only takes the triggers off, and keeps every value for the next `up`. False by default. */
      keep?: boolean | undefined;
    },
  ): Promise<{ up: string; down: string }>;
  /**
   * Counts the rows again, and returns each stored value that is wrong. It changes nothing, and concurrent writes cause
   * no false alarm.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { postCount: { count: 'posts' } });
   * for (const { owner, name, stored, actual } of await stats.verify(em, { sample: 1000 })) {
   *   console.warn(`${name} of category ${owner} is ${stored}, and should be ${actual}`);
   * }
   * ```
   */
  verify(em: EntityManager, options?: AuditOptions<Owner<T>, keyof Values>): Promise<Drift<Primary<T>, Values>[]>;
  /**
   * Corrects the values that `verify` would report, and returns them as they were. Run it after writes that triggers
   * cannot see. Each batch commits, unless the caller is in a transaction, so it can be stopped and run again.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { postCount: { count: 'posts' } });
   * const repaired = await stats.repair(em, { owners: [1, 2] });
   * console.log(`${repaired.length} values were wrong`);
   * ```
   */
  repair(em: EntityManager, options?: AuditOptions<Owner<T>, keyof Values>): Promise<Drift<Primary<T>, Values>[]>;
  /**
   * Calls a ledger counter's `onChange` for each value that has changed since it was last reported, and returns the
   * number of calls. Each call has its own transaction, and only one process gets it. Run this from a timer or a job.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, {
   *   visits: { manual: true, onChange: (_em, { owner, from, to }) => console.log(owner, from, to) },
   * });
   * await stats.settle(em);
   * ```
   */
  settle(em: EntityManager): Promise<number>;
}

/**
 * What `counters(Entity, ...)` returns: the methods that read, change and maintain the counters of `T`. Those in
 * `Stored` are in the database, and the others are computed when they are read.
 */
export interface Counters<T, Values, Stored extends keyof Values = keyof Values, Manual = never>
  extends MeasureReader<T, Values, Pick<Values, Stored>>,
    CounterUpkeep<T, Pick<Values, Stored>> {
  /**
   * Adds `by` to one owner's manual counter, in the caller's transaction. `by` is 1 by default, and can be negative.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { visits: { manual: true } });
   * await stats.increment(em, 1, 'visits');
   * await stats.increment(em, 1, 'visits', 10);
   * ```
   */
  increment(em: EntityManager, owner: Owner<T>, name: Manual, by?: number): Promise<void>;
  /**
   * Sets one owner's manual counter to 0, in the caller's transaction.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { visits: { manual: true } });
   * await stats.reset(em, 1, 'visits');
   * ```
   */
  reset(em: EntityManager, owner: Owner<T>, name: Manual): Promise<void>;
  /**
   * Counts the existing rows after an online migration, which only installs the triggers. Reading a new counter fails
   * until this has finished. Each batch commits, and a call goes on where the last one stopped. With nothing left it
   * does nothing, so it can follow every migration.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { postCount: { count: 'posts' } });
   * await stats.fill(em, { onProgress: ({ done, total }) => console.log(`${done} of ${total}`) });
   * ```
   */
  fill(em: EntityManager, options?: FillOptions): Promise<void>;
}

/** What `counters({ ... })` returns: manual counters that belong to no entity. */
export interface GlobalCounters<Values, Manual = keyof Values> extends CounterUpkeep<never, Values> {
  /**
   * Reads the counters with these names, or all of them, in one statement. A number in place of the names, as an array's
   * `map` passes, is ignored.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const totals = counters({ signups: { manual: true } });
   * const { signups } = await totals.get(em);
   * ```
   */
  get<Name extends keyof Values = keyof Values>(
    em: EntityManager,
    names?: readonly Name[] | number,
  ): Promise<{ [K in Name]: Values[K] }>;
  /**
   * Reads the counters with these names, or all of them if none are named.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const totals = counters({ signups: { manual: true }, logins: { manual: true } });
   * const { logins } = await totals.load(em, ['logins']);
   * ```
   */
  load<Name extends keyof Values = keyof Values>(
    em: EntityManager,
    names?: readonly Name[],
  ): Promise<{ [K in Name]: Values[K] }>;
  /**
   * Adds `by` to a counter, in the caller's transaction. `by` is 1 by default, and can be negative.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const totals = counters({ signups: { manual: true } });
   * await totals.increment(em, 'signups');
   * ```
   */
  increment(em: EntityManager, name: Manual, by?: number): Promise<void>;
  /**
   * Sets a counter to 0, in the caller's transaction.
   *
   * @example
   * ```ts
   * import { counters } from 'mikro-orm-finder-cache/counters';
   *
   * const totals = counters({ signups: { manual: true } });
   * await totals.reset(em, 'signups');
   * ```
   */
  reset(em: EntityManager, name: Manual): Promise<void>;
}

// These are mapped types, which their users index to get a union of names. An alias for the union itself would have to
// be imported by the application's declaration files.
export type ManualIn<M> = { [Name in keyof M]: 'manual' extends keyof M[Name] ? Name : never };
export type StoredIn<M> = { [Name in keyof M]: 'from' extends keyof M[Name] ? never : Name };

/**
 * The type of a counter's value as an input to `compute`. That of another computed counter is `unknown`, because it is
 * not known until both have been inferred.
 */
type StoredValue<T, Counter> = 'manual' extends keyof Counter
  ? number
  : 'from' extends keyof Counter
    ? unknown
    : ValuesOf<T, { one: Counter }>['one'];

type Computed<Counter> = Counter extends { compute(...values: never): infer Value } ? Value : unknown;

export type ValuesOfCounters<T, M, R> = {
  -readonly [Name in keyof M]: 'from' extends keyof M[Name] ? Computed<R[Name & keyof R]> : StoredValue<T, M[Name]>;
} & {};

type Inputs<T, M, From> = { -readonly [I in keyof From]: StoredValue<T, M[From[I] & keyof M]> };
type InputsOf<T, M, Name> = M[Name & keyof M] extends { from: infer From extends readonly unknown[] }
  ? Inputs<T, M, From>
  : never;

type CounterField<T, M, Counter, F extends keyof Counter> = F extends 'count' | 'sum' | 'where' | 'default'
  ? Field<T, Counter, F, true>
  : F extends 'storage'
    ? 'column' | 'ledger'
    : F extends 'manual'
      ? true
      : F extends 'from'
        ? readonly (keyof M)[]
        : F extends 'compute' | 'onChange'
          ? unknown
          : never;

/**
 * The argument of `counters()`. TypeScript infers `M` from all but the callbacks, whose parameters are typed from it.
 * It then infers `R` with the callbacks, which gives the results of `compute`.
 */
type Definitions<T, M, R, Kinds, Whose> = {
  [Name in keyof M]: {
    [F in keyof M[Name]]: M[Name][F] extends never ? M[Name][F] : NoInfer<CounterField<T, M, M[Name], F>>;
  };
} & ([R] extends [never] ? R : unknown) & {
    [Name in keyof M as Name]: {
      compute?(...values: InputsOf<T, M, Name> & unknown[]): unknown;
      onChange?: (em: EntityManager, change: NoInfer<Whose & Change<StoredValue<T, M[Name & keyof M]>>>) => unknown;
    };
  } & Record<string, (Kinds | { manual: unknown } | { from: unknown; compute: unknown }) & Record<string, unknown>>;

interface Change<Value> {
  from: Value;
  to: Value;
}

export type CounterDefinitions<T, M, R> = Definitions<
  T,
  M,
  R,
  { count: unknown } | { sum: unknown },
  { owner: Primary<T> }
>;
export type GlobalDefinitions<M, R> = Definitions<object, M, R, never, unknown>;
