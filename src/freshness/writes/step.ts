import type { Failure } from '../../database/dialects/failures.ts';
import type { Access, Setting } from '../../database/sql/access.ts';
import type { Control } from '../../database/sql/control.ts';
import type { Syntax } from '../../database/sql/lexer.ts';
import type { Effect } from '../../database/sql/statements.ts';
import type { KnownRows } from '../changes.ts';
import type { Session, Sessions, Transaction } from './sessions.ts';
import type { Watchlist } from './watchlist.ts';
import { Writes } from './writes.ts';

export interface StepContext {
  readonly syntax: Syntax;
  readonly sessions: Sessions;
  /** The rows of `table` that the statement being sent changes, if something knows them. */
  rowsOf(table: string): KnownRows | undefined;
}

/** One call to the database, with all the statements in its text. What a transaction must avoid counts as it is sent. */
export class Step {
  /** What it commits, if it succeeds. */
  readonly committed = new Writes();
  /** What it sets for the session, if it succeeds. */
  readonly settings: Setting[] = [];
  readonly ending: Transaction[] = [];
  /** The watched tables that it reaches. */
  readonly reached: string[] = [];
  /** False if its outcome tells nothing. */
  matters: boolean;
  /** The tables that it names as written. */
  readonly #targets = new Set<string>();
  readonly #before: Transaction | undefined;
  readonly #wasOver: boolean;
  readonly #session: Session;
  readonly #watchlist: Watchlist;
  readonly #context: StepContext;

  constructor(effects: readonly Effect[], session: Session, watchlist: Watchlist, context: StepContext) {
    this.#session = session;
    this.#watchlist = watchlist;
    this.#context = context;
    this.#before = session.transaction;
    this.#wasOver = !!this.#before?.over;
    // Any failure can spoil a transaction, and outside PostgreSQL end it.
    this.matters = this.#before !== undefined;
    for (const effect of effects) this.#apply(effect);
  }

  /** The watched tables that it names as written. */
  get named(): string[] {
    return this.#watchlist.among(this.#targets);
  }

  /** The tables whose stale rows may have led to this failure; undefined means any. */
  contradictedBy(failure: Failure): string[] | undefined {
    if (failure !== 'reference') return this.reached;
    // A deferred foreign key fails at the commit, which names no table.
    return this.#targets.size > 0 ? [...this.reached, ...this.#watchlist.parentsOf(this.#targets)] : undefined;
  }

  /** Takes back what was assumed of the connection. Where a text has several statements, any may have been the last. */
  fail(failure: Failure, sql: string, error: unknown): void {
    const session = this.#session;
    const { transaction } = session;
    const several = /;\s*\S/.test(sql);
    // PostgreSQL undoes a whole text, short of a commit in it.
    const undone = this.#context.syntax === 'postgres' ? this.ending.length === 0 : !several;
    if (undone && failure !== 'unanswered') this.settings.length = 0;

    const failedToBegin = !this.#before && !several && !session.altered.has('autocommit');
    if (transaction && failedToBegin) this.#end(transaction);
    else if (transaction) this.#failedIn(transaction, failure);
    else if (this.ending.length > 0) this.#failedToEnd(error, { several });
  }

