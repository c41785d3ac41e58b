// Paths are checked as they are given, one name at a time: listing every path of a model would not end.
import type { Hidden, Opt } from '@mikro-orm/core';
import type { AnyCollection, Method } from '../mikro-orm/entity-types.ts';

export type Scalar = string | number | bigint | boolean | Date | Uint8Array;

/** Without MikroORM's markers. */
type Unmarked<V> = V extends Opt<infer Plain> ? Unhidden<Plain> : Unhidden<V>;
type Unhidden<V> = V extends Hidden<infer Plain> ? Plain : V;

/** What a property holds: a collection's item, a `Ref`'s target, or its value. */
type Held<V> = V extends AnyCollection & Iterable<infer Item>
  ? Item
  : V extends { unwrap(): infer Target; isInitialized(): boolean }
    ? NonNullable<Target>
    : Unmarked<V>;

type Names<T> = T extends Scalar | readonly unknown[]
  ? never
  : { [K in keyof T & string]-?: unknown extends T[K] ? K : NonNullable<T[K]> extends Method ? never : K }[keyof T &
      string];

interface Walked<Rows, Value, Many, Optional> {
  /** The entity of the last collection, or else the one that the path starts from. */
  rows: Rows;
  value: Value;
  many: Many;
  optional: Optional;
  /** Whether it ends in a collection. */
  collection: Rows extends Value ? (Value extends Rows ? Many : false) : false;
}

type IsMany<V> = unknown extends V ? false : NonNullable<V> extends AnyCollection ? true : false;
type IsOptional<V> = null extends V ? true : undefined extends V ? true : false;

/** Where a path leads from `T`; or else the paths that could have been meant. */
export type Walk<T, Path, Done extends string = '', Rows = T, Many = false, Optional = false> =
  Path extends Names<T>
    ? Walked<
        IsMany<T[Path]> extends true ? Held<NonNullable<T[Path]>> : Rows,
        Held<NonNullable<T[Path]>>,
        IsMany<T[Path]> extends true ? true : Many,
        IsOptional<T[Path]> extends true ? true : Optional
      >
    : Path extends `${infer Name extends Names<T>}.${infer Rest}`
      ? Walk<
          Held<NonNullable<T[Name]>>,
          Rest,
          `${Done}${Name}.`,
          IsMany<T[Name]> extends true ? Held<NonNullable<T[Name]>> : Rows,
          IsMany<T[Name]> extends true ? true : Many,
          IsOptional<T[Name]> extends true ? true : Optional
        >
      : { meant: `${Done}${Names<T>}` };

export type ValueAt<T, Path> =
  Walk<T, Path> extends infer W ? (W extends { value: infer Value } ? Value : never) : never;
export type RowsAt<T, Path> = Walk<T, Path> extends infer W ? (W extends { rows: infer Rows } ? Rows : T) : never;

/** `Path` if it leads to a value that `Wanted` takes, through a collection or not as `Many` says; else a hint. */
export type CheckedPath<T, Path, Many, Wanted> = Path extends unknown
  ? Walk<T, Path> extends infer W
    ? W extends { meant: infer Meant }
      ? Meant
      : W extends { many: Many }
        ? W extends Wanted
          ? Path
          : `${Path & string}.${Names<ValueAt<T, Path>>}`
        : never
    : never
  : never;
