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

/** What memory needs to answer this caller, or why it must read the table from SQL. */
export function memoryAccess(table: CachedTable, { em, ctx }: ReadOptions): MemoryAccess | Bypass {
  const caller = table.callers.ofRead(em, ctx);
  const caches = table.callers.admit(caller, table);
  if (caches instanceof Bypass) return caches;
  const personal = table.loadSpec.rowExpressions.find((one) => one.differsNow?.());
  return personal ? volatileBypass(personal.label) : { table, caches, transaction: caller.transaction };
}

/** Throws a `Bypass` if this caller must read the table from SQL. */
export const requireMemoryAccess = (table: CachedTable, options: ReadOptions) =>
  valueOrThrowBypass(memoryAccess(table, options));

/** Why memory will not answer this read, if that is plain before any work has gone into it. */
export function earlyBypass(table: CachedTable, options: ReadOptions): Bypass | undefined {
  // Inside `cachedOnly`, the read's shape must be judged all the same.
  if (!table.monitor.bypassing || currentScope().cachedOnly) return undefined;
  const admitted = memoryAccess(table, options);
  const keeper = admitted instanceof Bypass ? admitted : table.bareEntry(admitted.caches, options.schema, 'read');
  return keeper instanceof Bypass ? keeper : keeper.loadObstacle();
}

/** Each costs a statement, where asking for the whole read costs one. */
const MAX_PREDICATES = 4;
const SEND_WHOLE_READ = new Bypass(
  'condition',
  'only the database can judge the condition, and it is best asked as a whole',
  {
    remedy: 'Compare plain columns with values of their own types',
  },
);

/** The bare rows of one table, for one read through an EntityManager. */
export class SnapshotReader implements QueriedTable {
  readonly table: CachedTable;
  readonly codecs: CodecLookup;
  readonly keys: TableKeys;
  readonly whole: QueriedTable['whole'];
  /** Those whose versions, together, are that of the rows. */
  readonly tables: readonly TableName[];
  readonly #keeper: PinnedSnapshot['entry'];
  readonly #snapshot: TableSnapshot;
  readonly #transaction: object | undefined;
  /** What the database has told this read, which the snapshot may forget at any time. */
  #told: Map<KeyField | DatabasePredicate, unknown> | undefined = undefined;
  #inquiries = 0;
  readonly #read: ApplicationCall;

  /** Throws a `Bypass` if the table has no snapshot. */
  constructor(
    read: ApplicationCall,
    { table, entry: keeper, snapshot: pinned }: PinnedSnapshot,
    transaction: object | undefined,
  ) {
    const snapshot = valueOrThrowBypass(pinned as TableSnapshot | Bypass);
    this.table = table;
    this.keys = table.keys;
    this.codecs = snapshot.codecs;
    this.whole = snapshot.whole;
    this.tables = keeper.tables;
    this.#keeper = keeper;
    this.#snapshot = snapshot;
    this.#transaction = transaction;
    this.#read = read;
    read.readerCount++;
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
      this.#read.fetched?.push({ table: this.table, entry: this.#keeper, spec, codecs: this.codecs, wanted, found });
    if (!(found instanceof Promise)) return found;
    return withPrimaryTimeout(this.table, found).then(
      (lists) => {
        const keys = this.whole?.index(spec).keys;
        if (!keys || lists.every((rows, i) => rows.length === keys.get(wanted[i].cast).length)) return lists;
        // A row that is newer than the snapshot can be given by itself, but not beside older ones.
        this.#read.refusal ??= TABLE_CHANGED;
        if (this.#read.readerCount > 1 || wanted.some(({ cast }) => keys.get(cast).length > 0)) throw TABLE_CHANGED;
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
    return this.#hear(field, () => this.#snapshot.collationRanks(field, this.#transaction));
  }

  matchInDatabase(inquiry: DatabasePredicate): ReadonlySet<RowData> {
    throwIfBypass(this.#read.refusal);
    return this.#hear(inquiry, () => {
      // On a large table the read's own query may have an index or a limit, which the question would lack.
      if (++this.#inquiries > MAX_PREDICATES || (this.whole?.data.length ?? 0) > MANY_ROWS) throw SEND_WHOLE_READ;
      return this.#snapshot.matchInDatabase(inquiry, this.#transaction);
    });
  }

  results(): StatementCache | undefined {
    return this.#snapshot.statementCache();
  }

  #hear<T>(question: KeyField | DatabasePredicate, ask: () => MaybeAsync<T>): T {
    this.#told ??= new Map();
    const told = this.#told;
    if (told.has(question)) return told.get(question) as T;
    const answer = ask();
    if (answer instanceof Promise) throw new PendingStep(answer.then((value) => told.set(question, value)));
    told.set(question, answer);
    return answer;
  }
}
