import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, show } from '../errors.ts';
import type { Binding } from '../orm/binding.ts';
import type { CachedTable } from '../orm/cached-table.ts';
import { classOf } from '../scopes.ts';

export function entityName(entity: unknown): string {
  const { name, meta } = (entity ?? {}) as { name?: unknown; meta?: { className?: string } };
  return meta?.className ?? (typeof name === 'string' ? name : show(entity));
}

/** The caches that are attached to an open ORM. `Entity.finderCache` finds its table here. */
class Registry {
  /** Changes whenever an entity's table may have. */
  generation = 0;
  /** Told of each ORM as it starts, and when it discovers more entities. */
  started: ((binding: Binding) => void) | undefined = undefined;
  readonly #open = new Set<Binding>();
  /** Serves lookups after `orm.close()` from SQL, as the ORM itself does. */
  #lastClosed: Binding | undefined = undefined;

  add(binding: Binding): void {
    this.#open.add(binding);
    this.generation++;
    this.started?.(binding);
  }

  remove(binding: Binding): void {
    if (this.#open.delete(binding)) this.#lastClosed = binding;
    this.generation++;
  }

  tables(): CachedTable[] {
    return [...this.#open].flatMap((binding) => [...binding.tables.values()]);
  }

  /** What `find` gives for each open ORM, or else for the one that closed last. */
  collect<T>(find: (binding: Binding) => T | undefined): T[] {
    const found = [...this.#open].flatMap((binding) => find(binding) ?? []);
    const closed = found.length === 0 && this.#lastClosed && find(this.#lastClosed);
    return closed ? [closed] : found;
  }

  /** The tables for an entity: one per ORM that caches it. */
  tablesOf(entity: unknown): CachedTable[] {
    return this.collect(({ tables }) => tables.get(classOf(entity)));
  }

  /** Of an entity's tables, the one in `em`'s ORM, or else in the only ORM, or the only one with a request context. */
  choose<T extends { binding: Binding }>(entity: unknown, tables: readonly T[], em: EntityManager | undefined): T {
    const fitting = tables.filter(({ binding: { orm } }) => {
      if (em) return em.config === orm.config;
      if (tables.length === 1) return true;
      const ambient = orm.em.getContext(false);
      return ambient !== orm.em && ambient.config === orm.config;
    });
    if (fitting.length === 1) return fitting[0];
    const name = entityName(entity);
    if (tables.length === 0 || em)
      throw notRegistered(entity, em ? "That EntityManager's ORM does not cache" : 'No ORM caches');
    const message = `${tables.length} open ORMs cache this entity. Choose one with cache.finder(${name}, key) or using(em), or close the others.`;
    throw new FinderCacheError('AMBIGUOUS_ORM', message, { entity: name, value: entity });
  }
}

export function notRegistered(entity: unknown, subject: string): FinderCacheError {
  const message =
    `${subject} this entity. Declare it with 'static finderCache = finderCache()' or cached(schema), list it in the ` +
    `ORM's 'entities', pass 'extensions: [new FinderCache()]', and wait for MikroORM.init().`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity: entityName(entity), value: entity });
}

export const registry = new Registry();
