import type { EntityManager, EntityMetadata, MikroORM } from '@mikro-orm/core';
import { Bypass, refuseIf } from '../base/bypass.ts';
import { isHarmless } from '../database/sql/settings.ts';
import type { Settings } from '../options/options.ts';
import type { Transactions } from '../writes/transactions.ts';
import type { CacheSet } from './cache-set.ts';
import type { Caches } from './caches.ts';
import type { Connections } from './connections.ts';
import { currentScope, scopeEnables } from './scopes.ts';

/** Who asks. */
export interface Caller {
  readonly em: EntityManager;
  /** MikroORM's object for the caller's open transaction. */
  readonly transaction: object | undefined;
}

/** What is asked for: a cached table, or a derived function. */
export interface Cacheable {
  readonly settings: Settings;
  /** The tables that it depends on, in lower case. */
  readonly sourceNames: readonly string[];
  /** A scope that disables one of these disables it. */
  readonly entities: readonly EntityMetadata[];
  /** The part of it that could read a session context, as in 'a computation'. */
  readonly sessionReader: string | undefined;
  /** A reason of its own not to answer this EntityManager. */
  refusalFor(em: EntityManager): Bypass | undefined;
}

export interface CallersParts {
  readonly orm: MikroORM;
  readonly caches: Caches;
  readonly connections: Connections;
  readonly transactions: Transactions;
}

const DISABLED = new Bypass('disabled', 'the cache is disabled or closed');

/** The one place that decides who is asking, and whether memory may answer them. */
export class Callers {
  /**
   * The caches of every caller outside a scope, for as long as all of those are alike: no schema, session context
   * or filter was ever set on an EntityManager, and no open transaction sees other rows. A lookup then skips
   * finding its caller.
   */
  uniform: CacheSet | undefined = undefined;
  /** Whether some EntityManager has had a filter of its own. */
  filtersAdded = false;
  /** Whether there is any filter, on or off. */
  hasFilters = false;
  readonly caches: Caches;
  #enabled = true;
  #contextSet = false;
  readonly #orm: MikroORM;
  readonly #connections: Connections;
  readonly #transactions: Transactions;

  constructor({ orm, caches, connections, transactions }: CallersParts) {
    this.caches = caches;
    this.#orm = orm;
    this.#connections = connections;
    this.#transactions = transactions;
    this.review();
  }

  /** The caller of a finder or a derived function: that of `given`, or else the request or transaction under way. */
  resolve(given: EntityManager | undefined): Caller {
    const em = (given ?? this.#orm.em).getContext(false);
    return this.ofRead(em, em.getTransactionContext());
  }

  /** The caller of a read, whose EntityManager and transaction context MikroORM has chosen. */
  ofRead(em: EntityManager, context: object | undefined): Caller {
    return { em, transaction: this.#transactions.isOpen(context) ? context : undefined };
  }

  /** The caches that may answer this caller. Throws a `Bypass` if none may. */
  admit({ em, transaction }: Caller, wanted: Cacheable): CacheSet {
    const scope = currentScope();
    const caches = this.caches.setFor(scope);
    if (!caches || !this.#enabled || !wanted.settings.enabled) throw DISABLED;
    for (const meta of wanted.entities) if (!scopeEnables(scope, meta.class)) throw DISABLED;
    refuseIf(wanted.refusalFor(em));
    refuseIf(this.#connections.obstacle());
    if (transaction) refuseIf(this.#transactions.obstacle(transaction, wanted.sourceNames));
    refuseIf(sessionObstacle(em, wanted));
    return caches;
  }

  enable(enabled: boolean): void {
    this.#enabled = enabled;
    this.review();
  }

  /** An EntityManager was given a schema or a session context. */
  contextSet(): void {
    this.#contextSet = true;
    this.review();
  }

  filterAdded(): void {
    this.filtersAdded = true;
    this.hasFilters = true;
    this.review();
  }

  /** Called whenever something has changed that `uniform` rests on. */
  review(): void {
    const managersAlike = !this.#contextSet && !this.filtersAdded;
    const connectionsAlike = !this.#transactions.sessions.busy && !this.#connections.hook;
    const open = this.#enabled && !this.caches.closed;
    this.uniform = open && managersAlike && connectionsAlike ? this.caches.main : undefined;
  }
}

function sessionObstacle(em: EntityManager, { sessionReader }: Cacheable): Bypass | undefined {
  const session = em.getSessionContext?.();
  if (!session) return undefined;
  if (session.role) return sessionBypass('the session context sets a role');
  const setting = Object.keys(session.variables ?? {}).find((name) => !isHarmless(name.toLowerCase()));
  if (setting) return sessionBypass(`the session context sets '${setting}'`);
  return sessionReader ? sessionBypass(`${sessionReader} could read the session context`) : undefined;
}

function sessionBypass(cause: string): Bypass {
  return new Bypass('session-context', cause, { remedy: 'Read it with an EntityManager that has no session context' });
}
