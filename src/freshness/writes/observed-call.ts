import type { FailureKind } from '../../database/dialects/failures.ts';
import type { SqlSyntax } from '../../database/sql/lexer.ts';
import { parseRowWrites } from '../../database/sql/row-writes.ts';
import type { SettingChange, SqlAccess } from '../../database/sql/sql-access.ts';
import { parseSqlEffects, type SqlEffect } from '../../database/sql/statement-parser.ts';
import type { TransactionControl } from '../../database/sql/transaction-control.ts';
import { addChange, type ChangedRowValues, type TableChange } from '../changes.ts';
import type { SessionState, SessionTracker, TransactionState } from './session-tracker.ts';
import type { TableWatchlist, WriteImpact } from './table-watchlist.ts';
import { WriteSet } from './write-set.ts';

export interface ObservedCallContext {
  readonly syntax: SqlSyntax;
  readonly sessions: SessionTracker;
  /** The rows of `table` that the statement being sent changes, if a flush has made them known. */
  rowsOf(table: string): ChangedRowValues | undefined;
  keyColumnsOf(table: string): ReadonlySet<string>;
}

/**
 * Works out what one call to the database does, over all the statements in its text. Its effects on the open
 * transaction are applied as it is sent, so that the transaction avoids the cache from then on. Those on other callers
 * wait for its outcome.
 */
export class ObservedCall {
  /** The writes that the call commits, if it succeeds. */
  readonly committed = new WriteSet();
  /** The settings that the call changes for the session, if it succeeds. */
  readonly settings: SettingChange[] = [];
  /** The transactions that the call commits or rolls back. */
  readonly ending: TransactionState[] = [];
  /** The watched tables that the call writes, directly or not. */
  readonly reached: string[] = [];
  /** The call's own writes to the watched tables, row by row where that is known. */
  readonly rowChanges = new Map<string, TableChange>();
  /** False if the call's outcome changes nothing that is tracked, so that nobody need wait for it. */
  matters: boolean;
  /** The tables that the call's text names as written. */
  readonly #targets = new Set<string>();
  readonly #before: TransactionState | undefined;
  readonly #wasEnded: boolean;
  readonly #sql: string;
  readonly #session: SessionState;
  readonly #watchlist: TableWatchlist;
  readonly #context: ObservedCallContext;

  constructor(
    { sql, params }: { readonly sql: string; readonly params: readonly unknown[] | undefined },
    session: SessionState,
    watchlist: TableWatchlist,
    context: ObservedCallContext,
  ) {
    this.#sql = sql;
    this.#session = session;
    this.#watchlist = watchlist;
    this.#context = context;
    this.#before = session.transaction;
    this.#wasEnded = !!this.#before?.endedByDatabase;
    // Inside a transaction every outcome matters, as a failure can spoil it, and outside PostgreSQL end it.
    this.matters = this.#before !== undefined;
    for (const effect of parseSqlEffects(sql, context.syntax, params)) this.#apply(effect);
  }

  /** The watched tables that the call's text names as written. */
  get watchedTargets(): string[] {
    return this.#watchlist.watchedAmong(this.#targets);
  }

  /** The tables whose stale cached rows may have led the application to this failure. Undefined stands for all. */
  contradictedBy(failure: FailureKind): string[] | undefined {
    if (failure !== 'reference') return this.reached;
    // A deferred foreign key fails at the commit, whose text names no table.
    return this.#targets.size > 0 ? [...this.reached, ...this.#watchlist.parentsOf(this.#targets)] : undefined;
  }

  /**
   * Corrects the connection's state after the call has failed. Of several statements in one text, any may have failed.
   */
  fail(failure: FailureKind, error: unknown): void {
    const session = this.#session;
    const { transaction } = session;
    const several = /;\s*\S/.test(this.#sql);
    // PostgreSQL undoes all the statements of a failed text, unless one of them ended a transaction.
    const undone = this.#context.syntax === 'postgres' ? this.ending.length === 0 : !several;
    if (undone && failure !== 'unanswered') this.settings.length = 0;

    const failedToBegin = !this.#before && !several && !session.alteredSettings.has('autocommit');
    if (transaction && failedToBegin) this.#end(transaction);
    else if (transaction) this.#failedIn(transaction, failure);
    else if (this.ending.length > 0) this.#failedToEnd(error, { several });
  }

  #failedIn(transaction: TransactionState, failure: FailureKind): void {
    const { syntax } = this.#context;
    const begun = transaction !== this.#before;
    transaction.partlyUndone = true;
    transaction.endedByDatabase &&= this.#wasEnded;
    // MySQL and SQLite roll back on some errors, and from then on commit each statement by itself.
    transaction.mayAutocommit ||= begun || syntax === 'sqlite' || (syntax === 'mysql' && failure === 'contended');
    if (begun) for (const { writes } of this.ending) transaction.writes.add(writes);
  }

  #failedToEnd(error: unknown, { several }: { several: boolean }): void {
    const { sessions, syntax } = this.#context;
    // PostgreSQL reports whether a transaction is still open, where the driver's client can be watched.
    if (syntax === 'postgres' && this.#session.discard) return;
    // SQLite leaves a transaction open when it refuses the commit.
    const kept = syntax === 'sqlite' && !/no transaction/.test(String(error));
    if (several || kept) sessions.beginUnseen(this.#session).mayAutocommit = true;
  }

  #apply(effect: SqlEffect): void {
    const current = this.#session.transaction;
    this.matters ||= effect.kind !== 'access';
    if (effect.kind === 'access') this.#access(effect.access);
    else if (effect.kind === 'define') (current?.writes ?? this.committed).changesCatalog = true;
    else if (effect.kind === 'temporary') this.#temporary(effect);
    else if (current) this.#controlInside(current, effect);
    else this.#controlOutside(effect);
  }

