import { MAX_SHARED_WAIT_MS } from '../../base/bounded-wait.ts';
import { Bypass } from '../../base/bypass.ts';
import { withDeadline } from '../../base/clock.ts';
import type { Query } from '../../base/sql-types.ts';
import { catalogUnreadableError } from '../../database/catalog/catalog-cache.ts';
import { queryInBackground } from '../../database/connection-provider.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';

/** How long no background refresh starts after one has failed. */
const REST_MS = 10_000;

/**
 * Refreshes the cached catalog when the application's SQL has names whose effects are not known yet. It delays a commit
 * by one short wait at most, and no other statement at all.
 */
export class CatalogRefresher {
  #backgroundBusy = false;
  /**
   * True once a refresh after a commit has failed. Commits then wait for no more, until one in the background succeeds.
   */
  #commitRefreshFailed = false;
  #sharedRefresh: { readonly answer: Promise<unknown>; readonly revision: number } | undefined = undefined;
  readonly #database: PrimaryDatabase;

  constructor(database: PrimaryDatabase) {
    this.#database = database;
  }

  /** Starts a refresh that looks up `names`, unless one is running or has just failed. */
  refreshInBackground(names: readonly string[]): void {
    const database = this.#database;
    if (this.#backgroundBusy) return;
    this.#backgroundBusy = true;
    const allowNext = () => {
      this.#backgroundBusy = false;
    };
    queryInBackground(database, (query) => database.catalog.refresh(query, names)).then(
      () => {
        this.#commitRefreshFailed = false;
        allowNext();
      },
      (error) => {
        if (!(error instanceof Bypass) && !database.closed) database.report(catalogUnreadableError(error));
        database.clock.after(REST_MS, allowNext);
      },
    );
  }

  /**
   * Refreshes on the connection that has just committed, as the pool may have no other. Resolves to whether that
   * succeeded in time.
   */
  async refreshAfterCommit(query: Query, names: readonly string[]): Promise<boolean> {
    let held = true;
    const whileHeld: Query = (sql) => (held ? query(sql) : Promise.reject(new Error('the connection has gone back')));
    if (!this.#commitRefreshFailed) {
      await withDeadline(this.#database.clock, MAX_SHARED_WAIT_MS, this.#share(whileHeld, names)).catch(() => {
        this.#commitRefreshFailed = true;
        this.#sharedRefresh = undefined;
        held = false;
      });
      if (held) return true;
    }
    this.refreshInBackground(names);
    return false;
  }

  /** Commits that find the catalog too old at the same time share one refresh. */
  async #share(query: Query, names: readonly string[]): Promise<void> {
    const { catalog } = this.#database;
    if (names.length === 0 && this.#sharedRefresh?.revision === catalog.revision) await this.#sharedRefresh.answer;
    if (names.length === 0 && catalog.trusted) return;
    this.#sharedRefresh = { revision: catalog.revision, answer: catalog.refresh(query, names) };
    await this.#sharedRefresh.answer;
  }
}
