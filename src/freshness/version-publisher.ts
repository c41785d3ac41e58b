import type { Clock } from '../base/clock.ts';

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 2000;

/**
 * Changes tables' versions in a store after a commit, and retries a failed change with back-off until it is written.
 */
export class VersionPublisher {
  readonly #unsent = new Set<string>();
  /** True from a failure until a retry succeeds. */
  #failing = false;
  #cancelRetry: (() => void) | undefined;
  #closed = false;
  readonly #clock: Clock;
  readonly #bump: (tables: readonly string[]) => Promise<void>;
  readonly #failed: (error: unknown) => void;

  constructor(clock: Clock, bump: (tables: readonly string[]) => Promise<void>, failed: (error: unknown) => void) {
    this.#clock = clock;
    this.#bump = bump;
    this.#failed = failed;
  }

  /** Resolves to whether the store took the change at once. */
  async publish(tables: readonly string[]): Promise<boolean> {
    if (this.#closed) return false;
    // While the store is failing, changes are only queued, so that no commit waits out the store's deadline.
    if (!this.#failing && (await this.#send(tables))) return true;
    for (const table of tables) this.#unsent.add(table);
    if (!this.#failing) this.#retryAfter(FIRST_RETRY_MS);
    return false;
  }

  /** Gives unsent changes one last try. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#cancelRetry?.();
    if (this.#unsent.size > 0) await this.#flush();
  }

  #retryAfter(ms: number): void {
    if (this.#closed) return;
    this.#failing = true;
    this.#cancelRetry = this.#clock.after(ms, async () => {
      let sent = true;
      while (sent && this.#unsent.size > 0) sent = await this.#flush();
      if (sent) this.#failing = false;
      else this.#retryAfter(Math.min(ms * 2, LAST_RETRY_MS));
    });
  }

  async #flush(): Promise<boolean> {
    // The set is emptied first, as a commit that is made during this call needs a version change of its own.
    const tables = [...this.#unsent];
    this.#unsent.clear();
    if (await this.#send(tables)) return true;
    for (const table of tables) this.#unsent.add(table);
    return false;
  }

  async #send(tables: readonly string[]): Promise<boolean> {
    try {
      await this.#bump(tables);
      return true;
    } catch (error) {
      this.#failed(error);
      return false;
    }
  }
}
