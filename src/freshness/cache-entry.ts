import { Bypass, NOT_FRESH_IN_TRANSACTION, REFRESH_TOO_SLOW, throwIfBypass } from '../base/bypass.ts';
import type { EntryLoader, FreshnessTiming } from './entry-loader.ts';
import type { VersionTracker } from './version-tracker.ts';
import { VersionedValue } from './versioned-value.ts';

/** `whole`: the caller's own SQL would cost as much as a load. */
export type ReadExtent = 'whole' | undefined;

/** Keeps one value fresh, and hands it to callers. The protocol itself is in `Versioned`. */
export class CacheEntry<T, L extends EntryLoader<T> = EntryLoader<T>> extends VersionedValue<T> {
  readonly loader: L;
  readonly #ttl: number;
  #disposed = false;

  constructor(versions: VersionTracker, timing: FreshnessTiming, loader: L) {
    super(versions, timing, loader);
    this.loader = loader;
    this.#ttl = timing.ttl;
  }

  get cost(): number {
    return this.loader.cost ?? 0;
  }

  /** Why `read` would decline to load. Asking first spares the caller's query a throw. */
  loadObstacle(): Bypass | undefined {
    return this.fresh() === undefined ? (this.loader.refusal?.() ?? this.loader.throttling?.()) : undefined;
  }

  /** The value within its bound, checked or loaded if need be. Throws a `Bypass` if this caller must use SQL. */
  async read(transaction: object | undefined, need?: ReadExtent): Promise<T> {
    const fresh = this.fresh();
    if (fresh !== undefined) return fresh;
    throwIfBypass(this.loader.refusal?.() ?? (need === 'whole' ? undefined : this.loader.throttling?.()));
    if (!transaction) return this.#finish(this.get(), { awaited: true });
    // The caller holds a connection, and the pool may have no other.
    if (this.#ttl > 0) this.refreshInBackground();
    throw NOT_FRESH_IN_TRANSACTION;
  }

  /** Checks or loads the value for later callers. */
  refreshInBackground(): void {
    this.#finish(this.get(), { awaited: false }).catch(() => {});
  }

  /** As `refreshBehind`, unless the last load was refused too recently. */
  retryInBackground(): void {
    if (!this.loader.refusal?.()) this.refreshInBackground();
  }

  /** As `read` outside a transaction, but waits as long as it takes, and tries again what was refused. */
  warm(): Promise<T> {
    // Checks are not queued, so that they can share a statement.
    const loading = this.loaded ? this.load() : this.versions.loads.run(() => this.load());
    return this.#finish(loading, { awaited: true });
  }

  /** The database has shown `value` to be old. One that has replaced it is left alone. */
  outdated(value: T): void {
    if (this.value !== value) return;
    const isNews = this.loaded;
    this.expire();
    if (isNews) this.changedElsewhere({ since: Infinity, announced: false });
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
    // Nothing expires a keeper that has been let go.
    if (this.#disposed) this.drop();
    if (value === undefined) throw REFRESH_TOO_SLOW;
    return value;
  }
}
