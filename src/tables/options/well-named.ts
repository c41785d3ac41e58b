// Finds the property names in a cache's `entities` that their entity lacks. Only names that the compiler knows as
// literals are judged, so options that were built elsewhere under a wider type pass.
import type { EntitySchema } from '@mikro-orm/core';
import type { EntityOf, KeyProperty } from '../../mikro-orm/entity-types.ts';
import type { DeclaredEntity, TableOptions } from './options.ts';

/** Those of the names that are literals, and not among `Known`. */
type Strays<Names, Known> = Names extends string
  ? Record<never, never> extends Record<Names, 1>
    ? never
    : Exclude<Names, Known>
  : never;

/** Less the private and protected properties, which `keyof` leaves out. Only those clash with an optional one. */
type Lacked<T, Names> = Names extends string ? (T extends object & { [K in Names]?: unknown } ? Names : never) : never;

type Items<List> = List extends readonly (infer Item)[] ? Item : List;

/** What a condition on a property of type `V` names the properties of. */
type Target<V> = V extends { unwrap(): infer Entity } ? Entity : V extends Iterable<infer Item> ? Item : V;

/** Only in literals: a list of no known length, or an object with optional keys, is a type such as `FilterQuery`. */
type StraysInCriteria<T, Node, Depth extends unknown[] = []> = Depth['length'] extends 6
  ? never
  : Node extends readonly [unknown, ...unknown[]]
    ? StraysInCriteria<T, Node[number], Depth>
    : Node extends Record<string, unknown> & Required<Node>
      ? { [K in keyof Node & string]: StraysInEntry<T, K, Node[K], [...Depth, K]> }[keyof Node & string]
      : never;

type KeysOf<T> = T extends object ? keyof T : never;
type ValueOf<T, K> = T extends object ? T[K & keyof T] : never;

/** An alias, a path or raw SQL is for MikroORM to judge. */
type StraysInEntry<T, K, Value, Depth extends unknown[]> = [KeysOf<T>] extends [never]
  ? never
  : K extends `$${string}`
    ? StraysInCriteria<T, Value, Depth>
    : K extends KeysOf<T>
      ? StraysInCriteria<Target<ValueOf<T, K>>, Value, Depth>
      : Lacked<T, Strays<K, `${string}${'.' | '(' | ' '}${string}`>>;

type FirstStep<Path> = Path extends `${infer Name}.${string}` ? Name : Path;

/** An embeddable's properties are columns of their own, by such names. */
type Flattened<T> = { [K in keyof T & string]-?: `${K}_${KeysOf<T[K]> & string}` }[keyof T & string];

type StrayKeys<T, Names> = Lacked<T, Strays<Items<Names>, KeyProperty<T> | Flattened<T>>>;

type StraysInFinder<T, Finder> = StrayKeys<T, ValueOf<Finder, 'by'>> | StraysInCriteria<T, ValueOf<Finder, 'where'>>;

type StraysInOptions<T, Options> =
  | StrayKeys<T, ValueOf<Options, 'caseInsensitive'>>
  | Lacked<T, Strays<FirstStep<Items<ValueOf<Options, 'populate'>>>, keyof T>>
  | StraysInCriteria<T, ValueOf<Options, 'where' | 'orderBy'>>
  | StraysInFinder<T, ValueOf<ValueOf<Options, 'finders'>, string>>;

/** An entity that is given by name, or has no type, has no properties to check against. */
type StraysFor<T, Options> = [KeysOf<T>] extends [never]
  ? never
  : string extends keyof T
    ? never
    : StraysInOptions<T, Options>;

/** In version 6, the type of a `defineEntity` lacks what it inherits. */
type BaseOf<E> = E extends EntitySchema<infer _Own, infer Base> ? ([Base] extends [never] ? unknown : Base) : unknown;

type StraysIn<Declared> = Declared extends readonly [infer Entity, infer Options]
  ? Strays<keyof Options, keyof TableOptions> | StraysFor<EntityOf<Entity> & BaseOf<Entity>, Options>
  : never;

type Faulty<Declared> = Declared extends unknown ? ([StraysIn<Declared>] extends [never] ? never : Declared) : never;

/** The entries whose types admit none of the `Faults`, so that the error is at the entry with the mistake. */
type Sound<Declared, Faults> = Declared extends unknown
  ? [Extract<Faults, Declared>] extends [never]
    ? Declared
    : never
  : never;

/** No value is one. The compiler's error shows the name. */
type UnknownName<Name> = { readonly '~unknown': Name };

type HasStrays<Declared> = [StraysIn<Declared>] extends [never] ? false : true;

/** A cache's `entities`, if they have no unknown name. Asked this way round, an entity of a generic type passes. */
export type WellNamed<Declared> =
  HasStrays<Declared> extends true
    ? NoInfer<readonly (UnknownName<StraysIn<Declared>> | Sound<Declared, Faulty<Declared>> | string)[]>
    : readonly (Declared | DeclaredEntity)[];