  #temporary({ table, local }: { table: string; local: boolean }): void {
    if (this.#watchlist.watchedAmong([table]).length > 0) this.#set({ name: `temporary table ${table}`, local });
  }

  #controlOutside(control: TransactionControl): void {
    const { sessions, syntax } = this.#context;
    if (control.kind === 'begin') sessions.begin(this.#session, control);
    else if ('chain' in control && control.chain) sessions.begin(this.#session);
    else if (control.kind === 'savepoint' && syntax === 'sqlite') {
      sessions.begin(this.#session, { repeatableRead: true }).savepoint = control.name;
    }
  }

  #controlInside(current: TransactionState, control: TransactionControl): void {
    switch (control.kind) {
      case 'begin':
        this.#beginInside(current, control);
        break;
      case 'savepoint':
        if (current.savepoint === control.name) current.partlyUndone = true;
        break;
      case 'release':
        // Releasing the savepoint that began the transaction commits it, unless a later savepoint has the same name.
        if (current.savepoint === control.name) this.#commitImplicitly(current, { sure: !current.partlyUndone });
        break;
      case 'undo':
        current.partlyUndone = true;
        break;
      case 'implicit-commit':
        this.#commitImplicitly(current, control);
        break;
      default:
        if (control.kind === 'commit') this.#commit(current);
        else this.#end(current);
        if (control.chain) this.#context.sessions.begin(this.#session, current);
    }
  }

  /** Handles a BEGIN inside a transaction. MySQL commits the open transaction first, and the others stay in it. */
  #beginInside(current: TransactionState, { repeatableRead }: { repeatableRead: boolean | undefined }): void {
    if (this.#context.syntax !== 'mysql') {
      current.repeatableRead ||= repeatableRead;
      return;
    }
    this.#commit(current);
    this.#context.sessions.begin(this.#session, { repeatableRead });
  }

  #access(access: SqlAccess): void {
    const session = this.#session;
    const impact = this.#watchlist.impactOf(access);
    for (const setting of access.settings) this.#set(setting);
    for (const table of access.writes.keys()) this.#targets.add(table);
    this.matters ||= access.writes.size > 0 || impact !== undefined;
    if (!impact) return;
    for (const setting of impact.settings) this.#set(setting);
    this.reached.push(...impact.written, ...impact.indirect);
    const manual = session.alteredSettings.has('autocommit');
    const current = session.transaction ?? (manual ? this.#context.sessions.begin(session) : undefined);
    if (current && manual) current.endedByDatabase = false;
    const writes = new WriteSet();
    writes.record(access, impact, (table) => this.#changeOf(table, impact));
    for (const [table, { rows }] of writes.written) addChange(this.rowChanges, table, { rows });
    current?.writes.add(writes);
    if (!current || current.mayAutocommit || impact.immediate) this.committed.add(writes);
  }

  #changeOf(table: string, { indirect }: WriteImpact): TableChange {
    const { rowsOf, keyColumnsOf, syntax } = this.#context;
    const [owners, columns] = [rowsOf(table), keyColumnsOf(table)];
    // All rows are dropped anyway if a trigger reaches the table, or the transaction has lost track, as an import does.
    const earlier = this.#session.transaction?.writes.written.get(table);
    const followsRows = columns.size > 0 && !indirect.includes(table) && (!earlier || earlier.rows !== undefined);
    return { owners: owners && [owners], rows: followsRows ? parseRowWrites(this.#sql, syntax, columns) : undefined };
  }

  #set(setting: SettingChange): void {
    const { name, local, value } = setting;
    const current = this.#session.transaction;
    // A setting made outside a checkout is a connection hook's. `PoolUniformity` judges hooks as a whole.
    if (!this.#session.checkedOut && value !== null) return;
    this.matters = true;
    if (name === 'transaction_isolation') {
      this.#isolate({ repeatableRead: !/committed/i.test(value ?? '') });
      return;
    }
    if (current) this.#setInside(current, setting);
    if (local) return;
    if (current && this.#context.syntax === 'postgres') current.settings.push(setting);
    else this.settings.push(setting);
  }

  #isolate({ repeatableRead }: { repeatableRead: boolean }): void {
    const session = this.#session;
    if (session.transaction) session.transaction.repeatableRead ||= repeatableRead;
    else if (this.#context.syntax === 'mysql') session.nextRepeatableRead = repeatableRead;
  }

  #setInside(current: TransactionState, { name, value }: SettingChange): void {
    if (value !== null) current.alteredSetting ??= name;
    if (name !== 'autocommit') return;
    current.mayAutocommit = true;
    if (/^(?:1|on|true)$/.test(value ?? '')) this.#commitImplicitly(current, { sure: true });
  }

  #commitImplicitly(transaction: TransactionState, { sure }: { sure: boolean }): void {
    this.committed.add(transaction.writes);
    transaction.mayAutocommit = true;
    transaction.endedByDatabase ||= sure;
  }

  #commit(transaction: TransactionState): void {
    this.committed.add(transaction.writes);
    for (const setting of transaction.settings) {
      // A reset may have been in the part that was rolled back, so the setting still counts as altered.
      if (!transaction.partlyUndone || setting.value !== null) this.settings.push(setting);
    }
    this.#end(transaction);
  }

  #end(transaction: TransactionState): void {
    this.ending.push(transaction);
    this.#session.transaction = undefined;
  }
}
