import type { Failure } from '../database/dialects/failures.ts';
import type { Access, Setting } from '../database/sql/access.ts';
import type { Syntax } from '../database/sql/lexer.ts';
import type { Effect } from '../database/sql/statements.ts';
import type { KnownRows } from '../freshness/changes.ts';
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
    const { sessions, syntax } = this.#context;
    const { transaction } = session;
    const several = /;\s*\S/.test(sql);
    const begun = transaction !== this.#before;
    // PostgreSQL undoes a whole text, short of a commit in it.
    const undone = syntax === 'postgres' ? this.ending.length === 0 : !several;
    if (undone && failure !== 'unanswered') this.settings.length = 0;

    if (transaction && !this.#before && !several && !session.altered.has('autocommit')) this.#end(transaction, false);
    else if (transaction) {
      transaction.shaky = true;
      transaction.over &&= this.#wasOver;
      // MySQL and SQLite roll back on some errors, and commit each statement from then on.
      transaction.leaky ||= begun || syntax === 'sqlite' || (syntax === 'mysql' && failure === 'contended');
      if (begun) for (const { writes } of this.ending) transaction.writes.add(writes);
    } else if (this.ending.length > 0 && !(syntax === 'postgres' && session.discard)) {
      // SQLite keeps a transaction whose commit it refuses. PostgreSQL says for itself where it stands.
      const kept = syntax === 'sqlite' && !/no transaction/.test(String(error));
      if (several || kept) sessions.beginUnseen(session).leaky = true;
    }
  }

  #apply(effect: Effect): void {
    const session = this.#session;
    const { sessions, syntax } = this.#context;
    const current = session.transaction;
    this.matters ||= effect.kind !== 'access';
    switch (effect.kind) {
      case 'access':
        this.#access(effect.access);
        break;
      case 'define':
        (current?.writes ?? this.committed).defines = true;
        break;
      case 'temporary':
        if (this.#watchlist.among([effect.table]).length === 0) break;
        this.#set({ name: `temporary table ${effect.table}`, local: effect.local });
        break;
      case 'begin':
        if (current && syntax === 'mysql') this.#end(current, true);
        if (!session.transaction) sessions.begin(session, effect.strict);
        else session.transaction.strict ||= effect.strict;
        break;
      case 'savepoint':
        if (!current && syntax === 'sqlite') sessions.begin(session, true).savepoint = effect.name;
        else if (current?.savepoint === effect.name) current.shaky = true;
        break;
      case 'release':
        // Unless a later savepoint has taken its name.
        if (current?.savepoint === effect.name) this.#commitUnasked(current, !current.shaky);
        break;
      case 'undo':
        if (current) current.shaky = true;
        break;
      case 'implicit-commit':
        if (current) this.#commitUnasked(current, effect.sure);
        break;
      default:
        if (current) this.#end(current, effect.kind === 'commit');
        if (effect.chain) sessions.begin(session, current?.strict);
    }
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
    const current = session.transaction ?? (manual ? this.#context.sessions.begin(session, undefined) : undefined);
    if (current && manual) current.over = false;
    current?.writes.take(access, verdict, this.#context.rowsOf);
    if (!current || current.leaky || verdict.immediate) this.committed.take(access, verdict, this.#context.rowsOf);
  }

  #set(setting: Setting): void {
    const session = this.#session;
    const { name, local, value } = setting;
    const current = session.transaction;
    // A hook's settings are judged as a whole, by whether there is a hook.
    if (!session.held && value !== null) return;
    this.matters = true;
    if (name === 'transaction_isolation') {
      const strict = !/committed/i.test(value ?? '');
      if (current) current.strict ||= strict;
      else if (this.#context.syntax === 'mysql') session.nextStrict = strict;
      return;
    }
    if (current && value !== null) current.altered ??= name;
    if (current && name === 'autocommit') current.leaky = true;
    if (current && name === 'autocommit' && /^(?:1|on|true)$/.test(value ?? '')) this.#commitUnasked(current, true);
    if (local) return;
    if (current && this.#context.syntax === 'postgres') current.settings.push(setting);
    else this.settings.push(setting);
  }

  #commitUnasked(transaction: Transaction, sure: boolean): void {
    this.committed.add(transaction.writes);
    transaction.leaky = true;
    transaction.over ||= sure;
  }

  #end(transaction: Transaction, commits: boolean): void {
    if (commits) {
      this.committed.add(transaction.writes);
      // A reset may be in the part that was undone.
      for (const setting of transaction.settings)
        if (!transaction.shaky || setting.value !== null) this.settings.push(setting);
    }
    this.ending.push(transaction);
    this.#session.transaction = undefined;
  }
}
