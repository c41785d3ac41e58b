import type { EntityManager } from '@mikro-orm/core';
import { Bypass, unlessBypass } from '../../base/bypass.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import { stateOf } from '../../mikro-orm/manager-state.ts';
import type { CacheSet } from './cache-set.ts';
import type { Cacheable, Caller, Callers } from './callers.ts';
import type { Filters } from './filters.ts';
import type { Scope } from './process.ts';
import { currentScope, enteredScope, OUTSIDE } from './scopes.ts';
import type { Claim, Kept } from './seating.ts';
import type { Owner, Place, Shelf } from './shelf.ts';

/** What a caller may see, once it has been admitted. */
export interface Visibility<K extends Kept> {
  readonly em: EntityManager;
  readonly schema: string | undefined;
  readonly filters: Filters;
  readonly shelf: Shelf<K>;
}

/** Something that is kept once for each schema and set of filters. */
export interface KeptPerContext<K extends Kept> extends Cacheable, Owner {
  /** Why no caller's filters need be evaluated, as none can be answered. */
  readonly refusal?: Bypass | undefined;
  /** Whether a caller's schema and filter conditions are all that its place depends on. */
  readonly placedByRoute: boolean;
  /** Throws a `Bypass` if nothing can be kept for such a caller. */
  placeFor(visibility: Visibility<K>): Place<K>;
}

/** The keepers of one cached table or derived function, and the choice of the one for a caller. */
export class Keepers<K extends Kept> {
  /** The process's own set of caches, and its shelf there. */
  #mainSet: CacheSet | null = null;
  #main: Shelf<K> | undefined = undefined;
  /** That shelf's common keeper, and the set once there is one. */
  #common: K | undefined = undefined;
  #commonIn: CacheSet | null = null;
  readonly #callers: Callers;
  readonly #owner: KeptPerContext<K>;

  constructor(callers: Callers, owner: KeptPerContext<K>) {
    this.#callers = callers;
    this.#owner = owner;
  }

  /** The hot path: the caller's keeper, if `for` has chosen one for a caller like it. It refuses nobody. */
  known(given: EntityManager | undefined): K | undefined {
    const scope = enteredScope();
    return scope === undefined && this.#commonIn === this.#callers.uniform ? this.#common : this.#knownIn(scope, given);
  }

  /** The caller's keeper; a promise only if a filter is async. Throws a `Bypass` if memory may not answer. */
  for(caller: Caller, claim: Claim = 'read'): MaybeAsync<K> {
    return andThen(this.choose(caller, claim), unlessBypass);
  }

  /** As `for`, but the everyday reasons for SQL are returned. */
  choose(caller: Caller, claim: Claim): MaybeAsync<K | Bypass> {
    const { em } = caller;
    const owner = this.#owner;
    const caches = this.#callers.admit(caller, owner);
    if (caches instanceof Bypass) return caches;
    if (owner.refusal) return owner.refusal;
    const [shelf, state] = [this.shelfIn(caches), stateOf(em)];
    return andThen(shelf.routes.find(em, state), (route) => {
      const { filters } = route;
      const place = owner.placeFor({ em, schema: state.schema, filters, shelf });
      const seat = shelf.seat(place, claim);
      if (seat instanceof Bypass) return seat;
      if (owner.placedByRoute) route.target = seat;
      if (place.kind === 'pinned' && filters.fixed && this.#callers.alike) this.#makeCommon(shelf, seat.keeper);
      return seat.keeper;
    });
  }

  shelfIn(caches: CacheSet): Shelf<K> {
    if (caches === this.#mainSet) return this.#main as Shelf<K>;
    const shelf = caches.shelf<K>(this.#owner);
    if (caches === this.#callers.caches.main) {
      this.#mainSet = caches;
      this.#main = shelf;
    }
    return shelf;
  }

  /** Those that code in the current scope uses. */
  inScope(): K[] {
    return this.#callers.caches.setFor(currentScope())?.keepersOf<K>(this.#owner) ?? [];
  }

  all(): K[] {
    return this.#callers.caches.sets.flatMap((caches) => caches.keepersOf<K>(this.#owner));
  }

  #makeCommon(shelf: Shelf<K>, keeper: K): void {
    shelf.common = keeper;
    if (shelf !== this.#main || this.#owner.settings.shadow) return;
    this.#common = keeper;
    this.#commonIn = this.#mainSet;
  }

  #knownIn(scope: Scope | undefined, given: EntityManager | undefined): K | undefined {
    const callers = this.#callers;
    const owner = this.#owner;
    const caches = callers.cachesIn(scope ?? OUTSIDE, owner);
    if (caches === undefined) return undefined;
    const shelf = this.shelfIn(caches);
    if (callers.alike && shelf.common !== undefined) return callers.unhindered(given, owner) ? shelf.common : undefined;
    if (!owner.placedByRoute) return undefined;
    const em = callers.managerOf(given);
    const state = stateOf(em);
    return callers.admitsNow(em, state, owner) ? shelf.routes.known(em, state)?.target?.use() : undefined;
  }
}
