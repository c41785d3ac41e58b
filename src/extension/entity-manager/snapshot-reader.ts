import { Bypass, PRIMARY_UNAVAILABLE, throwIfBypass, valueOrThrowBypass, volatileBypass } from '../../base/bypass.ts';
import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData, TableName } from '../../base/sql-types.ts';
import { readsFromReplicas } from '../../mikro-orm/replicas.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { currentScope } from '../../tables/context/scopes.ts';
import { sqlValueOf } from '../../tables/filter-predicate.ts';
import { PendingStep } from '../../tables/query/pending-step.ts';
import { MANY_ROWS, type QueriedTable } from '../../tables/query/predicates.ts';
import type { StatementCache } from '../../tables/snapshot/answer-caches.ts';
import type { ComparableKey, IndexSpec } from '../../tables/snapshot/lookup-keys.ts';
import type {
  CollationRanks,
  DatabasePredicate,
  MissPolicy,
  TableSnapshot,
} from '../../tables/snapshot/table-snapshot.ts';
import type { TableKeys } from '../../tables/table-keys.ts';
import {
  type ApplicationCall,
  type MemoryAccess,
  type PinnedSnapshot,
  TABLE_CHANGED,
  withPrimaryTimeout,
} from './application-call.ts';
import type { ReadOptions } from './read-options.ts';

/** Returns the caller's access to a table's memory, or why this caller must read the table from SQL. */
export function memoryAccess(table: CachedTable, { em, ctx }: ReadOptions): MemoryAccess | Bypass {
  const caller = table.callers.ofRead(em, ctx);
  const caches = table.callers.admit(caller, table);
  if (caches instanceof Bypass) return caches;
  const volatile = table.loadSpec.rowExpressions.find((one) => one.differsNow?.());
  return volatile ? volatileBypass(volatile.label) : { table, caches, transaction: caller.transaction };
}

/** Like `memoryAccess`, but throws the `Bypass`. */
export const requireMemoryAccess = (table: CachedTable, options: ReadOptions) =>
  valueOrThrowBypass(memoryAccess(table, options));

/** Finds a bypass that is known before the read is parsed, so that a table that is being bypassed costs little. */
export function earlyBypass(table: CachedTable, options: ReadOptions): Bypass | undefined {
  // Inside `cachedOnly` the read is parsed anyway, since an unsupported shape must still throw.
  if (!table.monitor.bypassing || currentScope().cachedOnly) return undefined;
  const access = memoryAccess(table, options);
  const entry = access instanceof Bypass ? access : table.bareEntry(access.caches, options.schema, 'read');
  return entry instanceof Bypass ? entry : entry.loadObstacle();
}

/**
 * The most database predicates for one table in a read. Each costs a statement, while the whole read costs only one.
 */
const MAX_PREDICATES = 4;
const SEND_WHOLE_READ = new Bypass(
  'condition',
  'only the database can judge the condition, and it is best asked as a whole',
  {
    remedy: 'Compare plain columns with values of their own types',
  },
);

/**
 * Gives the query engine one table's pinned snapshot, for one EntityManager read. Its rows are the driver's raw data.
 */
export class SnapshotReader implements QueriedTable {
  readonly table: CachedTable;
  readonly pinned: PinnedSnapshot;
  readonly codecs: CodecLookup;
  readonly keys: TableKeys;
  readonly whole: QueriedTable['whole'];
  /** The database tables whose versions make up the version of these rows. */
  readonly tables: readonly TableName[];
  readonly #snapshot: TableSnapshot;
  readonly #transaction: object | undefined;
  /** The database's answers during this read. They are kept here too, as the snapshot may evict them at any time. */
  #answers: Map<KeyField | DatabasePredicate, unknown> | undefined = undefined;
  #predicateCount = 0;
  readonly #call: ApplicationCall;

  /** Throws a `Bypass` if the table could not be loaded. */
  constructor(call: ApplicationCall, pinned: PinnedSnapshot, transaction: object | undefined) {
    const { table, entry } = pinned;
    const snapshot = valueOrThrowBypass(pinned.snapshot as TableSnapshot | Bypass);
    this.pinned = pinned;
    this.table = table;
    this.keys = table.keys;
    this.codecs = snapshot.codecs;
    this.whole = snapshot.whole;
    this.tables = entry.tables;
    this.#snapshot = snapshot;
    this.#transaction = transaction;
    this.#call = call;
    call.readerCount++;
  }

  get ties(): 'scan' | 'key' {
    return this.table.settings.ties;
  }

  get inTransaction(): boolean {
    return this.#transaction !== undefined;
  }

  toSqlValue(value: unknown): unknown {
    return sqlValueOf(this.table, value);
  }

  canIndex(spec: IndexSpec): boolean {
    return this.#snapshot.canIndex(spec);
  }

  byKeys(spec: IndexSpec, wanted: readonly ComparableKey[], onMiss: MissPolicy): MaybeAsync<RowData[][]> {
    const found = this.#snapshot.byKeys(spec, wanted, onMiss, this.#transaction);
    if (!this.whole)
      this.#call.fetched?.push({
        table: this.table,
        entry: this.pinned.entry,
        spec,
        codecs: this.codecs,
        wanted,
        found,
      });
    if (!(found instanceof Promise)) return found;
    this.#call.repeatable = false;
    return withPrimaryTimeout(this.table, found).then(
      (lists) => {
        const keys = this.whole?.index(spec).keys;
        if (!keys || lists.every((rows, i) => rows.length === keys.get(wanted[i].cast).length)) return lists;
        // A miss found a row that is newer than the snapshot. It may be returned alone, but not beside older rows.
        this.#call.refusal ??= TABLE_CHANGED;
        if (this.#call.readerCount > 1 || wanted.some(({ cast }) => keys.get(cast).length > 0)) throw TABLE_CHANGED;
        return lists;
      },
      (error) => {
        if (error instanceof Bypass || this.#transaction || !readsFromReplicas(this.table.orm)) throw error;
        this.table.monitor.loadFailed(error, 'the read goes to SQL');
        throw PRIMARY_UNAVAILABLE;
      },
    );
  }

  merge(spec: IndexSpec, wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[] {
    return this.#snapshot.merge(spec, wanted, found);
  }

  collationRanks(field: KeyField): CollationRanks {
    return this.#answerOrWait(field, () => this.#snapshot.collationRanks(field, this.#transaction));
  }

  matchInDatabase(predicate: DatabasePredicate): ReadonlySet<RowData> {
    throwIfBypass(this.#call.refusal);
    return this.#answerOrWait(predicate, () => {
      // On a large table, the predicate alone would lack the index or the limit that the read's own query may have.
      if (++this.#predicateCount > MAX_PREDICATES || (this.whole?.data.length ?? 0) > MANY_ROWS) throw SEND_WHOLE_READ;
      return this.#snapshot.matchInDatabase(predicate, this.#transaction);
    });
  }

  statementCache(): StatementCache | undefined {
    return this.#snapshot.statementCache();
  }

  /** Returns the database's answer if it is at hand. Otherwise throws `PendingStep`, and the step is rerun later. */
  #answerOrWait<T>(question: KeyField | DatabasePredicate, ask: () => MaybeAsync<T>): T {
    this.#answers ??= new Map();
    const answers = this.#answers;
    if (answers.has(question)) return answers.get(question) as T;
    const answer = ask();
    if (answer instanceof Promise) throw new PendingStep(answer.then((value) => answers.set(question, value)));
    answers.set(question, answer);
    return answer;
  }
}
