import { inspect } from 'node:util';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { ensureClass } from '../mikro-orm/compat.ts';
import { entityLabel } from '../mikro-orm/entity.ts';
import type { EntityOf } from '../mikro-orm/entity-types.ts';
import { thisProcess } from '../tables/context/process.ts';
import { checkTableOptions, type TableOptions } from '../tables/options/options.ts';
import { FinderSet } from './finder-set.ts';
import type { FindersOf, PopulateOf, SchemaFinders, StaticFinders } from './types.ts';

const { schemas, statics } = thisProcess;

/** Rejects unknown options. Without this, type inference would accept a misspelled option as part of `O`. */
type Exact<O> = { [K in Exclude<keyof O, keyof TableOptions>]: never };

/**
 * Declares an entity class as cached. Assign the result to a static property named `finderCache`, and call that to get
 * a finder. The ORM must have a `FinderCache` among its `extensions`.
 *
 * Add `satisfies TableOptions<Entity>` to have the compiler check the property names in the options.
 *
 * @example
 * ```ts
 * import { finderCache, type TableOptions } from 'mikro-orm-finder-cache';
 *
 * class Plan {
 *   static finderCache = finderCache({ orderBy: { price: 'asc' } } satisfies TableOptions<Plan>);
 *
 *   id!: number;
 *   code!: string;
 *   price!: number;
 * }
 *
 * const team = await Plan.finderCache('code').find('team');
 * ```
 */
export function finderCache<T = unknown, const O extends TableOptions<T> = TableOptions<T>>(
  options?: O & Exact<O>,
): StaticFinders<FindersOf<O>, PopulateOf<O>> {
  const declaration = { options: checkTableOptions('finderCache()', (options ?? {}) as TableOptions) };
  // Subclasses inherit the static property, so each class that it is called on gets its own set of finders.
  const sets = new WeakMap<object, FinderSet>();
  let last: FinderSet | undefined;

  function setFor(entity: unknown): FinderSet {
    if (typeof entity !== 'function') {
      const message = `finderCache was called on ${showValue(entity)}. Call it on the entity class, as in Category.finderCache('slug').`;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { value: entity });
    }
    last = sets.get(entity) ?? new FinderSet(entity, (em) => ormRegistry.ormsOf(entity, em));
    sets.set(entity, last);
    return last;
  }

  // Runs for every lookup. Keep closures out of this function, or V8 allocates a context on each call.
  function finders(this: unknown, by?: unknown) {
    return (last !== undefined && last.entity === this ? last : setFor(this)).get(by);
  }
  statics.set(finders, declaration);
  return finders as StaticFinders<FindersOf<O>, PopulateOf<O>>;
}

/**
 * Declares an `EntitySchema`, or the result of `defineEntity`, as cached. Returns the same schema with a `finderCache`
 * method added. The ORM must have a `FinderCache` among its `extensions`.
 *
 * @example
 * ```ts
 * import { defineEntity, p } from '@mikro-orm/core';
 * import { cached } from 'mikro-orm-finder-cache';
 *
 * const schema = defineEntity({ name: 'Country', properties: { code: p.string().primary(), name: p.string() } });
 * const Country = cached(schema, { ttl: 5000 });
 *
 * const norway = await Country.finderCache().find('NO');
 * ```
 */
export function cached<
  S extends { readonly meta: { readonly className: string } },
  const O extends TableOptions<EntityOf<S>> = Record<never, never>,
>(
  schema: S,
  options?: O & Exact<O> & TableOptions<EntityOf<S>>,
): S & { finderCache: SchemaFinders<EntityOf<S>, FindersOf<O>, PopulateOf<O>> } {
  if (typeof schema !== 'object' || typeof schema?.meta !== 'object') {
    const message = `cached() got ${showValue(schema)}. Pass an EntitySchema or the result of defineEntity(); in a class, write 'static finderCache = finderCache()'.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: schema });
  }
  const entity = entityLabel(schema);
  const checked = checkTableOptions('cached()', (options ?? {}) as TableOptions, entity);
  const earlier = schemas.get(schema)?.options;
  // A module that is evaluated twice repeats the call with new function and store objects, so the options are compared
  // by how they print and not by identity.
  if (earlier && inspect(earlier, { depth: 8 }) !== inspect(checked, { depth: 8 })) {
    const message =
      'cached() was called twice for this schema, with different options. Call it once, with all of them; after a hot reload, restart the process.';
    throw new FinderCacheError('INVALID_ARGUMENT', message, { entity, value: schema });
  }
  if (!earlier) schemas.set(schema, { options: checked });
  ensureClass(schema);
  const set = new FinderSet(schema, (em) => ormRegistry.ormsOf(schema, em));
  return Object.assign(schema, { finderCache: (by?: unknown) => set.get(by) }) as never;
}
