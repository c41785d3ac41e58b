import type { Query } from '../../base/sql-types.ts';
import type { ConnectionDefaults } from '../../database/dialects/dialect.ts';
import type { DiscardConnection } from '../../database/native-client.ts';
import type { PoolState } from '../../database/primary-database.ts';
import type { SqlSyntax } from '../../database/sql/lexer.ts';
import { type SettingChange, UNNAMED } from '../../database/sql/sql-access.ts';
import { addChange } from '../changes.ts';
import { WriteSet } from './write-set.ts';

/** What is known of one transaction: its writes, its isolation level and settings, and whether it is still open. */
export class TransactionState {
  readonly writes = new WriteSet();
  /** True at repeatable read or above. Undefined if the transaction has the database's default isolation level. */
  repeatableRead: boolean | undefined;
  /** The first setting that the transaction has changed, and that can change what it reads. */
  alteredSetting: string | undefined = undefined;
  /** The transaction's changes to session settings, which PostgreSQL keeps only if it commits. */
  readonly settings: SettingChange[] = [];
  /** True if a statement has failed, or savepoints have made it unclear which of the earlier statements still stand. */
  partlyUndone = false;
  /** True if the database may have ended the transaction by itself. Its writes then also count as committed at once. */
  mayAutocommit = false;
  /** True if the database has ended the transaction, although MikroORM still holds it. */
  endedByDatabase = false;
  /** True if its connection went back to the pool with it open, so that anyone's statement may run inside it. */
  leftInPool = false;
  ended = false;
  /** In SQLite, the name of the savepoint that began the transaction. */
  savepoint: string | undefined = undefined;
  /** The catalog's revision at the last attempt to resolve `writes.unresolved`. */
  catalogRevision = -1;

  constructor(repeatableRead: boolean | undefined) {
    this.repeatableRead = repeatableRead;
  }
}

/**
 * Whether RESET ALL leaves this setting alone. A name with a space stands for other state, such as a temporary table.
 */
const outlastsReset = (name: string) => name === 'role' || name === 'session_authorization' || name.includes(' ');

function resetAll(altered: Set<string>): void {
  for (const name of altered) if (!outlastsReset(name)) altered.delete(name);
}

/** What is known of one pooled connection: its transaction, its settings and its statements under way. */
export class SessionState {
  transaction: TransactionState | undefined = undefined;
  /** The settings in which the connection differs from a new one. */
  readonly alteredSettings = new Set<string>();
  /** The isolation of the next transaction alone, if SQL has set it. */
  nextRepeatableRead: boolean | undefined = undefined;
  /** The connection's default isolation, if SQL has set it. */
  repeatableReadByDefault: boolean | undefined = undefined;
  /** True while the connection is out of the pool. A statement on it at any other time is a connection hook's. */
  checkedOut = false;
  /** True if the connection went back to the pool with altered settings, and still has them. */
  leftAltered = false;
  /** The number of observed statements whose outcome is awaited. */
  pending = 0;
  /** Whether a transaction is open, as PostgreSQL reported after the last statement. Undefined until it has. */
  inTransaction: boolean | undefined = undefined;
  /** Callbacks for the next time that the server shows that it has finished all it was sent. */
  readonly onIdle: (() => void)[] = [];
  wired = false;
  closed = false;
  discard: DiscardConnection | undefined = undefined;
  readonly connection: object;
  /** Sends a statement without parameters on this connection, unseen by the tracker. */
  readonly query: Query;

  constructor(connection: object, query: Query) {
    this.connection = connection;
    this.query = query;
  }

  /** Whether a read on this connection can differ from the same read on a new one. */
  get dirty(): boolean {
    return this.transaction !== undefined || this.alteredSettings.size > 0 || this.inTransaction === true;
  }
}

/**
 * Tracks the state of each connection to the primary, and sums up whether any of them can see other rows than the
 * cache.
 */
export class SessionTracker implements PoolState {
  /**
   * Whether some transaction or connection may see other rows. While false, no lookup checks its caller's transaction.
   */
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

  /** Records the defaults of a connection, as one of the cache's own statements has read them. */
  learn({ repeatableReadByDefault, settings = {} }: ConnectionDefaults): void {
    for (const [name, values] of Object.entries(settings)) this.#usual.set(name, values.map(normalizeList));
    this.repeatableReadByDefault = repeatableReadByDefault;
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

  /** Records that the connection is, or may be, in a transaction of which nothing is known, and assumes the worst. */
  beginUnseen(session: SessionState): TransactionState {
    const transaction = this.begin(session, { repeatableRead: true });
    transaction.writes.suspect = 'statements that were not followed';
    return transaction;
  }

  end(transaction: TransactionState): void {
    transaction.ended = true;
    this.open.delete(transaction);
  }

  /** Assumes that every open transaction has written these tables, which were not watched until now. */
  assumeWritten(tables: readonly string[]): void {
    for (const { writes } of this.open) for (const table of tables) addChange(writes.written, table);
    this.review();
  }

  /** Records a change to a setting that lasts for the rest of the session. */
  set(session: SessionState, setting: SettingChange): void {
    const altered = session.alteredSettings;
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

  /** Whether the change leaves the setting as a new connection has it. */
  #isUsual({ name, value }: SettingChange): boolean {
    return value === null || (value !== undefined && !!this.#usual.get(name)?.includes(normalizeList(value)));
  }

  /** Called when the connection goes back to the pool. */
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

  /**
   * Called when the connection has closed. Its state is kept for as long as someone holds it, so that the holder's
   * reads still go to SQL and meet the error.
   */
  close(session: SessionState): void {
    session.closed = true;
    if (session.checkedOut) return;
    if (session.transaction) this.end(session.transaction);
    session.transaction = undefined;
    this.set(session, { name: 'discard', local: false });
    this.review();
  }

  /** Called when the whole pool has been ended. */
  closeAll(): void {
    for (const transaction of this.open) this.end(transaction);
    this.#altered.clear();
    this.review();
  }

  /** Works out `anyDiverges` and `stray` again, and tells the listener. Call it after any change of state. */
  review(): void {
    let diverges = this.#altered.size > 0;
    let stray: string | undefined;
    for (const { writes, repeatableRead, alteredSetting, leftInPool } of this.open) {
      diverges ||=
        leftInPool || !writes.empty || alteredSetting !== undefined || (repeatableRead ?? this.repeatableReadByDefault);
      if (leftInPool) stray = 'an open transaction';
    }
    for (const { leftAltered, alteredSettings } of this.#altered) {
      const [name] = alteredSettings;
      if (leftAltered) stray = name === UNNAMED ? 'settings of its own' : `'${name}' set`;
    }
    if (stray && !this.stray) this.strays++;
    this.anyDiverges = diverges;
    this.stray = stray;
    this.#changed();
  }
}

/** Removes the quotes and spaces by which two spellings of one list of names, such as a search path, can differ. */
const normalizeList = (value: string) => value.replace(/[" ]/g, '');
