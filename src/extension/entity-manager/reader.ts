import { Bypass, NO_PRIMARY, refuseIf, unlessBypass, volatileBypass } from '../../base/bypass.ts';
import type { Codecs, Field } from '../../base/column-types/field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { Data, TableName } from '../../base/sql.ts';
import { readsReplicas } from '../../mikro-orm/replicas.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { currentScope } from '../../tables/context/scopes.ts';
import { written } from '../../tables/own-condition.ts';
import { Pending } from '../../tables/query/pending.ts';
import { MANY_ROWS, type QueriedRows } from '../../tables/query/query.ts';
import type { Results } from '../../tables/snapshot/answers.ts';
import type { IndexSpec, Wanted } from '../../tables/snapshot/key.ts';
import type { Inquiry, OnMiss, Ranks, Snapshot } from '../../tables/snapshot/snapshot.ts';
import type { TableKeys } from '../../tables/table-keys.ts';
import type { ReadOptions } from './options.ts';
import { type Admitted, CHANGED, type Pinned, unlessHanging, type WholeRead } from './whole-read.ts';

/** What memory needs to answer this caller, or why it must read the table from SQL. */
export function admission(table: CachedTable, { em, ctx }: ReadOptions): Admitted | Bypass {
  const caller = table.callers.ofRead(em, ctx);
  const caches = table.callers.admit(caller, table);
  if (caches instanceof Bypass) return caches;
  const personal = table.plan.rowExpressions.find((one) => one.differsNow?.());
  return personal ? volatileBypass(personal.label) : { table, caches, transaction: caller.transaction };
}

/** Throws a `Bypass` if this caller must read the table from SQL. */
export const admit = (table: CachedTable, options: ReadOptions) => unlessBypass(admission(table, options));

/** Why memory will not answer this read, if that is plain before any work has gone into it. */
export function stepsAside(table: CachedTable, options: ReadOptions): Bypass | undefined {
  // Inside `cachedOnly`, the read's shape must be judged all the same.
  if (!table.monitor.bypassing || currentScope().cachedOnly) return undefined;
  const admitted = admission(table, options);
  const keeper = admitted instanceof Bypass ? admitted : table.bareKeeper(admitted.caches, options.schema, 'read');
  return keeper instanceof Bypass ? keeper : keeper.reluctance();
}

/** Each costs a statement, where asking for the whole read costs one. */
const MAX_INQUIRIES = 4;
const ASK_WHOLE = new Bypass(
  'condition',
  'only the database can judge the condition, and it is best asked as a whole',
  {
    remedy: 'Compare plain columns with values of their own types',
  },
);

/** The bare rows of one table, for one read through an EntityManager. */
export class Reader implements QueriedRows {
  readonly table: CachedTable;
  readonly codecs: Codecs;
  readonly keys: TableKeys;
  readonly whole: QueriedRows['whole'];
  /** Those whose versions, together, are that of the rows. */
  readonly tables: readonly TableName[];
  readonly #keeper: Pinned['keeper'];
  readonly #snapshot: Snapshot;
  readonly #transaction: object | undefined;
  /** What the database has told this read, which the snapshot may forget at any time. */
  #told: Map<Field | Inquiry, unknown> | undefined = undefined;
  #inquiries = 0;
  readonly #read: WholeRead;

  /** Throws a `Bypass` if the table has no snapshot. */
  constructor(read: WholeRead, { table, keeper, snapshot: pinned }: Pinned, transaction: object | undefined) {
    const snapshot = unlessBypass(pinned as Snapshot | Bypass);
    this.table = table;
    this.keys = table.keys;
    this.codecs = snapshot.codecs;
    this.whole = snapshot.whole;
    this.tables = keeper.tables;
    this.#keeper = keeper;
    this.#snapshot = snapshot;
    this.#transaction = transaction;
    this.#read = read;
    read.readers++;
  }

  get ties(): 'scan' | 'key' {
    return this.table.settings.ties;
  }

  get inTransaction(): boolean {
    return this.#transaction !== undefined;
  }

  written(value: unknown): unknown {
    return written(this.table, value);
  }

  canIndex(spec: IndexSpec): boolean {
    return this.#snapshot.canIndex(spec);
  }

  byKeys(spec: IndexSpec, wanted: readonly Wanted[], onMiss: OnMiss): MaybeAsync<Data[][]> {
    const found = this.#snapshot.byKeys(spec, wanted, onMiss, this.#transaction);
    if (!this.whole)
      this.#read.fetched?.push({ table: this.table, keeper: this.#keeper, spec, codecs: this.codecs, wanted, found });
    if (!(found instanceof Promise)) return found;
    return unlessHanging(this.table, found).then(
      (lists) => {
        const keys = this.whole?.index(spec).keys;
        if (!keys || lists.every((rows, i) => rows.length === keys.get(wanted[i].cast).length)) return lists;
        // A row that is newer than the snapshot can be given by itself, but not beside older ones.
        this.#read.refusal ??= CHANGED;
        if (this.#read.readers > 1 || wanted.some(({ cast }) => keys.get(cast).length > 0)) throw CHANGED;
        return lists;
      },
      (error) => {
        if (error instanceof Bypass || this.#transaction || !readsReplicas(this.table.orm)) throw error;
        this.table.monitor.loadFailed(error, 'the read goes to SQL');
        throw NO_PRIMARY;
      },
    );
  }

  merge(spec: IndexSpec, wanted: readonly Wanted[], found: readonly Data[][]): Data[] {
    return this.#snapshot.merge(spec, wanted, found);
  }

  ranks(field: Field): Ranks {
    return this.#hear(field, () => this.#snapshot.ranks(field, this.#transaction));
  }

  meeting(inquiry: Inquiry): ReadonlySet<Data> {
    refuseIf(this.#read.refusal);
    return this.#hear(inquiry, () => {
      // On a large table the read's own query may have an index or a limit, which the question would lack.
      if (++this.#inquiries > MAX_INQUIRIES || (this.whole?.data.length ?? 0) > MANY_ROWS) throw ASK_WHOLE;
      return this.#snapshot.meeting(inquiry, this.#transaction);
    });
  }

  results(): Results | undefined {
    return this.#snapshot.results();
  }

  #hear<T>(question: Field | Inquiry, ask: () => MaybeAsync<T>): T {
    this.#told ??= new Map();
    const told = this.#told;
    if (told.has(question)) return told.get(question) as T;
    const answer = ask();
    if (answer instanceof Promise) throw new Pending(answer.then((value) => told.set(question, value)));
    told.set(question, answer);
    return answer;
  }
}
