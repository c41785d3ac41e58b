import type { MikroORM } from '@mikro-orm/core';
import { FinderCacheError, show } from './errors.ts';
import { FinderSet } from './finder/finder-set.ts';
import { warm, warmForEntityManager } from './finder/lookup.ts';
import { notRegistered } from './finder/registry.ts';
import type {
  EntityHandle,
  EntityOf,
  Finder,
  KeyFor,
  KeyProperty,
  NamedFindersOf,
  NamedKey,
  PrimaryKeyFor,
} from './finder/types.ts';
import { checkCacheOptions, type FinderCacheOptions } from './options.ts';
import { attach, detach } from './orm/attach.ts';
import { Binding } from './orm/binding.ts';
import type { CachedTable } from './orm/cached-table.ts';
import { classOf } from './scopes.ts';
import { type Clock, systemClock } from './table/clock.ts';
import { type FinderCacheEvents, type TableStats, Telemetry } from './telemetry.ts';

/** The MikroORM extension: `MikroORM.init({ extensions: [new FinderCache()] })`. */
export class FinderCache {
  #binding: Binding | undefined;
  #enabled: boolean;
  readonly #options: Omit<FinderCacheOptions, 'clock'>;
  readonly #clock: Clock;
  readonly #telemetry: Telemetry;
  readonly #finders = new WeakMap<object, FinderSet>();

  constructor(options: FinderCacheOptions = {}) {
    const { clock, ...common } = checkCacheOptions(options);
    this.#options = common;
    this.#enabled = common.enabled ?? true;
    this.#clock = clock ? { ...systemClock, now: clock } : systemClock;
    this.#telemetry = new Telemetry(this.#clock.now);
  }

  /** False sends every read to SQL. Writes still invalidate. */
  get enabled(): boolean {
    return this.#enabled;
  }

  set enabled(enabled: boolean) {
    checkCacheOptions({ enabled: enabled ?? null });
    this.#enabled = enabled;
    if (this.#binding) this.#binding.enabled = enabled;
  }

  /** Called by MikroORM. A cache serves one ORM at a time, and can move to another once that one is closed. */
  register(orm: MikroORM): void {
    const current = this.#binding;
    if (current?.orm === orm) return;
    // An ORM that failed to start never got as far as its tables.
    if (current?.watchlist && !current.closed) {
      const message = 'This FinderCache already serves an open ORM. Give each ORM a new FinderCache().';
      throw new FinderCacheError('INVALID_ARGUMENT', message);
    }
    const binding = new Binding(orm, this.#options, this.#clock, this.#telemetry);
    binding.enabled = this.#enabled;
    this.#telemetry.log = (message) => orm.config.getLogger().warn('info', message, { enabled: true });
    attach(binding);
    this.#binding = binding;
  }

  /** Loads every cached table, in the caller's context. Rejects if one fails or is past its `maxRows`. */
  async warm(): Promise<void> {
    const loads = await Promise.allSettled(
      this.#tables().map((table) => warm(table, undefined).then(() => warmForEntityManager(table))),
    );
    for (const load of loads) if (load.status === 'rejected') throw load.reason;
  }

  /** Expires one entity's table, or all of them, in every process. */
  async invalidate(entity?: EntityHandle): Promise<void> {
    const binding = this.#started();
    const names = entity === undefined ? [...(binding.watchlist?.names ?? [])] : binding.watchedNames(entity);
    await binding.invalidate(names);
  }

  /** Forgets every table, in this process only. */
  reset(): void {
    this.#binding?.catalog.doubt();
    this.#binding?.expireHere(undefined, true);
  }

  /** As `Entity.finderCache(by)`, for this cache's ORM. */
  finder<E extends EntityHandle>(entity: E): Finder<EntityOf<E>, PrimaryKeyFor<EntityOf<E>>>;
  finder<E extends EntityHandle, N extends keyof NamedFindersOf<E>>(
    entity: E,
    name: N,
  ): Finder<EntityOf<E>, NamedKey<EntityOf<E>, NamedFindersOf<E>[N]>>;
  finder<E extends EntityHandle, const By extends KeyProperty<EntityOf<E>> | readonly KeyProperty<EntityOf<E>>[]>(
    entity: E,
    by: By,
  ): Finder<EntityOf<E>, KeyFor<EntityOf<E>, By>>;
  finder(entity: object, by?: unknown): unknown {
    let set = this.#finders.get(entity);
    if (!set) {
      const tables = () => [this.#binding?.tables.get(classOf(entity)) ?? []].flat();
      if (Object(entity) !== entity) {
        throw new FinderCacheError(
          'INVALID_ARGUMENT',
          `finder() got ${show(entity)}. Pass an entity class or schema.`,
          { value: entity },
        );
      }
      if (this.#binding?.watchlist && tables().length === 0) throw notRegistered(entity, 'This ORM does not cache');
      set = new FinderSet(entity, tables);
      this.#finders.set(entity, set);
    }
    return set.get(by);
  }

  /** Counts and state per cached entity, by name. */
  stats(): Record<string, TableStats> {
    return Object.fromEntries([...(this.#binding?.tables.values() ?? [])].map((table) => [table.name, table.stats()]));
  }

  /** Returns a function that removes the listener. */
  on<N extends keyof FinderCacheEvents>(event: N, listener: (event: FinderCacheEvents[N]) => unknown): () => void {
    return this.#telemetry.on(event, listener);
  }

  /** Frees the tables and the stores' connections; later reads go to SQL. `orm.close()` calls it. */
  async close(): Promise<void> {
    if (this.#binding) await detach(this.#binding);
  }

  /** @internal For the command line. */
  get binding(): Binding {
    return this.#started();
  }

  #tables(): CachedTable[] {
    return [...this.#started().tables.values()];
  }

  #started(): Binding {
    if (this.#binding?.watchlist) return this.#binding;
    const message = "This FinderCache has no ORM yet. Pass it in 'extensions' and wait for MikroORM.init().";
    throw new FinderCacheError('NOT_REGISTERED', message);
  }
}
