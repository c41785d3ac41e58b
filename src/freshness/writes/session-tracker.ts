import type { Query } from '../../base/sql-types.ts';
import type { ConnectionDefaults } from '../../database/dialects/dialect.ts';
import type { DiscardConnection } from '../../database/native-client.ts';
import type { PoolState } from '../../database/primary-database.ts';
import type { SqlSyntax } from '../../database/sql/lexer.ts';
import { type SettingChange, UNNAMED } from '../../database/sql/sql-access.ts';
import { addChange } from '../changes.ts';
import { WriteSet } from './write-set.ts';

export class TransactionState {
  readonly writes = new WriteSet();
  /** At repeatable read or above. Undefined: it has the database's default isolation level. */
  repeatableRead: boolean | undefined;
  /** A setting of its own that can change what it reads. */
  alteredSetting: string | undefined = undefined;
  /** What it has set for the session, which PostgreSQL keeps only if it commits. */
  readonly settings: SettingChange[] = [];
  /** A part of it has failed, or savepoints have made it hard to say what still stands. */
  partlyUndone = false;
  /** The database may have ended it unasked, so its writes also count at once. */
  mayAutocommit = false;
  /** The database has ended it, though MikroORM still holds it. */
  endedByDatabase = false;
  /** Its connection went back to the pool, where any statement may land in it. */
  leftInPool = false;
  ended = false;
  /** In SQLite, the savepoint that began it. */
  savepoint: string | undefined = undefined;
  /** The revision of the catalog by which `writes.unsettled` was last judged. */
  catalogRevision = -1;

  constructor(repeatableRead: boolean | undefined) {
    this.repeatableRead = repeatableRead;
  }
}

/** RESET ALL leaves these as they are. */
const outlastsReset = (name: string) => name === 'role' || name === 'session_authorization' || name.includes(' ');

function resetAll(altered: Set<string>): void {
  for (const name of altered) if (!outlastsReset(name)) altered.delete(name);
}

/** What is known of one pooled connection. */
export class SessionState {
  transaction: TransactionState | undefined = undefined;
  /** The settings that make it differ from a new connection. */
  readonly alteredSettings = new Set<string>();
  /** The level of its next transaction, and of those after it, where SQL has set them. */
  nextRepeatableRead: boolean | undefined = undefined;
  repeatableReadByDefault: boolean | undefined = undefined;
  /** It is out of the pool. A statement on it at any other time is a connection hook's. */
  checkedOut = false;
  /** It went back to the pool with settings of its own, and has them still. */
  leftAltered = false;
  /** Statements whose outcome is awaited. */
  pending = 0;
  /** What PostgreSQL said after the last statement; undefined until it has. */
  inTransaction: boolean | undefined = undefined;
  /** Called when the server next shows that it is done with what it was sent. */
  readonly onIdle: (() => void)[] = [];
  wired = false;
  closed = false;
  discard: DiscardConnection | undefined = undefined;
  readonly connection: object;
  /** Sends a statement without parameters, which nothing observes. */
  readonly query: Query;

  constructor(connection: object, query: Query) {
    this.connection = connection;
    this.query = query;
  }

  /** Whether a read on it can differ from one on a new connection. */
  get dirty(): boolean {
    return this.transaction !== undefined || this.alteredSettings.size > 0 || this.inTransaction === true;
  }
}

/** The primary's connections, and what their state means for everyone who reads. */
export class SessionTracker implements PoolState {
  /** Whether some caller must not be answered from memory. While false, no lookup asks whose transaction it is in. */
  anyDiverges = false;
  stray: string | undefined = undefined;
  strays = 0;
  repeatableReadByDefault: boolean;
  /** For each setting, the values that mean the same as a new connection's. */
  readonly #usual: Map<string, readonly string[]>;
  readonly open = new Set<TransactionState>();
  readonly #altered = new Set<SessionState>();
  readonly #byConnection = new WeakMap<object, SessionState>();
  readonly #changed: () => void;

