import { Bypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';

/** A list of row positions, such as a sorted index, or the reason why the snapshot has no such list. */
export type ListOrBypass = Uint32Array | Bypass;

/** Each list costs 4 bytes per row. */
const MAX_LISTS = 64;
/** Requests are counted for at most this many lists that are not cached. */
const MAX_WANTED = 1000;
const MIN_USES = 16;

const NO_ROOM = new Bypass('order', `the snapshot keeps ${MAX_LISTS} sorted lists already, and none serves this read`, {
  remedy: 'Sort and search the table in fewer ways, or give this read an index in the database',
  transient: true,
});

interface CachedList {
  list: MaybeAsync<ListOrBypass>;
  uses: number;
}

/**
 * Caches the position lists of one snapshot. Building a list costs as much as many reads without it, so a list is
 * evicted only for one that has been wanted twice as often. Lists that are used in turn then never replace each other.
 */
export class PositionListCache {
  readonly #entries = new Map<string, CachedList>();
  readonly #wanted = new Map<string, number>();

  /** Returns a promise while the list is being built, and a `Bypass` if there is no room for it. */
  get(name: string, make: () => MaybeAsync<ListOrBypass>): MaybeAsync<ListOrBypass> {
    const held = this.#entries.get(name);
    if (held) {
      held.uses++;
      // A build can fail for a reason of the caller who began it, such as a transaction, so this caller tries again.
      return held.list instanceof Promise ? held.list.catch(() => this.get(name, make)) : held.list;
    }
    const uses = (this.#wanted.get(name) ?? 0) + 1;
    if (this.#entries.size < MAX_LISTS || this.#evictFor(uses)) return this.#add(name, { list: make(), uses });
    if (this.#wanted.size >= MAX_WANTED) this.#wanted.clear();
    this.#wanted.set(name, uses);
    return NO_ROOM;
  }

  #add(name: string, entry: CachedList): MaybeAsync<ListOrBypass> {
    this.#entries.set(name, entry);
    if (entry.list instanceof Promise) {
      entry.list.then(
        (list) => Object.assign(entry, { list }),
        () => this.#entries.delete(name),
      );
    }
    return entry.list;
  }

  #evictFor(uses: number): boolean {
    let [victim, fewest]: [string | undefined, number] = [undefined, (uses - MIN_USES) / 2];
    for (const [name, entry] of this.#entries) {
      if (entry.uses < fewest && !(entry.list instanceof Promise)) [victim, fewest] = [name, entry.uses];
    }
    return victim !== undefined && this.#entries.delete(victim);
  }
}
