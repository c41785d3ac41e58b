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
  readonly #open = new Set<Binding>();
  /** Serves lookups after `orm.close()` from SQL, as the ORM itself does. */
  #lastClosed: Binding | undefined = undefined;

  add(binding: Binding): void {
    this.#open.add(binding);
    this.generation++;
  }

  remove(binding: Binding): void {
    if (this.#open.delete(binding)) this.#lastClosed = binding;
    this.generation++;
  }

  tables(): CachedTable[] {
    return [...this.#open].flatMap((binding) => [...binding.tables.values()]);
  }

  /** The tables for an entity: one per ORM that caches it. */
  tablesOf(entity: unknown): CachedTable[] {
    const cls = classOf(entity);
    const tables = [...this.#open].flatMap((binding) => binding.tables.get(cls) ?? []);
    const closed = this.#lastClosed?.tables.get(cls);
    return tables.length === 0 && closed ? [closed] : tables;
  }

  /** Of an entity's tables, the one in `em`'s ORM, or else in the only ORM, or the only one with a request context. */
  choose(entity: unknown, tables: readonly CachedTable[], em: EntityManager | undefined): CachedTable {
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
    const message = `${tables.length} open ORMs cache this entity. Choose one with cache.finder(${name}, key) or finder.using(em), or close the others.`;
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
