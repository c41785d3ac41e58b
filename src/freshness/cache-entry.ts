import { Bypass, NOT_FRESH_IN_TRANSACTION, REFRESH_TOO_SLOW, throwIfBypass } from '../base/bypass.ts';
import type { EntryLoader } from './entry-loader.ts';
import { VersionedValue } from './versioned-value.ts';

/** `whole` says that the caller's own SQL would cost as much as a load, so throttling the load would save nothing. */
export type ReadExtent = 'whole' | undefined;

/**
 * Holds one table snapshot, or one derived function's values, and decides whether a caller gets it, waits for a load or
 * goes to SQL. `VersionedValue` has the protocol that keeps the value within the staleness bound.
 */
export class CacheEntry<T, L extends EntryLoader<T> = EntryLoader<T>> extends VersionedValue<T, L> {
  #disposed = false;

  get cost(): number {
    return this.loader.cost ?? 0;
  }

  /** The bypass that `read` would throw in place of loading. Callers ask for it first, as a throw is slow. */
  loadObstacle(): Bypass | undefined {
    return this.fresh() === undefined ? (this.loader.refusal?.() ?? this.loader.throttling?.()) : undefined;
  }

  /** Gives the value, after a check or a load if it is not fresh. Throws a `Bypass` if this caller must use SQL. */
  async read(transaction: object | undefined, extent?: ReadExtent): Promise<T> {
    const fresh = this.fresh();
    if (fresh !== undefined) return fresh;
    throwIfBypass(this.loader.refusal?.() ?? (extent === 'whole' ? undefined : this.loader.throttling?.()));
    if (!transaction) return this.#finish(this.get(), { awaited: true });
    // The caller's transaction holds a connection and the pool may have no other, so waiting could deadlock.
    if (this.timing.ttl > 0) this.refreshInBackground();
    throw NOT_FRESH_IN_TRANSACTION;
  }

  /** Checks or loads the value for later callers. */
  refreshInBackground(): void {
    this.#finish(this.get(), { awaited: false }).catch(() => {});
  }

  /** Calls `refreshInBackground`, unless a recent load found that the value cannot be cached. */
  retryInBackground(): void {
    if (!this.loader.refusal?.()) this.refreshInBackground();
  }

  /** Gives the value however long its load takes. Unlike `read`, it ignores throttling and an earlier refusal. */
  warm(): Promise<T> {
    // Only loads are queued. Checks start at once, so that they can share a statement.
    const loading = this.loaded ? this.load() : this.versions.loads.run(() => this.load());
    return this.#finish(loading, { awaited: true });
  }

  /** Expires `value`, which the database has shown to be out of date. Does nothing if it has been replaced already. */
  outdated(value: T): void {
    if (this.value !== value) return;
    const wasLoaded = this.loaded;
    this.expire();
    if (wasLoaded) this.changedElsewhere({ since: Infinity, announced: false });
  }

  catalogChanged(): void {
    if (this.loader.catalogChanged()) this.expire();
  }

  override dispose(): void {
    this.#disposed = true;
    super.dispose();
  }

  async #finish(loading: Promise<T | undefined>, load: { awaited: boolean }): Promise<T> {
    const value = await loading.catch((error) => {
      if (!(error instanceof Bypass)) this.loader.failed?.(error, load);
      throw error;
    });
    // A disposed entry gets no invalidations, so it must not keep what a late load has installed.
    if (this.#disposed) this.drop();
    if (value === undefined) throw REFRESH_TOO_SLOW;
    return value;
  }
}
