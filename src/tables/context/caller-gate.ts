import type { EntityManager, EntityMetadata, MikroORM } from '@mikro-orm/core';
import { Bypass, IN_SHADOW } from '../../base/bypass.ts';
import { isHarmlessSetting } from '../../database/sql/settings.ts';
import type { TransactionTracker } from '../../freshness/writes/transaction-tracker.ts';
import type { ManagerState } from '../../mikro-orm/manager-state.ts';
import type { CacheSettings } from '../options/options.ts';
import type { CacheSet } from './cache-set.ts';
import type { OrmCaches } from './orm-caches.ts';
import type { PoolUniformity } from './pool-uniformity.ts';
import type { CacheScope } from './process.ts';
import { currentScope, scopeEnables } from './scopes.ts';

/** Who asks. */
export interface Caller {
  readonly em: EntityManager;
  /** MikroORM's object for the caller's open transaction. */
  readonly transaction: object | undefined;
}

/** What is asked for: a cached table, or a derived function. */
export interface Cacheable {
  readonly settings: CacheSettings;
  /** The tables that it depends on, in lower case. */
  readonly sourceNames: readonly string[];
  /** A scope that disables one of these disables it. */
  readonly entities: readonly EntityMetadata[];
  /** The part of it that could read a session context, as in 'a computation'. */
  readonly sessionReader: string | undefined;
  /** A reason of its own not to answer this EntityManager. */
  refusalFor(em: EntityManager): Bypass | undefined;
}

export interface CallerGateParts {
  readonly orm: MikroORM;
  readonly caches: OrmCaches;
  readonly connections: PoolUniformity;
  readonly transactions: TransactionTracker;
}

const DISABLED = new Bypass('disabled', 'the cache is disabled or closed');

/** The one place that decides who is asking, and whether memory may answer them. */
export class CallerGate {
  /** No schema, session context or filter was ever set on an EntityManager, so a lookup need not find its own. */
  alike = true;
  /** The caches of every caller outside a scope, while they are `alike` and no open transaction sees other rows. */
  uniform: CacheSet | undefined = undefined;
  /** Whether there is any filter, on or off. */
  hasFilters = false;
  readonly caches: OrmCaches;
  #enabled = true;
  /** Whether memory may answer anyone. */
  #open = false;
  readonly #orm: MikroORM;
  readonly #connections: PoolUniformity;
  readonly #transactions: TransactionTracker;

  constructor({ orm, caches, connections, transactions }: CallerGateParts) {
    this.caches = caches;
    this.#orm = orm;
    this.#connections = connections;
    this.#transactions = transactions;
    this.review();
  }

  /** The caller of a finder or a derived function: that of `given`, or else the request or transaction under way. */
  resolve(given: EntityManager | undefined): Caller {
    const em = this.managerOf(given);
    return this.ofRead(em, em.getTransactionContext());
  }

  managerOf(given: EntityManager | undefined): EntityManager {
    return (given ?? this.#orm.em).getContext(false);
  }

  /** The caller of a read, whose EntityManager and transaction context MikroORM has chosen. */
  ofRead(em: EntityManager, context: object | undefined): Caller {
    return { em, transaction: this.#transactions.isOpen(context) ? context : undefined };
  }

  /** The caches that may answer this caller, or why none may. A throw would slow the query that follows. */
  admit({ em, transaction }: Caller, wanted: Cacheable): CacheSet | Bypass {
    const scope = currentScope();
    const caches = this.caches.setFor(scope);
    if (!caches || !this.#enabled || !wanted.settings.enabled) return DISABLED;
    for (const meta of wanted.entities) if (!scopeEnables(scope, meta.class)) return DISABLED;
    const obstacle =
      wanted.refusalFor(em) ??
      this.#connections.obstacle() ??
      (transaction && this.#transactions.obstacle(transaction, wanted.sourceNames));
    return obstacle ?? sessionObstacle(em, wanted) ?? (wanted.settings.shadow && !scope.rehearsal ? IN_SHADOW : caches);
  }

  /** The first part of `admit`, for the hot path: the caches for code in `scope`, if there are any. */
  cachesIn(scope: CacheScope, { entities, settings }: Cacheable): CacheSet | undefined {
    // The hot path reports nothing to `explain`.
    if (settings.shadow || scope.trace) return undefined;
    for (let i = 0; i < entities.length; i++) if (!scopeEnables(scope, entities[i].class)) return undefined;
    return this.#open ? this.caches.setFor(scope) : undefined;
  }

  /** The rest of it, given that `wanted` has admitted some caller before. */
  admitsNow(em: EntityManager, { isOwn: own, hasSession }: ManagerState, wanted: Cacheable): boolean {
    return !own && !(hasSession && sessionObstacle(em, wanted)) && this.transactionAllows(em, wanted);
  }

  /** Whether the caller is in no transaction that must read from SQL. */
  transactionAllows(given: EntityManager | undefined, { sourceNames }: Cacheable): boolean {
    const transactions = this.#transactions;
    if (!transactions.mayObstruct) return true;
    const context = (given ?? this.#orm.em).getTransactionContext();
    return !transactions.isOpen(context) || !transactions.obstacle(context, sourceNames);
  }

  /** Whether a write to it that the database may show already is still on its way to memory. */
  isCommitting({ sourceNames }: Cacheable): boolean {
    return this.#transactions.isCommitting(sourceNames);
  }

  enable(enabled: boolean): void {
    this.#enabled = enabled;
    this.review();
  }

  /** An EntityManager was given a schema or a session context. */
  contextSet(): void {
    if (!this.alike) return;
    this.alike = false;
    this.review();
  }

  filterAdded(): void {
    this.hasFilters = true;
    this.contextSet();
  }

  /** Called whenever something has changed that the hot path rests on. */
  review(): void {
    const { anyDiverges: busy, stray } = this.#transactions.sessions;
    this.#open = this.#enabled && !this.caches.closed && !stray && !this.#connections.hook;
    this.uniform = this.#open && this.alike && !busy ? this.caches.main : undefined;
  }
}

function sessionObstacle(em: EntityManager, { sessionReader }: Cacheable): Bypass | undefined {
  const session = em.getSessionContext?.();
  if (!session) return undefined;
  if (session.role) return sessionBypass('the session context sets a role');
  const setting = Object.keys(session.variables ?? {}).find((name) => !isHarmlessSetting(name.toLowerCase()));
  if (setting) return sessionBypass(`the session context sets '${setting}'`);
  return sessionReader ? sessionBypass(`${sessionReader} could read the session context`) : undefined;
}

function sessionBypass(cause: string): Bypass {
  return new Bypass('session-context', cause, { remedy: 'Read it with an EntityManager that has no session context' });
}
