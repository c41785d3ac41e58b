import { queryInBackground } from '../../database/connection-provider.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import type { SqlSyntax } from '../../database/sql/lexer.ts';
import type { SessionState } from './session-tracker.ts';
import { WriteSet } from './write-set.ts';

/**
 * Lists the work that the server is running: on PostgreSQL, this role's transactions in this database, each under an id
 * that no later one has. SQLite answers every write, so it has none.
 */
const RUNNING: Record<SqlSyntax, string> = {
  postgres: `select pid || ' ' || xact_start as id from pg_stat_activity where datname = current_database() and usename = session_user and xact_start is not null and pid <> pg_backend_pid()`,
  mysql: `select id from information_schema.processlist where command = 'Query' and id <> connection_id()`,
  sqlite: 'select 1 as id where 0',
};
const FIRST_POLL_MS = 100;
const LAST_POLL_MS = 2000;

/**
 * Follows writes that the server never answered, as after a timeout, and may still commit. Their tables are invalidated
 * again when the connection does answer. As it may never, the server is also polled, and they are invalidated whenever
 * some work ends that was running at the time.
 */
export class UnansweredWrites {
  #writes = new WriteSet();
  readonly #waiting = new Set<SessionState>();
  /** The ids of the work that may still hold the writes. Undefined until the first poll after the latest write. */
  #running: Set<unknown> | undefined = undefined;
  #added = 0;
  #since = 0;
  #polling = false;
  readonly #database: PrimaryDatabase;
  readonly #horizon: () => number;
  readonly #changed: (writes: WriteSet) => void;

  /** `horizon` gives the milliseconds after which every table has been reloaded anyway, so that polling can stop. */
  constructor(database: PrimaryDatabase, horizon: () => number, changed: (writes: WriteSet) => void) {
    this.#database = database;
    this.#horizon = () => (database.closed ? 0 : horizon());
    this.#changed = changed;
  }

  add(writes: WriteSet, session: SessionState): void {
    this.#writes.add(writes);
    this.#waiting.add(session);
    this.#running = undefined;
    this.#added++;
    this.#since = this.#database.clock.now();
    session.onIdle.push(() => {
      this.#changed(writes);
      this.#waiting.delete(session);
    });
    if (!this.#polling) this.#pollAfter(FIRST_POLL_MS);
  }

  #pollAfter(ms: number): void {
    const { clock } = this.#database;
    this.#polling = true;
    clock.after(ms, async () => {
      const open = () => this.#waiting.size > 0 && clock.now() - this.#since < this.#horizon();
      if (open()) await this.#poll().catch(() => {});
      if (open() && this.#running?.size !== 0) return this.#pollAfter(Math.min(ms * 2, LAST_POLL_MS));
      this.#polling = false;
      this.#waiting.clear();
      this.#writes = new WriteSet();
    });
  }

  async #poll(): Promise<void> {
    const added = this.#added;
    const rows = await queryInBackground(this.#database, (query) => query(RUNNING[this.#database.dialect.syntax]));
    const now = new Set(rows.map(({ id }) => id));
    if (added !== this.#added) return;
    const before = this.#running;
    this.#running = before ? new Set([...before].filter((id) => now.has(id))) : now;
    if (this.#running.size !== before?.size) this.#changed(this.#writes);
  }
}
