import type { EntityManager, MikroORM, Primary } from '@mikro-orm/core';
import type { Field, MeasureReader, Owner, ValuesOf } from '../types.ts';

/** A stored value that is not its measure's. `stored` is null if the column is. */
export type Drift<Key, Values> = {
  [Name in keyof Values]: { owner: Key; name: Name; stored: Values[Name] | null; actual: Values[Name] };
}[keyof Values];

export interface AuditOptions<Owners, Name> {
  /** By default, all of them. */
  owners?: Iterable<Owners> | undefined;
  names?: readonly Name[] | undefined;
  /** Takes this many of the owners, at random. */
  sample?: number | undefined;
  /** How many owners one statement reads, and one transaction mends. 1 000 by default. */
  batchSize?: number | undefined;
  /** Called after each batch. `done` and `total` count owners, and `wrong` values. */
  onProgress?: ((progress: { done: number; total: number; wrong: number }) => unknown) | undefined;
}

export interface FillOptions {
  /** How many owners one transaction fills. 1 000 by default. */
  batchSize?: number | undefined;
  /** Called after each batch. It counts the owners that this call had left to do. */
  onProgress?: ((progress: { done: number; total: number }) => unknown) | undefined;
}

/** What all counters have, with an owner or without. */
export interface CounterUpkeep<T, Values> {
  /** For a migration. `up` installs the triggers and fills in the values, and can be run again. */
  sql(
    orm: Pick<MikroORM, 'em'> | EntityManager,
    options?: {
      schema?: string | undefined;
      /** `up` counts nothing, so writers hardly wait. `fill()` does the rest. */
      online?: boolean | undefined;
      /** `down` only takes the triggers off, and keeps every value for the next `up`. */
      keep?: boolean | undefined;
    },
  ): Promise<{ up: string; down: string }>;
  /** Each value that differs from its measure. */
  verify(em: EntityManager, options?: AuditOptions<Owner<T>, keyof Values>): Promise<Drift<Primary<T>, Values>[]>;
  /** Mends those values, in batches that each commit, and gives them as they were. */
  repair(em: EntityManager, options?: AuditOptions<Owner<T>, keyof Values>): Promise<Drift<Primary<T>, Values>[]>;
  /** Calls `onChange` for each ledger value that has changed since the last call. Gives the number of calls. */
  settle(em: EntityManager): Promise<number>;
}

/** The counters of `T`. Those in `Stored` are in the database, and the others are computed when read. */
export interface Counters<T, Values, Stored extends keyof Values = keyof Values, Manual = never>
  extends MeasureReader<T, Values, Pick<Values, Stored>>,
    CounterUpkeep<T, Pick<Values, Stored>> {
  /** Adds to a manual counter, in the caller's transaction. */
  increment(em: EntityManager, owner: Owner<T>, name: Manual, by?: number): Promise<void>;
  /** Sets a manual counter to 0, in the caller's transaction. */
  reset(em: EntityManager, owner: Owner<T>, name: Manual): Promise<void>;
  /** Fills in what an online `up` has left, in batches that each commit. It goes on where the last call stopped. */
  fill(em: EntityManager, options?: FillOptions): Promise<void>;
}

/** Counters that belong to no entity. */
export interface GlobalCounters<Values, Manual = keyof Values> extends CounterUpkeep<never, Values> {
  get(em: EntityManager): Promise<Values>;
  load<Name extends keyof Values = keyof Values>(
    em: EntityManager,
    names?: readonly Name[],
  ): Promise<{ [K in Name]: Values[K] }>;
  increment(em: EntityManager, name: Manual, by?: number): Promise<void>;
  reset(em: EntityManager, name: Manual): Promise<void>;
}

// These are indexed where they are used. A declaration file would want to import a name for the union.
export type ManualIn<M> = { [Name in keyof M]: 'manual' extends keyof M[Name] ? Name : never };
export type StoredIn<M> = { [Name in keyof M]: 'from' extends keyof M[Name] ? never : Name };

/** What one computed counter gives another is not known until both have been inferred. */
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

/** `M` is inferred from all but the functions, whose parameters follow from it. `R` is inferred with them. */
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
