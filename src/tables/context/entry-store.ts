import { Bypass } from '../../base/bypass.ts';
import type { VersionTracker } from '../../freshness/version-tracker.ts';
import type { CacheSettings } from '../options/options.ts';
import { type AdmissionClaim, AdmissionPolicy, AdmissionSlot, type EvictableEntry } from './admission-policy.ts';
import { FilterMemo } from './filter-memo.ts';
import type { FilterSubject } from './filters.ts';

/** Identifies a cache entry within its `EntryStore`, and says how to make it. */
export interface EntryPlacement<K> {
  readonly key: string;
  /**
   * A `pinned` entry is for the default schema without filter parameters, and is never evicted. A tenant view holds no
   * rows of its own, so there may be many more of those than `maxSnapshots`.
   */
  readonly kind: 'pinned' | 'snapshot' | 'tenant-view';
  make(versions: VersionTracker): K;
}

/** The cached table or derived function whose entries an `EntryStore` holds. */
export interface EntryStoreSubject extends FilterSubject {
  readonly settings: CacheSettings;
}

type FilledSlot<K> = AdmissionSlot<K> & { readonly entry: K };

/**
 * The limits of the number of tenant views, which is otherwise a tenth of `maxRows`, and never below `maxSnapshots`.
 */
const TENANT_VIEWS = { least: 10_000, most: 100_000 };

const CROWDED = new Bypass('max-snapshots', 'memory holds as many snapshots as it may, for callers that are busier', {
  transient: true,
  remedy: "Raise 'maxSnapshots'",
});

/**
 * Holds the cache entries of one table or derived function: one for each schema and set of filter conditions in use.
 */
export class EntryStore<K extends EvictableEntry> {
  /** The entry that every caller uses, for as long as `CallerGate.alike` is true. */
  common: K | undefined = undefined;
  readonly filterMemo: FilterMemo<AdmissionSlot<K>>;
  readonly #pinned = new Map<string, AdmissionSlot<K>>();
  readonly #snapshots: AdmissionPolicy<K>;
  readonly #tenantViews: AdmissionPolicy<K>;
  readonly #versions: VersionTracker;

  constructor(subject: EntryStoreSubject, versions: VersionTracker) {
    const { maxSnapshots, maxRows } = subject.settings;
    const maxViews = Math.max(TENANT_VIEWS.least, Math.min(maxRows / 10, TENANT_VIEWS.most), maxSnapshots);
    this.filterMemo = new FilterMemo(subject, 2 * maxViews);
    this.#snapshots = new AdmissionPolicy(maxSnapshots, versions.clock);
    this.#tenantViews = new AdmissionPolicy(maxViews, versions.clock);
    this.#versions = versions;
  }

  get entries(): K[] {
    const pinned = [...this.#pinned.values()].map(({ entry }) => entry as K);
    return [...pinned, ...this.#snapshots.entries, ...this.#tenantViews.entries];
  }

  /** The slot for `placement`, with its entry, or a bypass if the entry is not admitted. */
  slotFor(placement: EntryPlacement<K>, claim: AdmissionClaim): FilledSlot<K> | Bypass {
    const { key, kind } = placement;
    const make = () => placement.make(this.#versions);
    const policy = kind === 'tenant-view' ? this.#tenantViews : this.#snapshots;
    const slot = this.#pinned.get(key) ?? (kind === 'pinned' ? this.#pin(key, make()) : policy.admit(key, claim, make));
    return (slot as FilledSlot<K> | undefined) ?? CROWDED;
  }

  #pin(key: string, entry: K): AdmissionSlot<K> {
    const slot = new AdmissionSlot<K>();
    slot.entry = entry;
    this.#pinned.set(key, slot);
    return slot;
  }
}
