import type { EntityManager, Primary } from '@mikro-orm/core';
import type { PrimaryKeyFor, Primitive, RowWith } from '../finder/types.ts';
import type { KeyProperty } from '../mikro-orm/entity-types.ts';

/** What `ref()` returns. In another declaration, it stands for the named row, whichever id a database gives that. */
export interface RowReference<T> {
  /** Only a type: there is no such value. */
  readonly '~entity': T;
}

/**
 * `Own` is the declaration's entity, and a relation to that also takes one of the declaration's own names. A number or
 * a string may be a relation with `mapToPk`.
 */
type DeclaredValue<V, Own, Name> = V extends Primitive | Date | Uint8Array
  ? V | RowReference<{ id: V }>
  : V extends { unwrap(): infer Target }
    ? DeclaredValue<Target, Own, Name>
    : V extends readonly unknown[]
      ? { readonly [I in keyof V]: DeclaredValue<V[I], never, never> }
      : V extends object
        ?
            | { readonly [K in keyof V]?: DeclaredValue<V[K], never, never> }
            | RowReference<V>
            | Primary<V>
            | (Own extends V ? Name : never)
        : V;

/** The values that one named row must have. Properties that are left out are left alone. */
export type DeclaredRow<T, Name extends string = never> = {
  readonly [K in KeyProperty<T>]?: DeclaredValue<T[K], T, Name> | undefined;
};

/** One way in which a table differs from its declaration. */
export type RowDifference<Name extends string = string> =
  | { readonly name: Name; readonly kind: 'missing' }
  | {
      readonly name: Name;
      readonly kind: 'different';
      /** By property. A relation shows its row's name if that is known, and otherwise its key. */
      readonly values: Readonly<Record<string, { readonly declared: unknown; readonly stored: unknown }>>;
    }
  /** A row that the declaration lacks. Its `name` is its key as text. */
  | { readonly name: string; readonly kind: 'unlisted' };

/**
 * The rows that `namedRows()` has declared. `rows`, `is` and `nameOf` are synchronous: if the table is due for a check
 * or has been written, they answer from the last rows, and start that check or a reload.
 */
export interface NamedRows<T, Name extends string, Paths extends string = string> {
  /**
   * The shared rows by name. Reading one throws `NOT_CACHED` until `sync()` or `cache.warm()` has loaded the table, and
   * `NOT_REGISTERED` if the table lacks that row.
   *
   * @example
   * ```ts
   * em.create(Post, { title: 'Hello', category: categories.rows.funny });
   * ```
   */
  readonly rows: { readonly [N in Name]: RowWith<T, Paths> };
  /**
   * Gives the row as a finder does: in the caller's transaction and within the staleness bound. Rejects with
   * `NOT_REGISTERED` if the table lacks it.
   *
   * @example
   * ```ts
   * const { name } = await categories.find('funny');
   * ```
   */
  find(name: Name): Promise<RowWith<T, Paths>>;
  /**
   * Tells whether an entity, a `Ref`, an unloaded reference or a primary key is the row with this name. Sends no SQL.
   *
   * @example
   * ```ts
   * const post = await em.findOneOrFail(Post, 1);
   * if (categories.is(post.category, 'funny')) console.log('Ha!');
   * ```
   */
  is(row: PrimaryKeyFor<T> | null | undefined, name: Name): boolean;
  /**
   * Gives the name of an entity, a `Ref`, an unloaded reference or a primary key. It is undefined for a row that the
   * declaration lacks, and for null.
   *
   * @example
   * ```ts
   * const post = await em.findOneOrFail(Post, 1);
   * const icon = { funny: ':)', sad: ':(', other: '' }[categories.nameOf(post.category) ?? 'other'];
   * ```
   */
  nameOf(row: PrimaryKeyFor<T> | null | undefined): Name | undefined;
  /**
   * Stands for this row as a relation's value in another declaration. Sync this one first.
   *
   * @example
   * ```ts
   * import { namedRows } from 'mikro-orm-finder-cache/named-rows';
   *
   * const posts = namedRows(Post, 'title', { Welcome: { category: categories.ref('funny') } });
   * ```
   */
  ref(name: Name): RowReference<T>;
  /**
   * Inserts the missing rows and mends the declared values, in one transaction, or in a savepoint of the caller's. Then
   * loads the table. It never deletes, and writes nothing if all is equal or a row is bad. Returns what it mended.
   *
   * @example
   * ```ts
   * for (const { name, kind } of await categories.sync(em)) console.log(`${name} was ${kind}`);
   * ```
   */
  sync(em: EntityManager): Promise<RowDifference<Name>[]>;
  /**
   * Lists how the table in the database differs from the declaration. Writes nothing.
   *
   * @example
   * ```ts
   * const drift = (await categories.diff(em)).filter(({ kind }) => kind !== 'unlisted');
   * ```
   */
  diff(em: EntityManager): Promise<RowDifference<Name>[]>;
  /**
   * The same rows in this EntityManager's schema, filters and transaction, in place of the current request's.
   *
   * @example
   * ```ts
   * const funny = categories.using(em.fork({ schema: 'acme' })).rows.funny;
   * ```
   */
  using(em: EntityManager): NamedRows<T, Name, Paths>;
}
