import type { Clock } from '../../base/clock.ts';
import type { Query } from '../../base/sql-types.ts';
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

export interface UnansweredWritesHost {
  readonly syntax: SqlSyntax;
  readonly clock: Clock;
  readonly query: Query;
  /** The milliseconds after which every table has been reloaded anyway. Zero once the cache is closed. */
  horizon(): number;
  changed(writes: WriteSet): void;
}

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
  readonly #host: UnansweredWritesHost;

  constructor(host: UnansweredWritesHost) {
    this.#host = host;
  }

  add(writes: WriteSet, session: SessionState): void {
    this.#writes.add(writes);
    this.#waiting.add(session);
    this.#running = undefined;
    this.#added++;
    this.#since = this.#host.clock.now();
    session.onIdle.push(() => {
      this.#host.changed(writes);
      this.#waiting.delete(session);
    });
    if (!this.#polling) this.#pollAfter(FIRST_POLL_MS);
  }

  #pollAfter(ms: number): void {
    const { clock } = this.#host;
    this.#polling = true;
    clock.after(ms, async () => {
      const open = () => this.#waiting.size > 0 && clock.now() - this.#since < this.#host.horizon();
      if (open()) await this.#poll().catch(() => {});
      if (open() && this.#running?.size !== 0) return this.#pollAfter(Math.min(ms * 2, LAST_POLL_MS));
      this.#polling = false;
      this.#waiting.clear();
      this.#writes = new WriteSet();
    });
  }

  async #poll(): Promise<void> {
    const added = this.#added;
    const now = new Set((await this.#host.query(RUNNING[this.#host.syntax])).map(({ id }) => id));
    if (added !== this.#added) return;
    const before = this.#running;
    this.#running = before ? new Set([...before].filter((id) => now.has(id))) : now;
    if (this.#running.size !== before?.size) this.#host.changed(this.#writes);
  }
}
