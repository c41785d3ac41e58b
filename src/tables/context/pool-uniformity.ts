import { Bypass } from '../../base/bypass.ts';
import { FinderCacheError } from '../../base/errors.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';

const HOOK_REMEDY =
  "If it does the same for every request, pass 'uniformReserveHook: true' to new FinderCache(). For a schema per tenant, use em.fork({ schema })";
const STRAY_REMEDY =
  "Use em.transactional() and SET LOCAL, or make the setting for every connection, in 'onCreateConnection' or the database";

/**
 * Says whether all of the pool's connections see the same rows. If a hook or leftover state makes them differ, no
 * snapshot can stand for a caller's SQL.
 */
export class PoolUniformity {
  readonly #database: PrimaryDatabase;
  readonly #uniformHook: boolean;
  readonly #logged = new Set<string>();

  constructor(database: PrimaryDatabase, { uniformHook }: { uniformHook: boolean }) {
    this.#database = database;
    // SQLite has one connection and no sessions, so a hook cannot make connections differ.
    this.#uniformHook = uniformHook || database.dialect.syntax === 'sqlite';
  }

  /** Names the hook that may prepare a connection differently for each request, if there is one. */
  get hook(): string | undefined {
    return this.#uniformHook ? undefined : this.#database.client.reserveHook();
  }

  /** The reason why every caller must use SQL now, if there is one. Each kind of reason is reported once. */
  obstacle(): Bypass | undefined {
    const { hook } = this;
    if (hook) return this.#bypass(`${hook} may prepare a connection for one request`, HOOK_REMEDY);
    const { stray } = this.#database.pool;
    return stray ? this.#bypass(`a connection went back to the pool with ${stray}`, STRAY_REMEDY) : undefined;
  }

  #bypass(detail: string, remedy: string): Bypass {
    if (!this.#logged.has(remedy)) {
      this.#logged.add(remedy);
      const message = `Cached tables are read from SQL, because ${detail}. ${remedy}.`;
      this.#database.report(new FinderCacheError('UNSUPPORTED', message, { value: detail }));
    }
    return new Bypass('session-context', detail, { transient: true, remedy });
  }
}
