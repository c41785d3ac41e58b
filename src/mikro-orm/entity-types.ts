import type { Collection } from '@mikro-orm/core';

/** An entity class, an `EntitySchema` or the result of `defineEntity`. */
export type EntityHandle = { readonly prototype: object } | { readonly meta: { readonly className: string } };

/** The type of the entities that a class or schema describes. */
export type EntityOf<E> = E extends { readonly '~entity': infer T }
  ? T
  : E extends { readonly meta: { prototype: infer T } }
    ? T
    : E extends { readonly prototype: infer T }
      ? T
      : never;

export type Method = (...args: never[]) => unknown;
export type AnyCollection = Pick<Collection<object>, 'loadCount' | 'isDirty'>;

/** The properties of `T` that a finder can use as a key. */
export type KeyProperty<T> = {
  [K in keyof T & string]-?: unknown extends T[K] ? K : NonNullable<T[K]> extends Method | AnyCollection ? never : K;
}[keyof T & string];
