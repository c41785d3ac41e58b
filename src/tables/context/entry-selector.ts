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
  #mainStore: EntryStore<K> | undefined = undefined;
  /** The main store's `common` entry, and its cache set. The set starts as null, which `uniform` never equals. */
  #common: K | undefined = undefined;
  #commonIn: CacheSet | null = null;
  readonly #callers: CallerGate;
  readonly #subject: CachedPerContext<K>;

  constructor(callers: CallerGate, subject: CachedPerContext<K>) {
    this.#callers = callers;
    this.#subject = subject;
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
    const subject = this.#subject;
    const caches = this.#callers.admit(caller, subject);
    if (caches instanceof Bypass) return caches;
    if (subject.refusal) return subject.refusal;
    const [entryStore, state] = [this.entryStoreIn(caches), managerStateOf(em)];
    return andThen(entryStore.filterMemo.find(em, state), (context) => {
      const { filters } = context;
      const placement = subject.placementFor({ em, schema: state.schema, filters, entryStore });
      const slot = entryStore.slotFor(placement, claim);
      if (slot instanceof Bypass) return slot;
      if (subject.placedByContext) context.target = slot;
      if (placement.kind === 'pinned' && filters.fixed && this.#callers.alike) this.#makeCommon(entryStore, slot.entry);
      return slot.entry;
    });
  }

  entryStoreIn(caches: CacheSet): EntryStore<K> {
    if (caches === this.#mainSet) return this.#mainStore as EntryStore<K>;
    const entryStore = caches.entryStoreFor<K>(this.#subject);
    if (caches === this.#callers.caches.main) {
      this.#mainSet = caches;
      this.#mainStore = entryStore;
    }
    return entryStore;
  }

  /** The entries of the current scope's cache set. */
  inScope(): K[] {
    return this.#callers.caches.setFor(currentScope())?.entriesOf<K>(this.#subject) ?? [];
  }

  all(): K[] {
    return this.#callers.caches.sets.flatMap((caches) => caches.entriesOf<K>(this.#subject));
  }

  #makeCommon(entryStore: EntryStore<K>, entry: K): void {
    entryStore.common = entry;
    if (entryStore !== this.#mainStore || this.#subject.settings.shadow) return;
    this.#common = entry;
    this.#commonIn = this.#mainSet;
  }

  #knownIn(scope: CacheScope | undefined, given: EntityManager | undefined): K | undefined {
    const callers = this.#callers;
    const subject = this.#subject;
    const caches = callers.cachesIn(scope ?? DEFAULT_SCOPE, subject);
    if (caches === undefined) return undefined;
    const entryStore = this.entryStoreIn(caches);
    if (callers.alike && entryStore.common !== undefined)
      return callers.transactionAllows(given, subject) ? entryStore.common : undefined;
    if (!subject.placedByContext) return undefined;
    const em = callers.managerOf(given);
    const state = managerStateOf(em);
    return callers.admitsNow(em, state, subject) ? entryStore.filterMemo.known(em, state)?.target?.use() : undefined;
  }
}
