// Types that make a misspelt property or option in a cache's `entities` a compile error. Such a name is a "stray". Only
// names that the compiler knows as literals are checked, so options that were built elsewhere under a wider type pass.
import type { EntitySchema } from '@mikro-orm/core';
import type { EntityOf, KeyProperty } from '../../mikro-orm/entity-types.ts';
import type { DeclaredEntity, TableOptions } from './options.ts';

/** The `Names` that are string literals and are not among `Known`. */
type Strays<Names, Known> = Names extends string
  ? Record<never, never> extends Record<Names, 1>
    ? never
    : Exclude<Names, Known>
  : never;

/**
 * The `Names` that are not private or protected properties of `T`. `keyof` leaves those out, but they clash with an
 * optional property of the same name.
 */
type Lacked<T, Names> = Names extends string ? (T extends object & { [K in Names]?: unknown } ? Names : never) : never;

type Items<List> = List extends readonly (infer Item)[] ? Item : List;

/** The type whose properties a nested condition names, below a property of type `V`. */
type Target<V> = V extends { unwrap(): infer Entity } ? Entity : V extends Iterable<infer Item> ? Item : V;

/**
 * The strays in a condition or an order that is written as a literal. A list of unknown length, or an object with
 * optional keys, comes from a type such as `FilterQuery`, and passes.
 */
type StraysInCriteria<T, Node, Depth extends unknown[] = []> = Depth['length'] extends 6
  ? never
  : Node extends readonly [unknown, ...unknown[]]
    ? StraysInCriteria<T, Node[number], Depth>
    : Node extends Record<string, unknown> & Required<Node>
      ? { [K in keyof Node & string]: StraysInEntry<T, K, Node[K], [...Depth, K]> }[keyof Node & string]
      : never;

type KeysOf<T> = T extends object ? keyof T : never;
type ValueOf<T, K> = T extends object ? T[K & keyof T] : never;

/** The strays in one key of a condition and below it. A key that is an alias, a path or raw SQL is left to MikroORM. */
type StraysInEntry<T, K, Value, Depth extends unknown[]> = [KeysOf<T>] extends [never]
  ? never
  : K extends `$${string}`
    ? StraysInCriteria<T, Value, Depth>
    : K extends KeysOf<T>
      ? StraysInCriteria<Target<ValueOf<T, K>>, Value, Depth>
      : Lacked<T, Strays<K, `${string}${'.' | '(' | ' '}${string}`>>;

type FirstStep<Path> = Path extends `${infer Name}.${string}` ? Name : Path;

/** The names, such as `address_city`, under which an embeddable's properties are columns of `T`. */
type Flattened<T> = { [K in keyof T & string]-?: `${K}_${KeysOf<T[K]> & string}` }[keyof T & string];

type StrayKeys<T, Names> = Lacked<T, Strays<Items<Names>, KeyProperty<T> | Flattened<T>>>;

type StraysInFinder<T, Finder> = StrayKeys<T, ValueOf<Finder, 'by'>> | StraysInCriteria<T, ValueOf<Finder, 'where'>>;

type StraysInOptions<T, Options> =
  | StrayKeys<T, ValueOf<Options, 'caseInsensitive'>>
  | Lacked<T, Strays<FirstStep<Items<ValueOf<Options, 'populate'>>>, keyof T>>
  | StraysInCriteria<T, ValueOf<Options, 'where' | 'orderBy'>>
  | StraysInFinder<T, ValueOf<ValueOf<Options, 'finders'>, string>>;

/** The strays in one entity's options. An entity that is given by name, or has no type, has none. */
type StraysFor<T, Options> = [KeysOf<T>] extends [never]
  ? never
  : string extends keyof T
    ? never
    : StraysInOptions<T, Options>;

/** The base entity of a schema. In MikroORM 6, the type of a `defineEntity` lacks the properties that it inherits. */
type BaseOf<E> = E extends EntitySchema<infer _Own, infer Base> ? ([Base] extends [never] ? unknown : Base) : unknown;

type StraysIn<Declared> = Declared extends readonly [infer Entity, infer Options]
  ? Strays<keyof Options, keyof TableOptions> | StraysFor<EntityOf<Entity> & BaseOf<Entity>, Options>
  : never;

type Faulty<Declared> = Declared extends unknown ? ([StraysIn<Declared>] extends [never] ? never : Declared) : never;

/** The entries whose types admit none of the `Faults`, so that the compiler reports only the entry with the mistake. */
type Sound<Declared, Faults> = Declared extends unknown
  ? [Extract<Faults, Declared>] extends [never]
    ? Declared
    : never
  : never;

/** A type that no value has. It is there so that the compiler's error shows the unknown name. */
type UnknownName<Name> = { readonly '~unknown': Name };

type HasStrays<Declared> = [StraysIn<Declared>] extends [never] ? false : true;

/**
 * The type of a cache's `entities`, which rejects an entry that has an unknown name. It tests for strays, and not for
 * their absence, so that an entity of a generic type passes.
 */
export type WellNamed<Declared> =
  HasStrays<Declared> extends true
    ? NoInfer<readonly (UnknownName<StraysIn<Declared>> | Sound<Declared, Faulty<Declared>> | string)[]>
    : readonly (Declared | DeclaredEntity)[];
