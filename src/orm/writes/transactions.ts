import { addChange, type Changes, type KnownRows } from '../../table/changes.ts';
import { type Effect, effectsOf } from './effects.ts';
import type { Syntax } from './tokens.ts';
import type { Watchlist } from './watchlist.ts';

type Written = Map<string, KnownRows[] | undefined>;

export class Transaction {
  /** The watched tables that it may have changed. */
  readonly written: Written = new Map();
  /** Sees other rows than a new read would. Undefined: it has the database's default isolation level. */
  strict: boolean | undefined;
  ended = false;

  constructor(strict: boolean | undefined) {
    this.strict = strict;
  }
}

export interface TransactionsHost {
  readonly syntax: Syntax;
  watchlist(): Watchlist | undefined;
  /** These tables were committed to; if not `certain`, the statement failed and may have been. */
  committed(changes: Changes, certain: boolean): Promise<unknown>;
  busyChanged(): void;
}

/** Follows every statement on the primary's connections, to know what each transaction wrote and when it commits. */
export class Transactions {
  /** Whether some open transaction must not be answered from memory. While false, no lookup asks whose it is in. */
  busy = false;
  /** The rows of `table` that the statement being sent changes, if something knows them. */
  rowsOf: ((table: string) => KnownRows | undefined) | undefined = undefined;
  #strictByDefault: boolean;
  readonly #open = new Set<Transaction>();
  readonly #byConnection = new WeakMap<object, Transaction>();
  readonly #byContext = new WeakMap<object, Transaction>();
  /** MySQL is told the level before the transaction begins. */
  readonly #nextStrict = new WeakMap<object, boolean>();
  readonly #host: TransactionsHost;

  constructor(host: TransactionsHost) {
    this.#host = host;
    this.#strictByDefault = host.syntax !== 'postgres';
  }

  set strictByDefault(strict: boolean) {
    this.#strictByDefault = strict;
    this.#review();
  }

  /** Ties MikroORM's object for a transaction or savepoint to the connection that it runs on. */
  link(context: object, connection: object): void {
    const transaction = this.#byConnection.get(connection);
    if (transaction) this.#byContext.set(context, transaction);
  }

  has(context: object): boolean {
    return this.#byContext.has(context);
  }

  /** These tables are watched from now on. What the open transactions did to them was not followed. */
  assumeWritten(tables: readonly string[]): void {
    for (const { written } of this.#open) for (const table of tables) addChange(written, table, undefined);
    this.#review();
  }

  /** An EntityManager still holds its context in after-commit hooks, when there is no transaction any more. */
  isOpen(context: object | undefined): context is object {
    return context !== undefined && context !== null && !this.#byContext.get(context)?.ended;
  }

  /** Why this open transaction must read these tables from SQL, if it must. */
  obstacle(context: object, tables: readonly string[]): string | undefined {
    if (!this.busy) return undefined;
    const transaction = this.#byContext.get(context);
    if (!transaction) return 'the transaction was not begun through MikroORM';
    if (transaction.strict ?? this.#strictByDefault) {
      return 'the transaction is at repeatable read or above, or has set a role or search path';
    }
    const written = tables.find((table) => transaction.written.has(table));
    return written && `the transaction has written '${written}'`;
  }

  /** Runs one call to the database. If it commits a write, the caches are expired before it returns. */
  observe<T>(connection: object, sql: string, run: () => Promise<T>): Promise<T> {
    const watchlist = this.#host.watchlist();
    if (!watchlist) return run();
    const effects = effectsOf(sql, this.#host.syntax, watchlist.matters);
    if (effects.length === 0) return run();

    const changed: Written = new Map();
    const ending: Transaction[] = [];
    for (const effect of effects) this.#apply(effect, connection, watchlist, changed, ending);
    this.#review();
    const begins = effects.length === 1 && effects[0].kind === 'begin';
    if (changed.size === 0 && ending.length === 0 && !begins) return run();

    const finish = (succeeded: boolean) => {
      if (begins && !succeeded) this.#detach(connection, ending);
      const published = changed.size > 0 ? this.#host.committed(changed, succeeded) : undefined;
      for (const transaction of ending) {
        transaction.ended = true;
        this.#open.delete(transaction);
      }
      this.#review();
      return published;
    };
    return run().then(
      (result) => finish(true)?.then(() => result) ?? result,
      async (error) => {
        await finish(false);
        throw error;
      },
    );
  }

  #apply(effect: Effect, connection: object, watchlist: Watchlist, changed: Written, ending: Transaction[]): void {
    const current = this.#byConnection.get(connection);
    switch (effect.kind) {
      case 'write': {
        const tables = [...watchlist.changedBy(effect)];
        for (const table of tables) {
          // Named twice, it is also reached by a cascade.
          const rows = tables.indexOf(table) === tables.lastIndexOf(table) ? this.rowsOf?.(table) : undefined;
          if (current) addChange(current.written, table, rows && [rows]);
          // In MySQL, DDL commits the transaction that it is in.
          if (!current || (!effect.tables && this.#host.syntax === 'mysql')) addChange(changed, table, rows && [rows]);
        }
        break;
      }
      case 'isolate':
        if (current) current.strict ||= effect.strict;
        else if (this.#host.syntax === 'mysql') this.#nextStrict.set(connection, effect.strict);
        break;
      case 'begin':
        if (!current) this.#begin(connection, effect.strict ?? this.#nextStrict.get(connection));
        this.#nextStrict.delete(connection);
        break;
      default:
        if (effect.kind === 'commit')
          for (const [table, rows] of current?.written ?? []) addChange(changed, table, rows);
        this.#detach(connection, ending);
        if (effect.chain) this.#begin(connection, current?.strict);
    }
  }

  #begin(connection: object, strict: boolean | undefined): void {
    const transaction = new Transaction(strict);
    this.#byConnection.set(connection, transaction);
    this.#open.add(transaction);
  }

  #detach(connection: object, ending: Transaction[]): void {
    const transaction = this.#byConnection.get(connection);
    if (transaction) ending.push(transaction);
    this.#byConnection.delete(connection);
  }

  #review(): void {
    let busy = false;
    for (const { written, strict } of this.#open) busy ||= written.size > 0 || (strict ?? this.#strictByDefault);
    if (busy === this.busy) return;
    this.busy = busy;
    this.#host.busyChanged();
  }
}