  #failedIn(transaction: Transaction, failure: Failure): void {
    const { syntax } = this.#context;
    const begun = transaction !== this.#before;
    transaction.shaky = true;
    transaction.over &&= this.#wasOver;
    // MySQL and SQLite roll back on some errors, and commit each statement from then on.
    transaction.leaky ||= begun || syntax === 'sqlite' || (syntax === 'mysql' && failure === 'contended');
    if (begun) for (const { writes } of this.ending) transaction.writes.add(writes);
  }

  #failedToEnd(error: unknown, { several }: { several: boolean }): void {
    const { sessions, syntax } = this.#context;
    // PostgreSQL says for itself where it stands.
    if (syntax === 'postgres' && this.#session.discard) return;
    // SQLite keeps a transaction whose commit it refuses.
    const kept = syntax === 'sqlite' && !/no transaction/.test(String(error));
    if (several || kept) sessions.beginUnseen(this.#session).leaky = true;
  }

  #apply(effect: Effect): void {
    const current = this.#session.transaction;
    this.matters ||= effect.kind !== 'access';
    if (effect.kind === 'access') this.#access(effect.access);
    else if (effect.kind === 'define') (current?.writes ?? this.committed).defines = true;
    else if (effect.kind === 'temporary') this.#temporary(effect);
    else if (current) this.#controlInside(current, effect);
    else this.#controlOutside(effect);
  }

  #temporary({ table, local }: { table: string; local: boolean }): void {
    if (this.#watchlist.among([table]).length > 0) this.#set({ name: `temporary table ${table}`, local });
  }

  #controlOutside(control: Control): void {
    const { sessions, syntax } = this.#context;
    if (control.kind === 'begin') sessions.begin(this.#session, control);
    else if ('chain' in control && control.chain) sessions.begin(this.#session);
    else if (control.kind === 'savepoint' && syntax === 'sqlite') {
      sessions.begin(this.#session, { strict: true }).savepoint = control.name;
    }
  }

  #controlInside(current: Transaction, control: Control): void {
    switch (control.kind) {
      case 'begin':
        this.#beginInside(current, control);
        break;
      case 'savepoint':
        if (current.savepoint === control.name) current.shaky = true;
        break;
      case 'release':
        // Unless a later savepoint has taken its name.
        if (current.savepoint === control.name) this.#commitUnasked(current, { sure: !current.shaky });
        break;
      case 'undo':
        current.shaky = true;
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
  #beginInside(current: Transaction, { strict }: { strict: boolean | undefined }): void {
    if (this.#context.syntax !== 'mysql') {
      current.strict ||= strict;
      return;
    }
    this.#commit(current);
    this.#context.sessions.begin(this.#session, { strict });
  }

  #access(access: Access): void {
    const session = this.#session;
    const verdict = this.#watchlist.judge(access);
    for (const setting of access.settings) this.#set(setting);
    for (const table of access.writes.keys()) this.#targets.add(table);
    this.matters ||= access.writes.size > 0 || verdict !== undefined;
    if (!verdict) return;
    for (const setting of verdict.settings) this.#set(setting);
    this.reached.push(...verdict.sure, ...verdict.indirect);
    const manual = session.altered.has('autocommit');
    const current = session.transaction ?? (manual ? this.#context.sessions.begin(session) : undefined);
    if (current && manual) current.over = false;
    current?.writes.take(access, verdict, this.#context.rowsOf);
    if (!current || current.leaky || verdict.immediate) this.committed.take(access, verdict, this.#context.rowsOf);
  }

  #set(setting: Setting): void {
    const { name, local, value } = setting;
    const current = this.#session.transaction;
    // A hook's settings are judged as a whole, by whether there is a hook.
    if (!this.#session.held && value !== null) return;
    this.matters = true;
    if (name === 'transaction_isolation') {
      this.#isolate({ strict: !/committed/i.test(value ?? '') });
      return;
    }
    if (current) this.#setInside(current, setting);
    if (local) return;
    if (current && this.#context.syntax === 'postgres') current.settings.push(setting);
    else this.settings.push(setting);
  }

  #isolate({ strict }: { strict: boolean }): void {
    const session = this.#session;
    if (session.transaction) session.transaction.strict ||= strict;
    else if (this.#context.syntax === 'mysql') session.nextStrict = strict;
  }

  #setInside(current: Transaction, { name, value }: Setting): void {
    if (value !== null) current.altered ??= name;
    if (name !== 'autocommit') return;
    current.leaky = true;
    if (/^(?:1|on|true)$/.test(value ?? '')) this.#commitUnasked(current, { sure: true });
  }

  #commitUnasked(transaction: Transaction, { sure }: { sure: boolean }): void {
    this.committed.add(transaction.writes);
    transaction.leaky = true;
    transaction.over ||= sure;
  }

  #commit(transaction: Transaction): void {
    this.committed.add(transaction.writes);
    for (const setting of transaction.settings) {
      // A reset may be in the part that was undone.
      if (!transaction.shaky || setting.value !== null) this.settings.push(setting);
    }
    this.#end(transaction);
  }

  #end(transaction: Transaction): void {
    this.ending.push(transaction);
    this.#session.transaction = undefined;
  }
}
