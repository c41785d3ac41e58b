import type { KnownRows } from '../../table/changes.ts';
import type { Access, Setting } from '../sql/access.ts';
import type { Syntax } from '../sql/lexer.ts';
import type { Effect } from '../sql/statements.ts';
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
  /** The tables that it names as written, and the watched ones among those that it reaches. */
  readonly targets = new Map<string, number>();
  readonly reached: string[] = [];
  /** The transaction that it begins, if it does nothing else. */
  began: Transaction | undefined = undefined;
  /** False if its outcome tells nothing. */
  matters: boolean;
  readonly #session: Session;
  readonly #watchlist: Watchlist;
  readonly #context: StepContext;

  constructor(effects: readonly Effect[], session: Session, watchlist: Watchlist, context: StepContext) {
    this.#session = session;
    this.#watchlist = watchlist;
    this.#context = context;
    const before = session.transaction;
    // Any failure can spoil a transaction, and outside PostgreSQL end it.
    this.matters = before !== undefined;
    for (const effect of effects) this.#apply(effect);
    if (effects.length === 1 && !before) this.began = session.transaction;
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
        this.set({ name: `temporary table ${effect.table}`, local: effect.local });
        break;
      case 'begin':
        if (current && syntax === 'mysql') this.#end(current, true);
        if (!session.transaction) sessions.begin(session, effect.strict);
        else session.transaction.strict ||= effect.strict;
        break;
      case 'savepoint':
        if (!current && syntax === 'sqlite') sessions.begin(session, true).savepoint = effect.name;
        break;
      case 'release':
        // A later savepoint may have the same name, so the transaction may or may not be over.
        if (current?.savepoint === effect.name) this.#commitUnasked(current);
        break;
      case 'undo':
        if (current) current.shaky = true;
        break;
      case 'implicit-commit':
        if (current) this.#commitUnasked(current);
        break;
      default:
        if (current) this.#end(current, effect.kind === 'commit');
        if (effect.chain) sessions.begin(session, current?.strict);
    }
  }

  #access(access: Access): void {
    const session = this.#session;
    const verdict = this.#watchlist.judge(access);
    for (const setting of access.settings) this.set(setting);
    for (const [table, ways] of access.writes) this.targets.set(table, ways);
    this.matters ||= access.writes.size > 0 || verdict !== undefined;
    if (!verdict) return;
    for (const setting of verdict.settings) this.set(setting);
    this.reached.push(...verdict.sure, ...verdict.indirect);
    if (!session.transaction && session.altered.has('autocommit')) this.#context.sessions.begin(session, undefined);
    const current = session.transaction;
    current?.writes.take(access, verdict, this.#context.rowsOf);
    if (!current || current.leaky || verdict.immediate) this.committed.take(access, verdict, this.#context.rowsOf);
  }

  set(setting: Setting): void {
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
    if (current && name === 'autocommit' && /^(?:1|on|true)$/.test(value ?? '')) this.#commitUnasked(current);
    if (local) return;
    if (current && this.#context.syntax === 'postgres') current.settings.push(setting);
    else this.settings.push(setting);
  }

  #commitUnasked(transaction: Transaction): void {
    this.committed.add(transaction.writes);
    transaction.leaky = true;
    transaction.over = true;
  }

  #end(transaction: Transaction, commits: boolean): void {
    if (commits) {
      this.committed.add(transaction.writes);
      // A reset may be in the part that was undone.
      this.settings.push(...transaction.settings.filter(({ value }) => !transaction.shaky || value !== null));
    }
    this.ending.push(transaction);
    this.#session.transaction = undefined;
  }
}
