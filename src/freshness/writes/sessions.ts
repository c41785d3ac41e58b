import type { Query } from '../../base/sql.ts';
import type { PoolState } from '../../database/database.ts';
import type { ConnectionDefaults } from '../../database/dialects/dialect.ts';
import { type Setting, UNNAMED } from '../../database/sql/access.ts';
import type { Syntax } from '../../database/sql/lexer.ts';
import type { Discard } from '../../database/wire.ts';
import { addChange } from '../changes.ts';
import { Writes } from './writes.ts';

export class Transaction {
  readonly writes = new Writes();
  /** At repeatable read or above. Undefined: it has the database's default isolation level. */
  strict: boolean | undefined;
  /** A setting of its own that can change what it reads. */
  altered: string | undefined = undefined;
  /** What it has set for the session, which PostgreSQL keeps only if it commits. */
  readonly settings: Setting[] = [];
  /** A part of it has failed, or savepoints have made it hard to say what still stands. */
  shaky = false;
  /** The database may have ended it unasked, so its writes also count at once. */
  leaky = false;
  /** The database has ended it, though MikroORM still holds it. */
  over = false;
  /** Its connection went back to the pool, where any statement may land in it. */
  loose = false;
  ended = false;
  /** In SQLite, the savepoint that began it. */
  savepoint: string | undefined = undefined;
  /** The revision of the catalog by which `writes.unsettled` was last judged. */
  judgedBy = -1;

  constructor(strict: boolean | undefined) {
    this.strict = strict;
  }
}

/** RESET ALL leaves these as they are. */
const outlastsReset = (name: string) => name === 'role' || name === 'session_authorization' || name.includes(' ');

function resetAll(altered: Set<string>): void {
  for (const name of altered) if (!outlastsReset(name)) altered.delete(name);
}

/** What is known of one pooled connection. */
export class Session {
  transaction: Transaction | undefined = undefined;
  /** The settings that make it differ from a new connection. */
  readonly altered = new Set<string>();
  /** The level of its next transaction, and of those after it, where SQL has set them. */
  nextStrict: boolean | undefined = undefined;
  strictByDefault: boolean | undefined = undefined;
  /** It is out of the pool. A statement on it at any other time is a connection hook's. */
  held = false;
  /** It went back to the pool with settings of its own, and has them still. */
  loose = false;
  /** Statements whose outcome is awaited. */
  pending = 0;
  /** What PostgreSQL said after the last statement; undefined until it has. */
  inTransaction: boolean | undefined = undefined;
  /** Called when the server next shows that it is done with what it was sent. */
  readonly onIdle: (() => void)[] = [];
  wired = false;
  closed = false;
  discard: Discard | undefined = undefined;
  readonly connection: object;
  /** Sends a statement without parameters, which nothing observes. */
  readonly query: Query;

  constructor(connection: object, query: Query) {
    this.connection = connection;
    this.query = query;
  }

  /** Whether a read on it can differ from one on a new connection. */
  get dirty(): boolean {
    return this.transaction !== undefined || this.altered.size > 0 || this.inTransaction === true;
  }
}

/** The primary's connections, and what their state means for everyone who reads. */
export class Sessions implements PoolState {
  /** Whether some caller must not be answered from memory. While false, no lookup asks whose transaction it is in. */
  busy = false;
  stray: string | undefined = undefined;
  strays = 0;
  strictByDefault: boolean;
  /** For each setting, the values that mean the same as a new connection's. */
  readonly #usual: Map<string, readonly string[]>;
  readonly open = new Set<Transaction>();
  readonly #altered = new Set<Session>();
  readonly #byConnection = new WeakMap<object, Session>();
  readonly #changed: () => void;

