import { isDeepStrictEqual } from 'node:util';
import { Batcher } from '../base/batcher.ts';
import { orInstead } from '../base/patience.ts';
import type { Data, Query } from '../base/sql.ts';
import { isUnique, uniqueColumns } from '../database/dialects/constraints.ts';
import { ASK, type Cast, castKey } from '../keys/codec.ts';
import type { Codecs } from '../keys/field.ts';
import { valuesOf } from '../keys/field.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import { Entry, RecentRows } from '../snapshot/recent-rows.ts';
import { answerId, ask, type Found, type Question } from './ask.ts';
import type { CachedTable } from './cached-table.ts';
import type { Columns } from './columns.ts';
import { Fetcher } from './fetcher.ts';
import type { KeySpec } from './key-spec.ts';
import type { View } from './snapshot-loader.ts';

const ABSENT = new Entry([]);
ABSENT.rows = Object.freeze([]);

/** What a view of a table in `mode: 'rows'` holds: a `RecentRows`, and the way to fill it. */
export class PartialRows extends RecentRows {
  readonly #table: CachedTable;
  readonly #view: View;
  /** The column lists that the database, and not just the metadata, keeps unique. */
  readonly #unique: readonly string[][];
  readonly #batchers = new Map<KeySpec, Batcher<Question, Entry>>();
  readonly #pending = new Map<string, Promise<Entry>>();
  #hydrate: ((data: Data) => object) | undefined = undefined;

  /** Reads the catalog, and none of the table. */
  static async open(table: CachedTable, view: View, query: Query, columns: Columns): Promise<PartialRows> {
    const [own] = view.slot.tables;
    const findings = await columns.probe(query, own, undefined, table.options.caseInsensitive ?? []);
    const codecs = columns.codecs(findings, Fetcher.of(table, view.selection).filtersRelations ? isToOne : undefined);
    return new PartialRows(table, view, codecs, await uniqueColumns(table.binding.database.dialect, query, own));
  }

  private constructor(table: CachedTable, view: View, codecs: Codecs, unique: readonly string[][]) {
    super(codecs, table.settings.maxRows);
    this.#table = table;
    this.#view = view;
    this.#unique = unique;
  }

  /** What memory has for a key; an empty entry if it is known to be absent. */
  held(spec: KeySpec, question: Question): Entry | undefined {
    const id = answerId(spec, question);
    return this.get(id) ?? (this.answers.known.get(id) && ABSENT);
  }

  /** As `IndexedRows.only`. */
  only(spec: KeySpec, value: unknown): Data | undefined {
    const [codec] = this.index(spec).codecs;
    const cast = codec.cast(value);
    const entry = typeof cast !== 'symbol' && codec.literal(value) && this.held(spec, { values: [value], cast });
    return entry && entry.data.length === 1 ? entry.data[0] : undefined;
  }

  rowsOf(entry: Entry): readonly object[] {
    this.#hydrate ??= Fetcher.of(this.#table, this.#view.selection).hydrator();
    entry.rows ??= entry.data.map(this.#hydrate);
    return entry.rows;
  }

  /** Asks the database. Outside a transaction, the misses of one tick share a query, and its rows are kept. */
  async fetch(spec: KeySpec, questions: readonly Question[], transaction: object | undefined): Promise<Entry[]> {
    const shared = () => Promise.all(questions.map((question) => this.#fetchShared(spec, question)));
    if (!transaction) {
      const joins = questions.some((one) => this.#pending.has(answerId(spec, one)));
      return joins ? orInstead(this.#table.binding.clock, shared(), () => this.#fill(spec, questions)) : shared();
    }
    // What a transaction finds may be its own, so the cache is filled behind it, on another connection.
    const found = await this.#ask(spec, questions, transaction);
    if (this.#view.slot.fresh() === this) {
      shared().catch((error) => this.#view.report(error, 'it is tried again on the next lookup'));
    }
    return found.map((rows) => this.#entryFor(rows));
  }

  #fetchShared(spec: KeySpec, question: Question): Promise<Entry> {
    const id = answerId(spec, question);
    let pending = this.#pending.get(id);
    if (!pending) {
      const batcher = this.#batchers.get(spec) ?? new Batcher((batch: readonly Question[]) => this.#fill(spec, batch));
      this.#batchers.set(spec, batcher);
      pending = batcher.add(question).finally(() => this.#pending.get(id) === pending && this.#pending.delete(id));
      this.#pending.set(id, pending);
    }
    return pending;
  }

  /** A query from before a check does not speak for a caller after it. */
  override forgetAnswers(): void {
    super.forgetAnswers();
    this.#pending.clear();
  }

  async #ask(spec: KeySpec, questions: readonly Question[], transaction?: object): Promise<Found[][]> {
    const fetcher = Fetcher.of(this.#table, this.#view.selection, transaction);
    const found = await ask(this.#table, spec, fetcher, this.index(spec).codecs, questions, transaction !== undefined);
    this.#table.fellBack(questions.length, found.flat().length);
    return found;
  }

  /** An invalidation replaces this whole object, so a query that it overtook fills a cache that nobody reads. */
  async #fill(spec: KeySpec, questions: readonly Question[]): Promise<Entry[]> {
    const { answers } = this;
    const { binding, keys } = this.#table;
    const found = await binding.database.shared(() => this.#ask(spec, questions));
    const primary = keys.forColumns(this.#table.meta.primaryKeys);
    const specs = new Set([...keys.unique.map((names) => keys.forColumns(names)), ...keys.specs]);
    // Without case, or narrowed by a condition, a key of a unique column may match other rows or none.
    const aliases = [...specs].filter(
      (other) => !other.where && !other.fields.some(({ fold }) => fold) && isUnique(this.#unique, other.columns),
    );

    return found.map((rows, i) => {
      const id = answerId(spec, questions[i]);
      if (rows.length === 0) {
        answers.known.set(id, []);
        return ABSENT;
      }
      const twins = rows.map(({ data }) => this.#idsOf([primary], data).map((key) => this.get(key))[0]);
      const names = rows.length === 1 ? this.#idsOf(aliases, rows[0].data) : [];
      const changed =
        twins.some((twin, at) => twin && !isDeepStrictEqual(twin.data[0], rows[at].data)) ||
        names.some((name) => answers.known.has(name));
      // The table has changed, and an older row must not be served after this one.
      if (changed && this.#view.slot.value === this) this.#view.slot.expire();

      const lone = rows.length === 1 && !changed;
      const entry = (lone && twins[0]) || this.#entryFor(rows);
      if (questions[i].cast !== ASK) this.add(entry, [id, ...names]);
      else {
        // What such a key means, as with 'today', can change while the table does not.
        if (lone) this.add(entry, names);
        const dated = Object.assign(new Entry(entry.data), { rows: entry.rows, until: answers });
        this.add(dated, [id]);
        return dated;
      }
      return entry;
    });
  }

  /** Rows that came with relations or hooks were hydrated by their query; others are hydrated when a finder asks. */
  #entryFor(rows: readonly Found[]): Entry {
    const entry = new Entry(rows.map(({ data }) => data));
    if (this.#view.selection.scoped) entry.rows = rows.map(({ build }) => build());
    return entry;
  }

  #idsOf(specs: readonly KeySpec[], data: Data): string[] {
    return specs.flatMap((spec) => {
      const values = valuesOf(spec.fields, data);
      const cast: Cast = values.some((value) => value == null) ? ASK : castKey(this.index(spec).codecs, values);
      return typeof cast === 'symbol' ? [] : answerId(spec, { values, cast });
    });
  }
}
