import { MAX_SHARED_WAIT_MS, withFallbackIfSlow } from '../base/bounded-wait.ts';
import type { Clock } from '../base/clock.ts';
import type { CodecLookup, KeyField } from '../base/column-types/key-field.ts';
import type { RowData } from '../base/sql-types.ts';
import { storageEntitiesOf } from '../mikro-orm/metadata.ts';
import { bindTrace } from './context/trace.ts';
import type { DeclaredTable } from './declared-table.ts';
import { fetchByKeys } from './fetch-by-keys.ts';
import type { CacheSettings } from './options/options.ts';
import { readCollationRanks } from './read-collation-ranks.ts';
import type { RowSelection } from './row-fetcher.ts';
import { RowFetcher } from './row-fetcher.ts';
import { unrankedBypass } from './snapshot/collation-rank-cache.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';
import type { IndexSpec, LookupKey } from './snapshot/lookup-keys.ts';
import type { CollationRanks, DatabasePredicate, FoundRow, HitCounts, RowSource } from './snapshot/table-snapshot.ts';
import type { WholeTableLoader } from './whole-table-loader.ts';

/**
 * Sends the queries that a snapshot needs after its load: for missing keys, database predicates and collation ranks.
 */
export class DatabaseRowSource implements RowSource {
  readonly clock: Clock;
  readonly entry: RowSource['entry'];
  readonly counts: HitCounts;
  readonly settings: CacheSettings;
  readonly primaryKey: IndexSpec;
  readonly identify: (data: RowData) => string;
  readonly #table: DeclaredTable;
  readonly #selection: RowSelection;
  readonly #wholeLoader: WholeTableLoader | undefined;
  /** Set while a query for missing keys is overdue, so that later misses do not wait as well. */
  #hanging = false;

  /** `wholeLoader` is the loader that read the rows. A tenant view has none. */
  constructor(
    table: DeclaredTable,
    selection: RowSelection,
    entry: RowSource['entry'],
    wholeLoader?: WholeTableLoader,
  ) {
    this.clock = table.database.clock;
    this.entry = entry;
    this.counts = table.monitor;
    this.settings = table.settings;
    this.primaryKey = table.keys.forFinder(undefined);
    this.identify = table.identify;
    this.#table = table;
    this.#selection = selection;
    this.#wholeLoader = wholeLoader;
  }

  async fetch(spec: IndexSpec, codecs: CodecLookup, keys: readonly LookupKey[], transaction: object | undefined) {
    return this.#counted(await this.#ask(spec, codecs, keys, transaction));
  }

  async fetchShared(spec: IndexSpec, codecs: CodecLookup, keys: readonly LookupKey[]) {
    const ask = bindTrace(() => this.#ask(spec, codecs, keys, undefined));
    return this.#counted(await this.#table.database.runShared(ask));
  }

  async fetchMatching(predicate: DatabasePredicate, limit: number): ReturnType<RowSource['fetchMatching']> {
    const { database, monitor } = this.#table;
    const wholeLoader = this.#wholeLoader;
    if (!wholeLoader) throw predicate.refusal();
    const found = await database.runShared(
      bindTrace(() => wholeLoader.readMatching({ keys: predicate.where(), limit })),
    );
    monitor.fellBack({ keys: 1, found: found.data.length });
    return found;
  }

  fetchRanks(field: KeyField, { data, codecs }: IndexedRows): Promise<CollationRanks> {
    const { database, meta } = this.#table;
    // With table-per-type inheritance, the column may be in another table.
    if (storageEntitiesOf(meta).length > 1) throw unrankedBypass(field);
    const column = meta.properties[field.property].fieldNames[field.column];
    const ranked = { table: this.#table.tableIn(this.#selection.schema), column, paged: !!this.#wholeLoader?.large };
    // Values are sent back to the database only if they are plain text, which a row holds just as the column does.
    const held = database.dialect.syntax === 'postgres' && codecs(field).rules?.collated ? data : [];
    return database.runShared(() =>
      readCollationRanks((sql, params) => database.query(sql, params), ranked, held, field),
    );
  }

  async tolerateOutage(ask: () => Promise<void>): Promise<void> {
    if (this.#hanging) return;
    const outcome = 'a miss is answered from memory';
    const asking = ask().catch((error) => this.failed(error, outcome));
    await withFallbackIfSlow(this.clock, asking, () => {
      this.#hanging = true;
      this.failed(new Error(`no answer within ${MAX_SHARED_WAIT_MS} ms`), outcome);
      // Perhaps only this one connection hangs, so misses are sent again after a second wait at most.
      withFallbackIfSlow(this.clock, asking, () => {}).then(() => {
        this.#hanging = false;
      });
    });
  }

  failed(error: unknown, outcome: string): void {
    this.#table.monitor.loadFailed(error, outcome);
  }

  #ask({ id }: IndexSpec, codecs: CodecLookup, keys: readonly LookupKey[], transaction: object | undefined) {
    const table = this.#table;
    return fetchByKeys(
      RowFetcher.forSelection(table, this.#selection, transaction),
      table.keys.specs[id],
      codecs,
      keys,
    );
  }

  #counted(found: FoundRow[][]): FoundRow[][] {
    this.#table.monitor.fellBack({ keys: found.length, found: found.flat().length });
    return found;
  }
}
