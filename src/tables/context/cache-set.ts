import { getOrInsert } from '../../base/maps.ts';
import type { VersionStore } from '../../freshness/store.ts';
import type { VersionTracker } from '../../freshness/version-tracker.ts';
import type { EvictableEntry } from './admission-policy.ts';
import { EntryStore, type EntryStoreSubject } from './entry-store.ts';

/** Makes the tracker of `store`, which is used in place of the `configured` one that its faults are reported for. */
export type OpenTracker = (store: VersionStore, configured: VersionStore) => VersionTracker;

/** The cache entries and version trackers of one ORM: either its main ones, or those of one `testing()` call. */
export class CacheSet {
  readonly #byStore = new Map<VersionStore, VersionTracker>();
  readonly #bySubject = new Map<EntryStoreSubject, EntryStore<EvictableEntry>>();
  readonly #open: OpenTracker;
  readonly #storeFor: (configured: VersionStore) => VersionStore;

  /** `storeFor` gives the store to use in place of a configured one. */
  constructor(open: OpenTracker, storeFor = (configured: VersionStore) => configured) {
    this.#open = open;
    this.#storeFor = storeFor;
  }

  /** The tracker of each store that has been used. */
  get trackers(): VersionTracker[] {
    return [...this.#byStore.values()];
  }

  trackerFor(configured: VersionStore): VersionTracker {
    const store = this.#storeFor(configured);
    return getOrInsert(this.#byStore, store, () => this.#open(store, configured));
  }

  entryStoreFor<K extends EvictableEntry>(subject: EntryStoreSubject): EntryStore<K> {
    let entryStore = this.#bySubject.get(subject);
    if (!entryStore) {
      entryStore = new EntryStore(subject, this.trackerFor(subject.settings.store));
      this.#bySubject.set(subject, entryStore);
    }
    return entryStore as EntryStore<K>;
  }

  entriesOf<K extends EvictableEntry>(subject: EntryStoreSubject): K[] {
    return (this.#bySubject.get(subject)?.entries ?? []) as K[];
  }

  catalogChanged(): void {
    for (const entry of this.#entries) entry.catalogChanged();
  }

  async close(): Promise<void> {
    for (const entry of this.#entries) entry.dispose();
    await Promise.all(this.trackers.map((tracker) => tracker.close()));
  }

  get #entries(): EvictableEntry[] {
    return [...this.#bySubject.keys()].flatMap((subject) => this.entriesOf(subject));
  }
}
