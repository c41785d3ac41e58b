import type { Clock } from '../base/clock.ts';
import type { Codecs, Field } from '../base/column-types/field.ts';
import { orInstead, PATIENCE_MS } from '../base/patience.ts';
import type { Data } from '../base/sql.ts';
import { storageOf } from '../mikro-orm/metadata.ts';
import { fetchByKeys } from './by-keys.ts';
import { keepingTrace } from './context/trace.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { Selection } from './fetcher.ts';
import { Fetcher } from './fetcher.ts';
import type { Settings } from './options/options.ts';
import { readRanks } from './read-ranks.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';
import type { IndexSpec, Question } from './snapshot/key.ts';
import { unranked } from './snapshot/ranks.ts';
import type { Counts, Found, Inquiry, Ranks, RowSource } from './snapshot/snapshot.ts';
import type { WholeLoad } from './whole-load.ts';

/** The database, as the snapshots of one selection of a table's rows ask it. */
export class TableSource implements RowSource {
  readonly clock: Clock;
  readonly keeper: RowSource['keeper'];
  readonly counts: Counts;
  readonly settings: Settings;
  readonly primaryKey: IndexSpec;
  readonly identify: (data: Data) => string;
  readonly #table: DeclaredTable;
  readonly #selection: Selection;
  readonly #load: WholeLoad | undefined;
  #hanging = false;

  /** `load` is what has read the rows, unless they are a portion of others. */
  constructor(table: DeclaredTable, selection: Selection, keeper: RowSource['keeper'], load?: WholeLoad) {
    this.clock = table.database.clock;
    this.keeper = keeper;
    this.counts = table.monitor;
    this.settings = table.settings;
    this.primaryKey = table.keys.forFinder(undefined);
    this.identify = table.identify;
    this.#table = table;
    this.#selection = selection;
    this.#load = load;
  }

  async fetch(spec: IndexSpec, codecs: Codecs, questions: readonly Question[], transaction: object | undefined) {
    return this.#counted(await this.#ask(spec, codecs, questions, transaction));
  }

  async fetchShared(spec: IndexSpec, codecs: Codecs, questions: readonly Question[]) {
    const ask = keepingTrace(() => this.#ask(spec, codecs, questions, undefined));
    return this.#counted(await this.#table.database.shared(ask));
  }

  async meeting(inquiry: Inquiry, limit: number): ReturnType<RowSource['meeting']> {
    const { database, monitor } = this.#table;
    const load = this.#load;
    if (!load) throw inquiry.refusal();
    const found = await database.shared(keepingTrace(() => load.some({ keys: inquiry.where(), limit })));
    monitor.fellBack({ keys: 1, found: found.data.length });
    return found;
  }

  ranks(field: Field, { data, codecs }: IndexedRows): Promise<Ranks> {
    const { database, meta } = this.#table;
    // With table-per-type inheritance, the column may be in another table.
    if (storageOf(meta).length > 1) throw unranked(field);
    const column = meta.properties[field.property].fieldNames[field.column];
    const ranked = { table: this.#table.tableIn(this.#selection.schema), column, paged: !!this.#load?.large };
    // Only plain text is surely held as the column has it.
    const held = database.dialect.syntax === 'postgres' && codecs(field).rules?.collated ? data : [];
    return database.shared(() => readRanks((sql, params) => database.query(sql, params), ranked, held, field));
  }

  async unlessDown(ask: () => Promise<void>): Promise<void> {
    if (this.#hanging) return;
    const outcome = 'a miss is answered from memory';
    const asking = ask().catch((error) => this.failed(error, outcome));
    await orInstead(this.clock, asking, () => {
      this.#hanging = true;
      this.failed(new Error(`no answer within ${PATIENCE_MS} ms`), outcome);
      // It may be this one connection alone that hangs.
      orInstead(this.clock, asking, () => {}).then(() => {
        this.#hanging = false;
      });
    });
  }

  failed(error: unknown, outcome: string): void {
    this.#table.monitor.loadFailed(error, outcome);
  }

  #ask({ id }: IndexSpec, codecs: Codecs, questions: readonly Question[], transaction: object | undefined) {
    const table = this.#table;
    return fetchByKeys(Fetcher.of(table, this.#selection, transaction), table.keys.specs[id], codecs, questions);
  }

  #counted(found: Found[][]): Found[][] {
    this.#table.monitor.fellBack({ keys: found.length, found: found.flat().length });
    return found;
  }
}
