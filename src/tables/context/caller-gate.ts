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

/** The EntityManager and the transaction on whose behalf a read is made. */
export interface Caller {
  readonly em: EntityManager;
  /** MikroORM's transaction context, if the caller's transaction is open. */
  readonly transaction: object | undefined;
}

/** A cached table or a derived function, as `CallerGate` sees it. */
export interface Cacheable {
  readonly settings: CacheSettings;
  /** The names of the tables that it depends on, in lower case. */
  readonly sourceNames: readonly string[];
  /** The entities that it is made from. A scope that disables one of them disables it. */
  readonly entities: readonly EntityMetadata[];
  /** Describes the part of it that could read a session context, such as 'a computation'. Undefined if none could. */
  readonly sessionReader: string | undefined;
  /** A reason of its own why this EntityManager must use SQL, if there is one. */
  refusalFor(em: EntityManager): Bypass | undefined;
}

export interface CallerGateParts {
  readonly orm: MikroORM;
  readonly caches: OrmCaches;
  readonly connections: PoolUniformity;
  readonly transactions: TransactionTracker;
}

const DISABLED = new Bypass('disabled', 'the cache is disabled or closed');

/**
 * Decides whether memory may answer a caller, given its scope, transaction, session context and the state of the pool.
 * Finders, EntityManager reads and derived values all ask here.
 */
export class CallerGate {
  /**
   * True until any EntityManager gets a schema, a session context or a filter. Until then, a lookup need not find its
   * own.
   */
  alike = true;
  /** The cache set of every caller outside a scope, while callers are `alike` and no transaction can see other rows. */
  uniform: CacheSet | undefined = undefined;
  /** Whether any filter has been declared or added, even one that is off. */
  hasFilters = false;
  /** Is told each schema that an EntityManager is given. */
  onSchema: ((schema: string) => void) | undefined = undefined;
  readonly caches: OrmCaches;
  #enabled = true;
  /** False while memory may answer nobody. */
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

  /**
   * The caller of a finder or a derived function: `given`, or else the EntityManager of the current request or
   * transaction.
   */
  resolve(given: EntityManager | undefined): Caller {
    const em = this.managerOf(given);
    return this.ofRead(em, em.getTransactionContext());
  }

  /**
   * Uses MikroORM's own `getContext`, although that is a large part of a tenant's lookup. A quicker copy would have to
   * follow `config.context` and MikroORM's private state in every version.
   */
  managerOf(given: EntityManager | undefined): EntityManager {
    return (given ?? this.#orm.em).getContext(false);
  }

  /**
   * The caller of an EntityManager read, for which MikroORM has chosen the EntityManager and the transaction context.
   */
  ofRead(em: EntityManager, context: object | undefined): Caller {
    return { em, transaction: this.#transactions.isOpen(context) ? context : undefined };
  }

  /** The cache set that may answer this caller, or the reason why none may. That is returned, as a throw is slow. */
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

  /**
   * The first half of `admit`, for warm lookups: the cache set for code in `scope`, or undefined to take the slow path.
   */
  cachesIn(scope: CacheScope, { entities, settings }: Cacheable): CacheSet | undefined {
    // Only the slow path compares a read in shadow, and reports to `explain`.
    if (settings.shadow || scope.trace) return undefined;
    for (let i = 0; i < entities.length; i++) if (!scopeEnables(scope, entities[i].class)) return undefined;
    return this.#open ? this.caches.setFor(scope) : undefined;
  }

  /** The second half of `admit`, for warm lookups. It relies on `admit` having let some caller read `wanted` before. */
  admitsNow(em: EntityManager, { isOwn, hasSession }: ManagerState, wanted: Cacheable): boolean {
    return !isOwn && !(hasSession && sessionObstacle(em, wanted)) && this.transactionAllows(em, wanted);
  }

  /** False if the caller is in a transaction that must read these tables from SQL. */
  transactionAllows(given: EntityManager | undefined, { sourceNames }: Cacheable): boolean {
    const transactions = this.#transactions;
    if (!transactions.mayObstruct) return true;
    const context = (given ?? this.#orm.em).getTransactionContext();
    return !transactions.isOpen(context) || !transactions.obstacle(context, sourceNames);
  }

  /**
   * The part of `admit` that still holds for a caller who accepts old rows: a reason why it may see other rows
   * altogether, such as another tenant's.
   */
  otherRowsObstacle({ em, transaction }: Caller, wanted: Cacheable): Bypass | undefined {
    if (this.#connections.hook) return this.#connections.obstacle();
    const setting = transaction && this.#transactions.stateOf(transaction)?.alteredSetting;
    if (!setting) return sessionObstacle(em, wanted);
    return new Bypass('transaction', `the transaction has set '${setting}'`, { remedy: 'Await cache.warm() in it' });
  }

  /** Identifies the caller's open transaction, whichever savepoint the caller is in. */
  outermostTransaction({ transaction }: Caller): object | undefined {
    return transaction && (this.#transactions.stateOf(transaction) ?? transaction);
  }

  /** Whether a commit to its tables is under way, which the database may show before memory is invalidated. */
  isCommitting({ sourceNames }: Cacheable): boolean {
    return this.#transactions.isCommitting(sourceNames);
  }

  enable(enabled: boolean): void {
    this.#enabled = enabled;
    this.review();
  }

  /** Called when an EntityManager is given a schema or a session context. */
  contextSet(schema?: string): void {
    if (schema) this.onSchema?.(schema);
    if (!this.alike) return;
    this.alike = false;
    this.review();
  }

  filterAdded(): void {
    this.hasFilters = true;
    this.contextSet();
  }

  /** Works out again the flags that warm lookups read. Call it whenever one of their inputs has changed. */
  review(): void {
    const { anyDiverges, stray } = this.#transactions.sessions;
    this.#open = this.#enabled && !this.caches.closed && !stray && !this.#connections.hook;
    this.uniform = this.#open && this.alike && !anyDiverges ? this.caches.main : undefined;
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
