import type { EntityManager } from '@mikro-orm/core';
import { Bypass, valueOrThrowBypass } from '../../base/bypass.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import { managerStateOf } from '../../mikro-orm/manager-state.ts';
import type { AdmissionClaim, EvictableEntry } from './admission-policy.ts';
import type { CacheSet } from './cache-set.ts';
import type { Cacheable, Caller, CallerGate } from './caller-gate.ts';
import type { EntryPlacement, EntryStore, EntryStoreSubject } from './entry-store.ts';
import type { EvaluatedFilters } from './filters.ts';
import type { CacheScope } from './process.ts';
import { currentScope, DEFAULT_SCOPE, enteredScope } from './scopes.ts';

/** The schema and the evaluated filters that decide which rows a caller sees. */
export interface CallerVisibility<K extends EvictableEntry> {
  readonly em: EntityManager;
  readonly schema: string | undefined;
  readonly filters: EvaluatedFilters;
  readonly entryStore: EntryStore<K>;
}

/** A cached table or a derived function, which has a cache entry for each schema and set of filter conditions. */
export interface CachedPerContext<K extends EvictableEntry> extends Cacheable, EntryStoreSubject {
  /** Set if no caller can be answered from memory, so that no filter need be evaluated. */
  readonly refusal?: Bypass | undefined;
  /**
   * True if the schema and the filter conditions alone decide a caller's entry, so that `FilterMemo` may remember it.
   */
  readonly placedByContext: boolean;
  /** Says which entry such a caller uses. Throws a `Bypass` if nothing can be cached for it. */
  placementFor(visibility: CallerVisibility<K>): EntryPlacement<K>;
}

/** Chooses the cache entry of one table or derived function for each caller, by its scope, schema and filters. */
export class EntrySelector<K extends EvictableEntry> {
  /** The ORM's main cache set and its entry store, remembered to spare warm lookups a map. */
  #mainSet: CacheSet | null = null;
  #main: EntryStore<K> | undefined = undefined;
  /** The main store's `common` entry, and its cache set. The set starts as null, which `uniform` never equals. */
  #common: K | undefined = undefined;
  #commonIn: CacheSet | null = null;
  readonly #callers: CallerGate;
  readonly #owner: CachedPerContext<K>;

  constructor(callers: CallerGate, owner: CachedPerContext<K>) {
    this.#callers = callers;
    this.#owner = owner;
  }

  /** For warm lookups: the entry that `for` has chosen for a caller like this one. Undefined only means: ask `for`. */
  known(given: EntityManager | undefined): K | undefined {
    const scope = enteredScope();
    return scope === undefined && this.#commonIn === this.#callers.uniform ? this.#common : this.#knownIn(scope, given);
  }

  /** The caller's entry, as a promise only if a filter is async. Throws a `Bypass` if the caller must use SQL. */
  for(caller: Caller, claim: AdmissionClaim = 'read'): MaybeAsync<K> {
    return andThen(this.choose(caller, claim), valueOrThrowBypass);
  }

  /** As `for`, but returns the common bypasses, as a throw is slow. It can still throw the others. */
  choose(caller: Caller, claim: AdmissionClaim): MaybeAsync<K | Bypass> {
    const { em } = caller;
    const owner = this.#owner;
    const caches = this.#callers.admit(caller, owner);
    if (caches instanceof Bypass) return caches;
    if (owner.refusal) return owner.refusal;
    const [shelf, state] = [this.entryStoreIn(caches), managerStateOf(em)];
    return andThen(shelf.filterMemo.find(em, state), (route) => {
      const { filters } = route;
      const place = owner.placementFor({ em, schema: state.schema, filters, entryStore: shelf });
      const seat = shelf.slotFor(place, claim);
      if (seat instanceof Bypass) return seat;
      if (owner.placedByContext) route.target = seat;
      if (place.kind === 'pinned' && filters.fixed && this.#callers.alike) this.#makeCommon(shelf, seat.entry);
      return seat.entry;
    });
  }

  entryStoreIn(caches: CacheSet): EntryStore<K> {
    if (caches === this.#mainSet) return this.#main as EntryStore<K>;
    const shelf = caches.entryStoreFor<K>(this.#owner);
    if (caches === this.#callers.caches.main) {
      this.#mainSet = caches;
      this.#main = shelf;
    }
    return shelf;
  }

  /** The entries of the current scope's cache set. */
  inScope(): K[] {
    return this.#callers.caches.setFor(currentScope())?.entriesOf<K>(this.#owner) ?? [];
  }

  all(): K[] {
    return this.#callers.caches.sets.flatMap((caches) => caches.entriesOf<K>(this.#owner));
  }

  #makeCommon(shelf: EntryStore<K>, keeper: K): void {
    shelf.common = keeper;
    if (shelf !== this.#main || this.#owner.settings.shadow) return;
    this.#common = keeper;
    this.#commonIn = this.#mainSet;
  }

  #knownIn(scope: CacheScope | undefined, given: EntityManager | undefined): K | undefined {
    const callers = this.#callers;
    const owner = this.#owner;
    const caches = callers.cachesIn(scope ?? DEFAULT_SCOPE, owner);
    if (caches === undefined) return undefined;
    const shelf = this.entryStoreIn(caches);
    if (callers.alike && shelf.common !== undefined)
      return callers.transactionAllows(given, owner) ? shelf.common : undefined;
    if (!owner.placedByContext) return undefined;
    const em = callers.managerOf(given);
    const state = managerStateOf(em);
    return callers.admitsNow(em, state, owner) ? shelf.filterMemo.known(em, state)?.target?.use() : undefined;
  }
}