  constructor(syntax: Syntax, databaseName: string, changed: () => void) {
    this.strictByDefault = syntax !== 'postgres';
    this.#changed = changed;
    this.#usual = new Map([
      ['autocommit', ['1', 'on', 'true']],
      ['standard_conforming_strings', ['on']],
      ['database', [databaseName]],
    ]);
  }

  /** Takes in what one of the cache's own statements has shown of a connection. */
  learn({ strictByDefault, settings = {} }: ConnectionDefaults): void {
    for (const [name, values] of Object.entries(settings)) this.#usual.set(name, values.map(spelled));
    this.strictByDefault = strictByDefault;
    this.review();
  }

  get(connection: object): Session | undefined {
    return this.#byConnection.get(connection);
  }

  add(connection: object, query: Query): Session {
    const session = new Session(connection, query);
    this.#byConnection.set(connection, session);
    return session;
  }

  begin(session: Session, { strict }: { strict?: boolean | undefined } = {}): Transaction {
    const transaction = new Transaction(strict ?? session.nextStrict ?? session.strictByDefault);
    transaction.loose = !session.held;
    session.transaction = transaction;
    session.nextStrict = undefined;
    this.open.add(transaction);
    return transaction;
  }

  /** The connection is, or may be, in a transaction of which nothing is known. */
  beginUnseen(session: Session): Transaction {
    const transaction = this.begin(session, { strict: true });
    transaction.writes.suspect = 'statements that were not followed';
    return transaction;
  }

  end(transaction: Transaction): void {
    transaction.ended = true;
    this.open.delete(transaction);
  }

  /** These tables are watched from now on. What the open transactions did to them was not followed. */
  assumeWritten(tables: readonly string[]): void {
    for (const { writes } of this.open) for (const table of tables) addChange(writes.sure, table, undefined);
    this.review();
  }

  /** A setting has been made for the rest of the session. */
  set(session: Session, setting: Setting): void {
    const { altered } = session;
    const { name, value } = setting;
    if (name === 'default_transaction_isolation') {
      session.strictByDefault = value === null ? undefined : !/committed/i.test(value ?? '');
    } else if (name === 'discard') altered.clear();
    else if (!this.#isUsual(setting)) altered.add(name);
    else if (name === UNNAMED) resetAll(altered);
    else altered.delete(name);
    if (altered.size > 0) this.#altered.add(session);
    else {
      this.#altered.delete(session);
      session.loose = false;
    }
  }

  /** Whether it leaves the setting as a new connection has it. */
  #isUsual({ name, value }: Setting): boolean {
    return value === null || (value !== undefined && !!this.#usual.get(name)?.includes(spelled(value)));
  }

  /** The connection goes back to the pool. */
  release(session: Session): void {
    session.held = false;
    if (session.closed) this.close(session);
    const { transaction } = session;
    session.loose = session.altered.size > 0;
    if (transaction?.over) {
      this.end(transaction);
      session.transaction = undefined;
    } else if (transaction) transaction.loose = true;
    if (transaction || session.loose) this.review();
  }

  /** The connection is gone, and its state with it. Whoever holds it goes on to SQL, to learn of that. */
  close(session: Session): void {
    session.closed = true;
    if (session.held) return;
    if (session.transaction) this.end(session.transaction);
    session.transaction = undefined;
    this.set(session, { name: 'discard', local: false });
    this.review();
  }

  /** The pool has been ended. */
  closeAll(): void {
    for (const transaction of this.open) this.end(transaction);
    this.#altered.clear();
    this.review();
  }

  review(): void {
    let busy = this.#altered.size > 0;
    let stray: string | undefined;
    for (const { writes, strict, altered, loose } of this.open) {
      busy ||= loose || !writes.empty || altered !== undefined || (strict ?? this.strictByDefault);
      if (loose) stray = 'an open transaction';
    }
    for (const { loose, altered } of this.#altered) {
      const [name] = altered;
      if (loose) stray = name === UNNAMED ? 'settings of its own' : `'${name}' set`;
    }
    if (stray && !this.stray) this.strays++;
    this.busy = busy;
    this.stray = stray;
    this.#changed();
  }
}

/** A list of names, without what may differ between two ways to write it. */
const spelled = (value: string) => value.replace(/[" ]/g, '');
