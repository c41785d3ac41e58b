// Time zone rules come from `Intl`, since SQLite has none and MariaDB's are often not loaded. All times are in seconds
// since 1970. A "wall" time is what a zone's clocks show, counted as if it were UTC.
import { LRUCache } from 'lru-cache';
import { getOrInsert } from '../../base/maps.ts';

export const DAY_SECONDS = 86_400;
/** The step by which changes of offset are searched for. No zone has changed its offset and changed it back in less. */
const STRIDE = 6 * DAY_SECONDS;
const OFFSET = /([+-])(\d\d):?(\d\d)(?::(\d\d))?$/;

export const startOfYear = (year: number) => Date.UTC(year, 0) / 1000;

function parseOffset(text: string): number {
  const [, sign, hours = 0, minutes = 0, seconds = 0] = OFFSET.exec(text) ?? [];
  return (sign === '-' ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

export const localZoneName = () => new Intl.DateTimeFormat().resolvedOptions().timeZone ?? 'UTC';

const zones = new LRUCache<string, TimeZone>({ max: 100 });

/** A named time zone or a fixed offset. It finds changes of offset by probing `Intl`, and caches them by year. */
export class TimeZone {
  readonly name: string;
  /** The offset from UTC, if the zone is UTC or was given as an offset. */
  readonly fixedOffset: number | undefined;
  readonly #format: Intl.DateTimeFormat | undefined;
  readonly #changes = new Map<number, number[]>();
  /** `Intl` is slow, and a walk through periods asks about each start several times in a row. */
  #latest = { instant: Number.NaN, offset: 0 };

  private constructor(name: string) {
    const isOffset = /^(?:Z|[+-](?:[01]\d|2[0-3]):?[0-5]\d)$/.test(name);
    const options = { timeZone: name, timeZoneName: 'longOffset', year: 'numeric' } as const;
    this.#format = isOffset ? undefined : new Intl.DateTimeFormat('en-US', options);
    this.name = this.#format?.resolvedOptions().timeZone ?? name;
    this.fixedOffset = isOffset || this.name === 'UTC' ? parseOffset(name) : undefined;
  }

  /** Throws a `RangeError` if there is no such zone. */
  static named(name: string): TimeZone {
    return getOrInsert<string, TimeZone>(zones, name, () => new TimeZone(name));
  }

  offsetAt(instant: number): number {
    if (this.fixedOffset !== undefined) return this.fixedOffset;
    if (this.#latest.instant !== instant)
      this.#latest = { instant, offset: parseOffset((this.#format as Intl.DateTimeFormat).format(instant * 1000)) };
    return this.#latest.offset;
  }

  wallOf(instant: number): number {
    return instant + this.offsetAt(instant);
  }

  /** Gives the instant of a wall time. As with `Date`, a skipped or repeated time takes the earlier offset. */
  instantOf(wall: number): number {
    const [before, after] = [this.offsetAt(wall - DAY_SECONDS), this.offsetAt(wall + DAY_SECONDS)];
    const isLater = this.offsetAt(wall - before) !== before && this.offsetAt(wall - after) === after;
    return wall - (isLater ? after : before);
  }

  /**
   * Gives the first instant from this one on that a column of the zone's wall times can hold. The second pass of a
   * repeated hour is read back as the first.
   */
  firstStorableFrom(instant: number): number {
    const readBack = this.instantOf(this.wallOf(instant));
    return readBack < instant ? this.firstChange(readBack, instant) + instant - readBack : instant;
  }

  /** Lists the instants at which the offset changes, from the year `from` up to but not including the year `to`. */
  changesIn(from: number, to: number): number[] {
    if (this.fixedOffset !== undefined) return [];
    return Array.from({ length: to - from }, (_, i) => this.#changesInYear(from + i)).flat();
  }

  #changesInYear(year: number): number[] {
    const known = this.#changes.get(year);
    if (known) return known;
    const found: number[] = [];
    const end = startOfYear(year + 1) - 1;
    let at = startOfYear(year) - 1;
    let offset = this.offsetAt(at);
    while (at < end) {
      const next = Math.min(at + STRIDE, end);
      const changes = this.offsetAt(next) !== offset;
      at = changes ? this.firstChange(at, next) : next;
      if (!changes) continue;
      found.push(at);
      offset = this.offsetAt(at);
    }
    this.#changes.set(year, found);
    return found;
  }

  /** Finds the instant at which the offset changes, between two whose offsets differ. */
  firstChange(from: number, to: number): number {
    const offset = this.offsetAt(from);
    let [low, high] = [from, to];
    while (high - low > 1) {
      const middle = Math.floor((low + high) / 2);
      if (this.offsetAt(middle) === offset) low = middle;
      else high = middle;
    }
    return high;
  }
}

/**
 * The seconds to add to a wall time in one zone to get that in another: `shifts[0]` at first, and `shifts[i + 1]` from
 * `bounds[i]` on.
 */
export interface ZoneShifts {
  readonly bounds: readonly number[];
  readonly shifts: readonly number[];
}

const shiftsCache = new LRUCache<string, ZoneShifts>({ max: 100 });

/** Lists the shifts from wall times in `stored` to wall times in `shown`, for the years from `from` up to `to`. */
export function shiftsBetween(stored: TimeZone, shown: TimeZone, from: number, to: number): ZoneShifts {
  const key = [stored.name, shown.name, from, to].join();
  if (shiftsCache.has(key)) return shiftsCache.get(key) as ZoneShifts;
  const shiftAt = (wall: number) => shown.wallOf(stored.instantOf(wall)) - wall;
  const changes = [...stored.changesIn(from, to), ...shown.changesIn(from, to)];
  const walls = changes.flatMap((at) => [
    at + stored.offsetAt(at - DAY_SECONDS),
    at + stored.offsetAt(at + DAY_SECONDS),
  ]);
  const [bounds, shifts] = [[] as number[], [shiftAt(startOfYear(from))]];
  for (const wall of [...new Set(walls)].sort((a, b) => a - b)) {
    const shift = shiftAt(wall);
    if (shift === shifts.at(-1)) continue;
    bounds.push(wall);
    shifts.push(shift);
  }
  shiftsCache.set(key, { bounds, shifts });
  return { bounds, shifts };
}
