import { MAX_SHARED_WAIT_MS } from '../../base/bounded-wait.ts';
import { type Clock, withDeadline } from '../../base/clock.ts';
import type { Query } from '../../base/sql-types.ts';
import type { CatalogCache } from '../../database/catalog/catalog-cache.ts';

/** How long the catalog is left alone after it has refused a question. */
const REST_MS = 10_000;

export interface CatalogRefresherHost {
  readonly clock: Clock;
  readonly catalog: CatalogCache;
  /** Runs `work` on a connection of the cache's own. */
  inBackground<T>(work: (query: Query) => Promise<T>): Promise<T>;
  failed(error: unknown): void;
}

/** Asks the catalog about the names in SQL that has run, at no cost to that SQL beyond one short wait. */
export class CatalogRefresher {
  #seeking = false;
  /** A commit's question went unanswered, so commits ask no more until one in the background has been. */
  #troubled = false;
  #question: { readonly answer: Promise<unknown>; readonly revision: number } | undefined = undefined;
  readonly #host: CatalogRefresherHost;

  constructor(host: CatalogRefresherHost) {
    this.#host = host;
  }

  /** Nobody waits for the answer. */
  refreshInBackground(names: readonly string[]): void {
    const { catalog, clock, inBackground, failed } = this.#host;
    if (this.#seeking) return;
    this.#seeking = true;
    const again = () => {
      this.#seeking = false;
    };
    inBackground((query) => catalog.refresh(query, names)).then(
      () => {
        this.#troubled = false;
        again();
      },
      (error) => {
        failed(error);
        clock.after(REST_MS, again);
      },
    );
  }

  /** Asks on a connection that has just committed, as the pool may have no other. Resolves to whether it was answered. */
  async refreshAfterCommit(query: Query, names: readonly string[]): Promise<boolean> {
    let held = true;
    const whileHeld: Query = (sql) => (held ? query(sql) : Promise.reject(new Error('the connection has gone back')));
    if (!this.#troubled) {
      await withDeadline(this.#host.clock, MAX_SHARED_WAIT_MS, this.#share(whileHeld, names)).catch(() => {
        this.#troubled = true;
        this.#question = undefined;
        held = false;
      });
      if (held) return true;
    }
    this.refreshInBackground(names);
    return false;
  }

  /** Commits that find the facts too old at the same time share one question. */
  async #share(query: Query, names: readonly string[]): Promise<void> {
    const { catalog } = this.#host;
    if (names.length === 0 && this.#question?.revision === catalog.revision) await this.#question.answer;
    if (names.length === 0 && catalog.trusted) return;
    this.#question = { revision: catalog.revision, answer: catalog.refresh(query, names) };
    await this.#question.answer;
  }
}
