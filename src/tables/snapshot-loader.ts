import { Bypass, NOT_FRESH, TOO_SLOW } from '../base/bypass.ts';
import { FinderCacheError, messageOf } from '../base/errors.ts';
import { orInstead, PATIENCE_MS } from '../base/patience.ts';
import type { Query } from '../base/sql.ts';
import { Borrower } from '../database/borrower.ts';
import { refusalOf, restsOnCatalog } from '../database/refusal.ts';
import type { Expression } from '../database/sql/expression.ts';
import type { Loaded } from '../freshness/loader.ts';
import { Versioned } from '../freshness/versioned.ts';
import type { Versions } from '../freshness/versions.ts';
import { tablesIn, withNamedTables } from '../mikro-orm/table-names.ts';
import type { IndexedRows } from '../snapshot/indexed-rows.ts';
import type { CachedTable } from './cached-table.ts';
import type { Columns } from './columns.ts';
import type { Selection } from './fetcher.ts';
import { describe } from './load.ts';
import { PartialRows } from './partial-rows.ts';
import { WholeLoad } from './whole-load.ts';

export type Held = IndexedRows | PartialRows;

/** With a shorter `ttl`, a table that cannot be cached is still tried only this often. */
const MIN_REFUSAL_MS = 1000;

/** One selection of a table's rows, kept fresh. */
export class View {
  readonly slot: Versioned<Held>;
  readonly selection: Selection;
  readonly #table: CachedTable;
  readonly #versions: Versions;
  readonly #expressions: readonly Expression[];
  readonly #whole: WholeLoad;
  #columns: Columns | undefined = undefined;
  /** It was judged fit to cache by definitions that its tables' versions do not cover. */
  #restsOnCatalog = false;
  #refusal: Bypass | undefined = undefined;
  #refusedAt = 0;
  #hanging = false;
  #disposed = false;

  constructor(table: CachedTable, selection: Selection, versions: Versions) {
    const { binding, plan, counters } = table;
    this.selection = selection;
    this.#table = table;
    this.#versions = versions;
    this.#expressions = selection.scoped ? plan.expressions : plan.rowExpressions;
    const mapped = tablesIn(binding.orm, selection.scoped ? plan.sources : plan.rowSources, selection.schema);
    const tables = withNamedTables(mapped, this.#expressions, selection.schema);
    this.#whole = new WholeLoad({ table, selection, tables, versions, describe: (query) => this.#describe(query) });
    this.slot = new Versioned(versions, table.settings, {
      tables,
      load: (token, signal) => binding.database.shared(() => this.#load(token, signal)),
      catalogChanged: () => this.#restsOnCatalog,
      slow: () => this.#whole.large,
      checked: (contents) => {
        counters.checks++;
        contents?.forgetAnswers();
        binding.telemetry.emit('check', { entity: table.name, schema: selection.schema, changed: !contents });
      },
      tolerate: (error) => {
        if (error instanceof Bypass) return false;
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
    if (!transaction) return this.#outcome(this.slot.get());
    // The caller holds a connection, and the pool may have no other.
    if (ttl > 0)
      this.#outcome(this.slot.get()).catch((error) => this.report(error, 'it is tried again on the next lookup'));
    return NOT_FRESH;
  }

  /** As `contents` outside a transaction, but waits as long as it takes, and tries again a table that was refused. */
  load(): Promise<Held | Bypass> {
    return this.#outcome(this.slot.load());
  }

  async #outcome(loading: Promise<Held | undefined>): Promise<Held | Bypass> {
    try {
      const contents = await loading;
      // Nothing expires a view that has been let go.
      if (this.#disposed) this.slot.drop();
      return contents ?? TOO_SLOW;
    } catch (error) {
      if (error instanceof Bypass) return error;
      this.#table.counters.lastError = error as Error;
      throw error;
    }
  }

  /** Runs a query for keys that memory lacks. If it fails or hangs they are taken for absent, as are the next ones. */
  async unlessDown(ask: () => Promise<void>): Promise<void> {
    const { clock } = this.#versions;
    if (this.#hanging) return;
    const asking = ask().catch((error) => this.report(error, 'a miss is answered from memory'));
    await orInstead(clock, asking, () => {
      this.#hanging = true;
      this.report(new Error(`no answer within ${PATIENCE_MS} ms`), 'a miss is answered from memory');
      // It may be this one connection alone that hangs.
      orInstead(clock, asking, () => {}).then(() => {
        this.#hanging = false;
      });
    });
  }

  dispose(): void {
    this.#disposed = true;
    this.slot.dispose();
  }

  catalogChanged(): void {
    if (!this.#restsOnCatalog) return;
    this.#whole.forget();
    this.slot.expire();
  }

  async #describe(query: Query): Promise<Columns> {
    const { tables } = this.slot;
    this.#restsOnCatalog = false;
    const columns = await describe(this.#table, { query, schema: this.selection.schema }, tables, this.#columns);
    this.#columns = columns;
    const { description } = columns;
    const refusal =
      description && (await refusalOf(this.#table.binding.database, query, description, tables, this.#expressions));
    if (refusal) throw refusal;
    this.#restsOnCatalog = !!description && restsOnCatalog(description, this.#expressions);
    return columns;
  }

  async #loadWhole(token: string | undefined, signal: AbortSignal): Promise<Loaded<Held>> {
    const table = this.#table;
    const contents = await this.#whole.read(signal);
    contents.version ??= token;
    // A computed key runs the user's code, whose errors belong to the lookups that use it.
    for (const spec of this.selection.scoped || table.unscoped ? table.keys.specs : []) {
      if (!spec.compute) await contents.prepare(spec);
    }
    return { value: contents, version: contents.version };
  }

  /** A fingerprint would scan the table. Without one there is nothing to confirm, so the rows go each `ttl`. */
  async #loadEmpty(token: string | undefined, signal: AbortSignal): Promise<Loaded<Held>> {
    const { query } = new Borrower(this.#table.binding.database, signal);
    return { value: await PartialRows.open(this.#table, this, query, await this.#describe(query)), version: token };
  }

  async #load(token: string | undefined, signal: AbortSignal): Promise<Loaded<Held>> {
    const table = this.#table;
    const { binding } = table;
    const { clock } = this.#versions;
    // MikroORM would connect again, and keep the process alive.
    if (binding.database.closed) throw new Bypass('disabled', 'the cache is closed');
    const started = clock.now();
    try {
      const { value, version } = await (table.byRows ? this.#loadEmpty(token, signal) : this.#loadWhole(token, signal));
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
      if (error instanceof Bypass && !error.passing && !signal.aborted) {
        this.#refusal = error;
        this.#refusedAt = clock.now();
        this.slot.drop();
        if (error.error) table.report(error.error);
      }
      throw error;
    }
  }

  report(cause: unknown, outcome: string): void {
    if (this.#table.binding.database.closed) return;
    const message = `Loading failed, and ${outcome}: ${messageOf(cause)}. Check the database.`;
    this.#table.report(new FinderCacheError('LOAD_FAILED', message, { entity: this.#table.name, cause }));
  }
}
