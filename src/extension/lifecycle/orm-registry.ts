import type { Configuration, EntityManager, EntityMetadata, MikroORM } from '@mikro-orm/core';
import { FinderCacheError } from '../../base/errors.ts';
import { entityClassOf, entityLabel } from '../../mikro-orm/entity.ts';
import { findMetadata } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { type PeerOrm, thisProcess } from '../../tables/context/process.ts';
import type { CachedOrm } from './cached-orm.ts';

/** An ORM that caches an entity. `table` is undefined if another copy of this package serves that ORM. */
export interface CachingOrm {
  readonly peer: PeerOrm;
  readonly table: CachedTable | undefined;
}

const addressOf = (config: Configuration) =>
  (['host', 'port', 'dbName', 'schema'] as const).map((name) => config.get(name)).join('\0');

export const onOneDatabase = (one: Configuration, other: Configuration) => addressOf(one) === addressOf(other);

/**
 * Whether `entity` may be taken for this ORM's entity of the same name, as after a hot reload. It may not if an ORM on
 * another database has discovered it.
 */
function mayStandFor(entity: unknown, { config }: MikroORM): boolean {
  const { prototype = {} } = (entityClassOf(entity) ?? {}) as { prototype?: { __config?: Configuration } };
  return !Object.hasOwn(prototype, '__config') || onOneDatabase(prototype.__config as Configuration, config);
}

/** Lists the open ORMs that have a cache, so that `Entity.finderCache` and derived functions can find theirs. */
class OrmRegistry {
  /** Called when an ORM starts, and when it discovers more entities. */
  started: ((cachedOrm: CachedOrm) => void) | undefined = undefined;
  readonly #open = new Map<PeerOrm, CachedOrm>();
  /** Kept so that lookups after `orm.close()` go to SQL, as the ORM's own reads do. */
  #lastClosed: CachedOrm | undefined = undefined;

  add(cachedOrm: CachedOrm): void {
    this.#open.set(cachedOrm.peer, cachedOrm);
    cachedOrm.peer.join();
    thisProcess.generation++;
    this.started?.(cachedOrm);
  }

  remove(cachedOrm: CachedOrm): void {
    if (this.#open.delete(cachedOrm.peer)) this.#lastClosed = cachedOrm;
    cachedOrm.peer.leave();
    thisProcess.generation++;
  }

  get open(): CachedOrm[] {
    return [...this.#open.values()];
  }

  /** The results of `find` for the open ORMs, or if there are none, for the ORM that closed last. */
  collect<T>(find: (cachedOrm: CachedOrm) => T | undefined): T[] {
    const found = this.open.flatMap((cachedOrm) => find(cachedOrm) ?? []);
    const closed = found.length === 0 && this.#lastClosed && find(this.#lastClosed);
    return closed ? [closed] : found;
  }

  /** The ORMs that cache this very entity, or else one of the same name, as `em.findOne` would resolve it. */
  ormsOf(entity: unknown, em?: EntityManager): CachingOrm[] {
    const peers = [...thisProcess.members].filter(({ orm }) => !em || em.config === orm.config);
    const found = peers.flatMap((peer) => {
      const meta = this.resolve(peer.orm, entity, em);
      return meta && peer.caches(meta) ? { peer, meta, table: this.#open.get(peer)?.tables.get(meta.class) } : [];
    });
    const exact = found.filter(({ meta }) => meta.class === entityClassOf(entity));
    if (found.length > 0) return exact.length > 0 ? exact : found;
    const closed = this.#lastClosed;
    const table = closed?.tables.get(entityClassOf(entity));
    return closed && table ? [{ peer: closed.peer, table }] : [];
  }

  /**
   * The entity's metadata in `orm`. With `em`, the caller has chosen the ORM, so a match by name is always accepted.
   */
  resolve(orm: MikroORM, entity: unknown, em?: EntityManager): EntityMetadata | undefined {
    const meta = findMetadata(orm, entity);
    return em || meta?.class === entityClassOf(entity) || mayStandFor(entity, orm) ? meta : undefined;
  }

  /**
   * Chooses among the ORMs that cache an entity: that of `em`, or else the only one, or else the only one with a
   * request context. Throws if that leaves none or several.
   */
  choose<T>(entity: unknown, places: readonly T[], ormOf: (place: T) => MikroORM, em: EntityManager | undefined): T {
    const fitting = places.filter((place) => {
      const orm = ormOf(place);
      if (em) return em.config === orm.config;
      if (places.length === 1) return true;
      const ambient = orm.em.getContext(false);
      return ambient !== orm.em && ambient.config === orm.config;
    });
    if (fitting.length === 1) return fitting[0];
    const name = entityLabel(entity);
    if (places.length === 0 || em) {
      throw notRegisteredError(entity, em ? "That EntityManager's ORM does not cache" : 'No ORM caches');
    }
    const message =
      `${places.length} open ORMs cache this entity. If a module that is evaluated again starts one each time, keep ` +
      `the first on globalThis. Otherwise choose with cache.finder(${name}, key) or using(em), or close the others.`;
    throw new FinderCacheError('AMBIGUOUS_ORM', message, { entity: name, value: entity });
  }
}

/** A hint for the error about an entity that an open ORM knows only by name; otherwise empty. */
function hotReloadHint(entity: unknown): string {
  const namesakes = [...thisProcess.members].flatMap(({ orm }) => findMetadata(orm, entity) ?? []);
  const again =
    typeof entity !== 'string' &&
    namesakes.length > 0 &&
    !namesakes.some((meta) => meta.class === entityClassOf(entity));
  return again
    ? ' An open ORM has another entity of this name: if the module was evaluated again, as by hot reload or a second bundle, restart that ORM.'
    : '';
}

export function notRegisteredError(entity: unknown, subject: string): FinderCacheError {
  const message =
    `${subject} this entity. Declare it with finderCache(), cached() or the cache's 'entities', and first start ` +
    `an ORM that has it and 'extensions: [new FinderCache()]'.${hotReloadHint(entity)}`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity: entityLabel(entity), value: entity });
}

export const ormRegistry = new OrmRegistry();
