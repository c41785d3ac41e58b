import { FinderCacheError, messageOf } from '../errors.ts';
import type { Contents } from '../table/contents.ts';
import { type Loaded, Slot } from '../table/slot.ts';
import type { Versions } from '../table/versions.ts';
import type { CachedTable } from './cached-table.ts';
import type { Columns } from './columns.ts';
import { Fetcher, type Selection } from './fetcher.ts';
import { Bypass, describe, readContents } from './load.ts';
import { PartialRows } from './partial-rows.ts';

export type Held = Contents | PartialRows;

/** With a shorter `ttl`, a table that cannot be cached is still tried only this often. */
const MIN_REFUSAL_MS = 1000;

export const NOT_FRESH = new Bypass(
  'transaction',
  'the table is not fresh, and a transaction never waits for a second connection',
  { passing: true },
);

/** One selection of a table's rows, kept fresh. */
export class View {
  readonly slot: Slot<Held>;
  readonly selection: Selection;
  readonly #table: CachedTable;
  readonly #versions: Versions;
  #columns: Columns | undefined = undefined;
  #refusal: Bypass | undefined = undefined;
  #refusedAt = 0;
  #disposed = false;

  constructor(table: CachedTable, selection: Selection, versions: Versions) {
    const { binding, plan, counters } = table;
    this.selection = selection;
    this.#table = table;
    this.#versions = versions;
    this.slot = new Slot(versions, table.settings, {
      tables: binding.tableNames(selection.scoped ? plan.sources : plan.rowSources, selection.schema),
      load: (token) => binding.shared(() => this.#load(token)),
      checked: (contents) => {
        counters.checks++;
        contents?.forgetAnswers();
        binding.telemetry.emit('check', { entity: table.name, schema: selection.schema, changed: !contents });
      },
      tolerate: (error) => {
        this.report(error, 'the last rows are served');
        return true;
      },
    });
  }

  /** The rows within their bound, or why the read must go to SQL. */
  async contents(transaction: object | undefined): Promise<Held | Bypass> {
    const fresh = this.slot.fresh();
    if (fresh) return fresh;
    const { ttl } = this.#table.settings;
    const since = this.#versions.clock.now() - this.#refusedAt;
    if (this.#refusal && since >= 0 && since < Math.max(ttl, MIN_REFUSAL_MS)) return this.#refusal;
    if (!transaction) return this.load();
    // The caller holds a connection, and the pool may have no other.
    if (ttl > 0) this.load().catch((error) => this.report(error, 'it is tried again on the next lookup'));
    return NOT_FRESH;
  }

  /** As `contents` outside a transaction, but tries again a table that was refused. */
  async load(): Promise<Held | Bypass> {
    try {
      const contents = await this.slot.get();
      // Nothing expires a view that has been let go.
      if (this.#disposed) this.slot.drop();
      return contents;
    } catch (error) {
      if (error instanceof Bypass) return error;
      this.#table.counters.lastError = error as Error;
      throw error;
    }
  }

  dispose(): void {
    this.#disposed = true;
    this.slot.dispose();
  }

  async #describe(fetcher: Fetcher): Promise<Columns> {
    const columns = await describe(this.#table, fetcher, this.slot.tables, this.#columns);
    this.#columns = columns;
    const restricted = columns.description?.restricted;
    if (restricted) throw new Bypass('row-level-security', `the rows of '${restricted}' depend on who reads them`);
    return columns;
  }

  async #loadWhole(token: string | undefined): Promise<Loaded<Held>> {
    const table = this.#table;
    const { binding } = table;
    const { fingerprints } = this.#versions;
    const read = async (transaction?: object): Promise<Contents> => {
      const fetcher = Fetcher.of(table, this.selection, transaction);
      const columns = await this.#describe(fetcher);
      if (columns.description?.large && !transaction) return binding.inSnapshot(read);
      const contents = await readContents(table, fetcher, columns, this.selection.scoped, table.settings.maxRows);
      // Last, as a failure spoils the transaction and the rows are still good.
      contents.version = fingerprints ? await this.#versions.fingerprint(this.slot.tables, fetcher.query) : token;
      return contents;
    };
    const consistent = fingerprints || (this.selection.scoped && table.keys.specs.some((spec) => spec.subset));
    const contents = await (consistent ? binding.inSnapshot(read) : read());
    // A computed key runs the user's code, whose errors belong to the lookups that use it.
    for (const spec of this.selection.scoped || table.unscoped ? table.keys.specs : []) {
      if (!spec.compute) await contents.prepare(spec);
    }
    return { value: contents, version: contents.version };
  }

  /** A fingerprint would scan the table. Without one there is nothing to confirm, so the rows go each `ttl`. */
  async #loadEmpty(token: string | undefined): Promise<Loaded<Held>> {
    const fetcher = Fetcher.of(this.#table, this.selection);
    return { value: await PartialRows.open(this.#table, this, fetcher, await this.#describe(fetcher)), version: token };
  }

  async #load(token: string | undefined): Promise<Loaded<Held>> {
    const table = this.#table;
    const { binding } = table;
    const { clock } = this.#versions;
    // MikroORM would connect again, and keep the process alive.
    if (binding.closed) throw new Bypass('disabled', 'the cache is closed');
    const started = clock.now();
    try {
      const { value, version } = await (table.byRows ? this.#loadEmpty(token) : this.#loadWhole(token));
      this.#refusal = undefined;
      table.counters.loads++;
      const duration = clock.now() - started;
      binding.telemetry.emit('load', {
        entity: table.name,
        schema: this.selection.schema,
        rows: value.size,
        version,
        duration,
      });
      return { value, version };
    } catch (error) {
      if (error instanceof Bypass) {
        this.#refusal = error;
        this.#refusedAt = clock.now();
        this.slot.drop();
        if (error.error) table.report(error.error);
      }
      throw error;
    }
  }

  report(cause: unknown, outcome: string): void {
    if (this.#table.binding.closed) return;
    const message = `Loading failed, and ${outcome}: ${messageOf(cause)}. Check the database.`;
    this.#table.report(new FinderCacheError('LOAD_FAILED', message, { entity: this.#table.name, cause }));
  }
}
