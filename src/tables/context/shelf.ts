import { Bypass } from '../../base/bypass.ts';
import type { Versions } from '../../freshness/versions.ts';
import type { Settings } from '../options/options.ts';
import type { Filtered } from './filters.ts';
import { Routes } from './routes.ts';
import { type Claim, type Kept, Seat, Seating } from './seating.ts';

/** Where a keeper is among those of its table or function. */
export interface Place<K> {
  readonly key: string;
  /**
   * `pinned` is for the default schema without filter parameters, and is never evicted. A `portion` holds no rows of
   * its own, so there may be many more of those than `maxSnapshots`.
   */
  readonly kind: 'pinned' | 'snapshot' | 'portion';
  make(versions: Versions): K;
}

/** A cached table or a derived function. */
export interface Owner extends Filtered {
  readonly settings: Settings;
}

type Taken<K> = Seat<K> & { readonly keeper: K };

const PORTIONS = { least: 10_000, most: 100_000 };

const CROWDED = new Bypass('max-snapshots', 'memory holds as many snapshots as it may, for callers that are busier', {
  passing: true,
  remedy: "Raise 'maxSnapshots'",
});

/** The keepers that one set of caches has for one table or function. */
export class Shelf<K extends Kept> {
  /** The keeper of every caller, for as long as they are all alike. */
  common: K | undefined = undefined;
  readonly routes: Routes<Seat<K>>;
  readonly #pinned = new Map<string, Seat<K>>();
  readonly #snapshots: Seating<K>;
  readonly #portions: Seating<K>;
  readonly #versions: Versions;

  constructor(owner: Owner, versions: Versions) {
    const { maxSnapshots, maxRows } = owner.settings;
    const portions = Math.max(PORTIONS.least, Math.min(maxRows / 10, PORTIONS.most), maxSnapshots);
    this.routes = new Routes(owner, 2 * portions);
    this.#snapshots = new Seating(maxSnapshots, versions.clock);
    this.#portions = new Seating(portions, versions.clock);
    this.#versions = versions;
  }

  get keepers(): K[] {
    const pinned = [...this.#pinned.values()].map(({ keeper }) => keeper as K);
    return [...pinned, ...this.#snapshots.keepers, ...this.#portions.keepers];
  }

  /** The seat at `place`, with a keeper, unless there is no room for it. */
  seat(place: Place<K>, claim: Claim): Taken<K> | Bypass {
    const { key, kind } = place;
    const make = () => place.make(this.#versions);
    const seating = kind === 'portion' ? this.#portions : this.#snapshots;
    const seat = this.#pinned.get(key) ?? (kind === 'pinned' ? this.#pin(key, make()) : seating.take(key, claim, make));
    return (seat as Taken<K> | undefined) ?? CROWDED;
  }

  #pin(key: string, keeper: K): Seat<K> {
    const seat = new Seat<K>();
    seat.keeper = keeper;
    this.#pinned.set(key, seat);
    return seat;
  }
}
