// Time zones, from the runtime's own data: SQLite has none, and MariaDB's is often not loaded. Times are in seconds.
import { LRUCache } from 'lru-cache';

export const DAY_SECONDS = 86_400;
/** No zone has changed its offset, and changed it back, within this long. */
const STRIDE = 6 * DAY_SECONDS;
const OFFSET = /([+-])(\d\d):?(\d\d)(?::(\d\d))?$/;

export const startOfYear = (year: number) => Date.UTC(year, 0) / 1000;

function parseOffset(text: string): number {
  const [, sign, hours = 0, minutes = 0, seconds = 0] = OFFSET.exec(text) ?? [];
  return (sign === '-' ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

export const localZoneName = () => new Intl.DateTimeFormat().resolvedOptions().timeZone ?? 'UTC';

const zones = new LRUCache<string, TimeZone>({ max: 100 });

export class TimeZone {
  readonly name: string;
  /** Set if it never changes. */
  readonly fixedOffset: number | undefined;
  readonly #format: Intl.DateTimeFormat | undefined;
  readonly #changes = new Map<number, number[]>();

  private constructor(name: string) {
    const isOffset = /^(?:Z|[+-](?:[01]\d|2[0-3]):?[0-5]\d)$/.test(name);
    const options = { timeZone: name, timeZoneName: 'longOffset', year: 'numeric' } as const;
    this.#format = isOffset ? undefined : new Intl.DateTimeFormat('en-US', options);
    this.name = this.#format?.resolvedOptions().timeZone ?? name;
    this.fixedOffset = isOffset || this.name === 'UTC' ? parseOffset(name) : undefined;
  }

  /** Throws a `RangeError` if there is no such zone. */
  static named(name: string): TimeZone {
    if (!zones.has(name)) zones.set(name, new TimeZone(name));
    return zones.get(name) as TimeZone;
  }

  offsetAt(instant: number): number {
    return this.fixedOffset ?? parseOffset((this.#format as Intl.DateTimeFormat).format(instant * 1000));
  }

  /** When the clocks show `wall`. As for a Date, a time that is skipped or repeated has the earlier offset. */
  instantOf(wall: number): number {
    const [before, after] = [this.offsetAt(wall - DAY_SECONDS), this.offsetAt(wall + DAY_SECONDS)];
    const isLater = this.offsetAt(wall - before) !== before && this.offsetAt(wall - after) === after;
    return wall - (isLater ? after : before);
  }

  /** The instants at which the offset changes, from the start of one year to the start of another. */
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
      at = changes ? this.#firstChange(at, next, offset) : next;
      if (!changes) continue;
      found.push(at);
      offset = this.offsetAt(at);
    }
    this.#changes.set(year, found);
    return found;
  }

  #firstChange(from: number, to: number, offset: number): number {
    let [low, high] = [from, to];
    while (high - low > 1) {
      const middle = Math.floor((low + high) / 2);
      if (this.offsetAt(middle) === offset) low = middle;
      else high = middle;
    }
    return high;
  }
}

/** From each of `bounds` on, a time in one zone is `shifts[i + 1]` seconds from the same time in another. */
export interface ZoneShifts {
  readonly bounds: readonly number[];
  readonly shifts: readonly number[];
}

const shiftsCache = new LRUCache<string, ZoneShifts>({ max: 100 });

/** From the clocks of `stored` to those of `shown`, in these years. */
export function shiftsBetween(stored: TimeZone, shown: TimeZone, from: number, to: number): ZoneShifts {
  const key = [stored.name, shown.name, from, to].join();
  if (shiftsCache.has(key)) return shiftsCache.get(key) as ZoneShifts;
  const shiftAt = (wall: number) => {
    const instant = stored.instantOf(wall);
    return instant + shown.offsetAt(instant) - wall;
  };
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
