import type { FailureKind } from '../../database/dialects/failures.ts';
import type { SqlSyntax } from '../../database/sql/lexer.ts';
import type { SettingChange, SqlAccess } from '../../database/sql/sql-access.ts';
import type { SqlEffect } from '../../database/sql/statement-parser.ts';
import type { TransactionControl } from '../../database/sql/transaction-control.ts';
import type { ChangedRowValues } from '../changes.ts';
import type { SessionState, SessionTracker, TransactionState } from './session-tracker.ts';
import type { TableWatchlist } from './table-watchlist.ts';
import { WriteSet } from './write-set.ts';

export interface ObservedCallContext {
  readonly syntax: SqlSyntax;
  readonly sessions: SessionTracker;
  /** The rows of `table` that the statement being sent changes, if something knows them. */
  rowsOf(table: string): ChangedRowValues | undefined;
}

/** One call to the database, with all the statements in its text. What a transaction must avoid counts as it is sent. */
export class ObservedCall {
  /** What it commits, if it succeeds. */
  readonly committed = new WriteSet();
  /** What it sets for the session, if it succeeds. */
  readonly settings: SettingChange[] = [];
  readonly ending: TransactionState[] = [];
  /** The watched tables that it reaches. */
  readonly reached: string[] = [];
  /** False if its outcome tells nothing. */
  matters: boolean;
  /** The tables that it names as written. */
  readonly #targets = new Set<string>();
  readonly #before: TransactionState | undefined;
  readonly #wasOver: boolean;
  readonly #session: SessionState;
  readonly #watchlist: TableWatchlist;
  readonly #context: ObservedCallContext;

  constructor(
    effects: readonly SqlEffect[],
    session: SessionState,
    watchlist: TableWatchlist,
    context: ObservedCallContext,
  ) {
    this.#session = session;
    this.#watchlist = watchlist;
    this.#context = context;
    this.#before = session.transaction;
    this.#wasOver = !!this.#before?.endedByDatabase;
    // Any failure can spoil a transaction, and outside PostgreSQL end it.
    this.matters = this.#before !== undefined;
    for (const effect of effects) this.#apply(effect);
  }

  /** The watched tables that it names as written. */
  get watchedTargets(): string[] {
    return this.#watchlist.watchedAmong(this.#targets);
  }

  /** The tables whose stale rows may have led to this failure; undefined means any. */
  contradictedBy(failure: FailureKind): string[] | undefined {
    if (failure !== 'reference') return this.reached;
    // A deferred foreign key fails at the commit, which names no table.
    return this.#targets.size > 0 ? [...this.reached, ...this.#watchlist.parentsOf(this.#targets)] : undefined;
  }

  /** Takes back what was assumed of the connection. Where a text has several statements, any may have been the last. */
  fail(failure: FailureKind, sql: string, error: unknown): void {
    const session = this.#session;
    const { transaction } = session;
    const several = /;\s*\S/.test(sql);
    // PostgreSQL undoes a whole text, short of a commit in it.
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
    transaction.endedByDatabase &&= this.#wasOver;
    // MySQL and SQLite roll back on some errors, and commit each statement from then on.
    transaction.mayAutocommit ||= begun || syntax === 'sqlite' || (syntax === 'mysql' && failure === 'contended');
    if (begun) for (const { writes } of this.ending) transaction.writes.add(writes);
  }

  #failedToEnd(error: unknown, { several }: { several: boolean }): void {
    const { sessions, syntax } = this.#context;
    // PostgreSQL says for itself where it stands.
    if (syntax === 'postgres' && this.#session.discard) return;
    // SQLite keeps a transaction whose commit it refuses.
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
        // Unless a later savepoint has taken its name.
        if (current.savepoint === control.name) this.#commitUnasked(current, { sure: !current.partlyUndone });
        break;
      case 'undo':
        current.partlyUndone = true;
        break;
      case 'implicit-commit':
        this.#commitUnasked(current, control);
        break;
      default:
        if (control.kind === 'commit') this.#commit(current);
        else this.#end(current);
        if (control.chain) this.#context.sessions.begin(this.#session, current);
    }
  }

  /** MySQL commits the open transaction first. The others stay in it. */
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
    const verdict = this.#watchlist.impactOf(access);
    for (const setting of access.settings) this.#set(setting);
    for (const table of access.writes.keys()) this.#targets.add(table);
    this.matters ||= access.writes.size > 0 || verdict !== undefined;
    if (!verdict) return;
    for (const setting of verdict.settings) this.#set(setting);
    this.reached.push(...verdict.written, ...verdict.indirect);
    const manual = session.alteredSettings.has('autocommit');
    const current = session.transaction ?? (manual ? this.#context.sessions.begin(session) : undefined);
    if (current && manual) current.endedByDatabase = false;
    current?.writes.record(access, verdict, this.#context.rowsOf);
    if (!current || current.mayAutocommit || verdict.immediate)
      this.committed.record(access, verdict, this.#context.rowsOf);
  }

  #set(setting: SettingChange): void {
    const { name, local, value } = setting;
    const current = this.#session.transaction;
    // A hook's settings are judged as a whole, by whether there is a hook.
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
    if (/^(?:1|on|true)$/.test(value ?? '')) this.#commitUnasked(current, { sure: true });
  }

  #commitUnasked(transaction: TransactionState, { sure }: { sure: boolean }): void {
    this.committed.add(transaction.writes);
    transaction.mayAutocommit = true;
    transaction.endedByDatabase ||= sure;
  }

  #commit(transaction: TransactionState): void {
    this.committed.add(transaction.writes);
    for (const setting of transaction.settings) {
      // A reset may be in the part that was undone.
      if (!transaction.partlyUndone || setting.value !== null) this.settings.push(setting);
    }
    this.#end(transaction);
  }

  #end(transaction: TransactionState): void {
    this.ending.push(transaction);
    this.#session.transaction = undefined;
  }
}
