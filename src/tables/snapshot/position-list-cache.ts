import { Bypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';

/** Row positions, such as all of them in one order, or why a snapshot has no such list. */
export type ListOrBypass = Uint32Array | Bypass;

/** Each costs 4 bytes a row. */
const MAX_LISTS = 64;
/** Of the lists that are not kept, so many have their uses counted. */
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
 * The sorted lists of one snapshot. Making one costs as much as many reads without it, so one is evicted only for
 * another that has been wanted twice as often. Lists that are used in turn then never replace each other.
 */
export class PositionListCache {
  readonly #entries = new Map<string, CachedList>();
  readonly #wanted = new Map<string, number>();

  /** A promise while the list is being made. */
  get(name: string, make: () => MaybeAsync<ListOrBypass>): MaybeAsync<ListOrBypass> {
    const held = this.#entries.get(name);
    if (held) {
      held.uses++;
      // What stops the caller who makes it, such as its transaction, need not stop this one.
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