  constructor(syntax: SqlSyntax, databaseName: string, changed: () => void) {
    this.repeatableReadByDefault = syntax !== 'postgres';
    this.#changed = changed;
    this.#usual = new Map([
      ['autocommit', ['1', 'on', 'true']],
      ['standard_conforming_strings', ['on']],
      ['database', [databaseName]],
    ]);
  }

  /** Takes in what one of the cache's own statements has shown of a connection. */
  learn({ repeatableReadByDefault: strictByDefault, settings = {} }: ConnectionDefaults): void {
    for (const [name, values] of Object.entries(settings)) this.#usual.set(name, values.map(normalizeList));
    this.repeatableReadByDefault = strictByDefault;
    this.review();
  }

  get(connection: object): SessionState | undefined {
    return this.#byConnection.get(connection);
  }

  add(connection: object, query: Query): SessionState {
    const session = new SessionState(connection, query);
    this.#byConnection.set(connection, session);
    return session;
  }

  begin(session: SessionState, { repeatableRead }: { repeatableRead?: boolean | undefined } = {}): TransactionState {
    const transaction = new TransactionState(
      repeatableRead ?? session.nextRepeatableRead ?? session.repeatableReadByDefault,
    );
    transaction.leftInPool = !session.checkedOut;
    session.transaction = transaction;
    session.nextRepeatableRead = undefined;
    this.open.add(transaction);
    return transaction;
  }

  /** The connection is, or may be, in a transaction of which nothing is known. */
  beginUnseen(session: SessionState): TransactionState {
    const transaction = this.begin(session, { repeatableRead: true });
    transaction.writes.suspect = 'statements that were not followed';
    return transaction;
  }

  end(transaction: TransactionState): void {
    transaction.ended = true;
    this.open.delete(transaction);
  }

  /** These tables are watched from now on. What the open transactions did to them was not followed. */
  assumeWritten(tables: readonly string[]): void {
    for (const { writes } of this.open) for (const table of tables) addChange(writes.written, table, undefined);
    this.review();
  }

  /** A setting has been made for the rest of the session. */
  set(session: SessionState, setting: SettingChange): void {
    const { alteredSettings: altered } = session;
    const { name, value } = setting;
    if (name === 'default_transaction_isolation') {
      session.repeatableReadByDefault = value === null ? undefined : !/committed/i.test(value ?? '');
    } else if (name === 'discard') altered.clear();
    else if (!this.#isUsual(setting)) altered.add(name);
    else if (name === UNNAMED) resetAll(altered);
    else altered.delete(name);
    if (altered.size > 0) this.#altered.add(session);
    else {
      this.#altered.delete(session);
      session.leftAltered = false;
    }
  }

  /** Whether it leaves the setting as a new connection has it. */
  #isUsual({ name, value }: SettingChange): boolean {
    return value === null || (value !== undefined && !!this.#usual.get(name)?.includes(normalizeList(value)));
  }

  /** The connection goes back to the pool. */
  release(session: SessionState): void {
    session.checkedOut = false;
    if (session.closed) this.close(session);
    const { transaction } = session;
    session.leftAltered = session.alteredSettings.size > 0;
    if (transaction?.endedByDatabase) {
      this.end(transaction);
      session.transaction = undefined;
    } else if (transaction) transaction.leftInPool = true;
    if (transaction || session.leftAltered) this.review();
  }

  /** The connection is gone, and its state with it. Whoever holds it goes on to SQL, to learn of that. */
  close(session: SessionState): void {
    session.closed = true;
    if (session.checkedOut) return;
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
    for (const { writes, repeatableRead, alteredSetting: altered, leftInPool: loose } of this.open) {
      busy ||= loose || !writes.empty || altered !== undefined || (repeatableRead ?? this.repeatableReadByDefault);
      if (loose) stray = 'an open transaction';
    }
    for (const { leftAltered: loose, alteredSettings: altered } of this.#altered) {
      const [name] = altered;
      if (loose) stray = name === UNNAMED ? 'settings of its own' : `'${name}' set`;
    }
    if (stray && !this.stray) this.strays++;
    this.anyDiverges = busy;
    this.stray = stray;
    this.#changed();
  }
}

/** A list of names, without what may differ between two ways to write it. */
const normalizeList = (value: string) => value.replace(/[" ]/g, '');
