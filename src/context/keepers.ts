import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import type { Bypass } from '../base/bypass.ts';
import { refuseIf } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { CacheSet, Kept, Place } from './cache-set.ts';
import type { Cacheable, Caller, Callers } from './callers.ts';
import type { Filters } from './filters.ts';
import { evaluateFilters } from './filters.ts';
import { currentScope, outsideScopes } from './scopes.ts';

/** What a caller may see, once it has been admitted. */
export interface Visibility {
  readonly em: EntityManager;
  readonly schema: string | undefined;
  readonly filters: Filters;
  /** Whether every caller has these filters. */
  readonly common: boolean;
}

/** Something that is kept once for each schema and set of filters. */
export interface KeptPerContext<K> extends Cacheable {
  /** The entities whose filters can change it. */
  readonly filtered: readonly EntityMetadata[];
  /** Why no caller's filters need be evaluated, as none can be answered. */
  readonly refusal?: Bypass | undefined;
  /** Throws a `Bypass` if nothing can be kept for such a caller. */
  placeFor(visibility: Visibility): Place<K>;
}

/** The keepers of one cached table or derived function, and the choice of the one for a caller. */
export class Keepers<K extends Kept> {
  /** The keeper of callers who are all alike, and the set that it is in. */
  #common: K | undefined = undefined;
  #commonIn: CacheSet | null = null;
  #commonFilters: Filters | undefined = undefined;
  readonly #callers: Callers;
  readonly #owner: KeptPerContext<K>;

  constructor(callers: Callers, owner: KeptPerContext<K>) {
    this.#callers = callers;
    this.#owner = owner;
  }

  /** The hot path: the caller's keeper, if that is known without asking who calls. */
  common(): K | undefined {
    return this.#commonIn === this.#callers.uniform && outsideScopes() ? this.#common : undefined;
  }

  /** The caller's keeper; a promise only if a filter is async. Throws a `Bypass` if memory may not answer. */
  for(caller: Caller): MaybeAsync<K> {
    const { em } = caller;
    const { schema } = em;
    const owner = this.#owner;
    const caches = this.#callers.admit(caller, owner);
    refuseIf(owner.refusal);
    const known = this.#callers.filtersAdded ? undefined : this.#commonFilters;
    const filters = known ?? evaluateFilters(em, owner.filtered, owner.sourceNames);
    if (filters instanceof Promise) return filters.then((settled) => this.#choose(caches, em, schema, settled));
    return this.#choose(caches, em, schema, filters);
  }

  /** Those that code in the current scope uses. */
  inScope(): K[] {
    return this.#callers.caches.setFor(currentScope())?.keepersOf<K>(this.#owner) ?? [];
  }

  all(): K[] {
    return this.#callers.caches.sets.flatMap((caches) => caches.keepersOf<K>(this.#owner));
  }

  #choose(caches: CacheSet, em: EntityManager, schema: string | undefined, filters: Filters): K {
    const common = filters.fixed && !this.#callers.filtersAdded;
    const place = this.#owner.placeFor({ em, schema, filters, common });
    const keeper = caches.hold(this.#owner, place);
    if (common) this.#commonFilters = filters;
    if (common && place.pinned && caches === this.#callers.caches.main) {
      this.#common = keeper;
      this.#commonIn = caches;
    }
    return keeper;
  }
}
