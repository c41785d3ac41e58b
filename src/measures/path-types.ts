// Type checks for paths such as 'posts.sales.total'. A path is followed one name at a time, since a union of all the
// paths in a model would be infinite.
import type { Hidden, Opt } from '@mikro-orm/core';
import type { AnyCollection, Method } from '../mikro-orm/entity-types.ts';

export type Scalar = string | number | bigint | boolean | Date | Uint8Array;

/** `V` without MikroORM's `Opt` and `Hidden` markers. */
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
  /** The entity of the path's last collection. If it has none, the entity that the path starts from. */
  rows: Rows;
  value: Value;
  many: Many;
  optional: Optional;
  /** Whether the path ends in a collection. */
  collection: Rows extends Value ? (Value extends Rows ? Many : false) : false;
}

type IsMany<V> = unknown extends V ? false : NonNullable<V> extends AnyCollection ? true : false;
type IsOptional<V> = null extends V ? true : undefined extends V ? true : false;

/** Follows a path from `T` to a `Walked`. A wrong name gives `{ meant }`, the paths that were possible there. */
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

/**
 * `Path` itself if it is valid: it passes through a collection or not as `Many` says, and its end matches `Wanted`.
 * Otherwise the paths that could have been meant, which the compiler then shows in its error.
 */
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
