import type { Clock } from '../base/clock.ts';

const FIRST_WINDOW_MS = 8;
const LAST_WINDOW_MS = 250;

interface HoldWindow {
  held: number;
  cancel(): void;
}

/**
 * Merges pushed invalidations, so that a burst of writes causes few reloads. A table's first push is delivered at once.
 * Later ones wait for the end of a time window, which doubles for as long as it catches several.
 */
export class PushCoalescer {
  readonly #windows = new Map<string, HoldWindow>();
  #closed = false;
  readonly #clock: Clock;
  readonly #deliver: (tables: ReadonlySet<string> | undefined) => void;

  constructor(clock: Clock, deliver: (tables: ReadonlySet<string> | undefined) => void) {
    this.#clock = clock;
    this.#deliver = deliver;
  }

  /** Takes one push. Undefined stands for every table, and is never held back. */
  add(tables: readonly string[] | undefined): void {
    if (this.#closed) return;
    if (!tables) {
      this.#deliver(undefined);
      return;
    }
    const now = new Set<string>();
    for (const table of new Set(tables.map((name) => name.toLowerCase()))) {
      const window = this.#windows.get(table);
      if (window) window.held++;
      else {
        this.#hold(table, FIRST_WINDOW_MS);
        now.add(table);
      }
    }
    if (now.size > 0) this.#deliver(now);
  }

  close(): void {
    this.#closed = true;
    for (const window of this.#windows.values()) window.cancel();
    this.#windows.clear();
  }

  #hold(table: string, ms: number): void {
    const window: HoldWindow = {
      held: 0,
      cancel: this.#clock.after(ms, () => {
        this.#windows.delete(table);
        if (window.held === 0) return;
        this.#hold(table, window.held > 1 ? Math.min(ms * 2, LAST_WINDOW_MS) : FIRST_WINDOW_MS);
        this.#deliver(new Set([table]));
      }),
    };
    this.#windows.set(table, window);
  }
}
