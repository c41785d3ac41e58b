import { isDeepStrictEqual } from 'node:util';
import { Batcher } from '../../base/batcher.ts';
import { ASK, castKey, NEVER } from '../../base/column-types/codec.ts';
import type { Codecs, Field } from '../../base/column-types/field.ts';
import { valuesOf } from '../../base/column-types/field.ts';
import { fillIn } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { orInstead } from '../../base/patience.ts';
import type { Data } from '../../base/sql.ts';
import type { Answers } from './answers.ts';
import type { Repeats } from './hits.ts';
import type { SharedRows } from './indexed-rows.ts';
import type { IndexSpec, Question, Sought, Wanted } from './key.ts';
import { answerId } from './key.ts';
import { unranked } from './ranks.ts';
import { Entry, RecentRows } from './recent-rows.ts';
import type { Found, Inquiry, OnMiss, RowSource, Snapshot } from './snapshot.ts';

const ABSENT = new Entry([]);
ABSENT.rows = Object.freeze([]);

/** What it takes to fill a snapshot row by row. */
export interface RowMaking {
  /** The primary key, as SQL compares it. */
  readonly identity: IndexSpec;
  /** The keys under which a lone row is all that the database would give. */
  aliases(): readonly IndexSpec[];
  /** Makes a shared row of a bare one. Absent if rows come with relations or hooks, so that their query must. */
  readonly hydrate: ((data: Data) => object) | undefined;
}

/**
 * A snapshot in `mode: 'rows'`. It starts empty, and is filled key by key. An invalidation replaces it as a whole,
 * so a query that was overtaken fills a snapshot that nobody reads.
 */
export class PartialSnapshot implements Snapshot {
  readonly whole = undefined;
  readonly codecs: Codecs;
  readonly repeats: readonly (Repeats | undefined)[];
  readonly #recent: RecentRows;
  readonly #source: RowSource;
  readonly #making: RowMaking;
  readonly #batchers = new Map<IndexSpec, Batcher<Question, Entry>>();
  readonly #pending = new Map<string, Promise<Entry>>();

  constructor(codecs: Codecs, source: RowSource, making: RowMaking) {
    this.codecs = codecs;
    this.#recent = new RecentRows(codecs, source.settings.maxRows);
    this.repeats = this.#recent.indexes;
    this.#source = source;
    this.#making = making;
  }

  get size(): number {
    return this.#recent.size;
  }

  peek(spec: IndexSpec, { key, values }: Sought): SharedRows | undefined {
    const question = this.#questionFor(spec, values);
    const entry = question.cast === NEVER ? undefined : this.#held(spec, question);
    return entry && this.#share(spec, key, entry);
  }

  async find(spec: IndexSpec, sought: readonly Sought[], transaction: object | undefined): Promise<SharedRows[]> {
    const { counts } = this.#source;
    const misses = new Map<number, Question>();
    const results = sought.map((one, at): SharedRows => {
      const rows = this.peek(spec, one);
      if (rows?.length) counts.hits++;
      else counts.misses++;
      if (rows) return rows;
      const question = this.#questionFor(spec, one.values);
      if (question.cast !== NEVER) misses.set(at, question);
      return [];
    });
    if (misses.size === 0) return results;
    const entries = await this.#fetch(spec, [...misses.values()], transaction);
    const fetched = [...misses.keys()].map((at, i) => this.#share(spec, sought[at].key, entries[i]));
    return fillIn(results, misses.keys(), fetched);
  }

  canIndex(spec: IndexSpec): boolean {
    return !this.#recent.index(spec).codecs.some((codec) => codec.asks);
  }

  only(spec: IndexSpec, value: unknown): Data | undefined {
    const [codec] = this.#recent.index(spec).codecs;
    const cast = codec.cast(value);
    if (typeof cast === 'symbol' || !codec.literal(value)) return undefined;
    const entry = this.#held(spec, { values: [value], cast });
    return entry?.data.length === 1 ? entry.data[0] : undefined;
  }

  /** A key that was never asked for is no miss, so it is fetched whatever `onMiss` says. */
  byKeys(
    spec: IndexSpec,
    wanted: readonly Wanted[],
    onMiss: OnMiss,
    transaction: object | undefined,
  ): MaybeAsync<Data[][]> {
    const open: number[] = [];
    const found = wanted.map((key, at) => {
      const entry = this.#held(spec, key);
      if (!entry || (entry === ABSENT && onMiss === 'always')) open.push(at);
      return entry?.data.slice() ?? [];
    });
    if (open.length === 0) return found;
    this.#source.counts.misses += open.length;
    const questions = open.map((at) => wanted[at]);
    return this.#fetch(spec, questions, transaction).then((entries) => {
      const fetched = entries.map(({ data }) => data.slice());
      return fillIn(found, open, fetched);
    });
  }

  merge(_spec: IndexSpec, _wanted: readonly Wanted[], found: readonly Data[][]): Data[] {
    return found.flat();
  }

  /** The query would scan a large table. */
  ranks(field: Field): never {
    throw unranked(field);
  }

  meeting(inquiry: Inquiry): never {
    throw inquiry.refusal();
  }

  results(): undefined {
    return undefined;
  }

  forgetAnswers(): void {
    this.#recent.forgetAnswers();
    // A query from before a check does not speak for a caller after it.
    this.#pending.clear();
  }

  #questionFor(spec: IndexSpec, values: readonly unknown[]): Question {
    return { values, cast: castKey(this.#recent.index(spec).codecs, values) };
  }

  /** What memory has for a key; `ABSENT` if it is known to have no row. */
  #held(spec: IndexSpec, question: Question): Entry | undefined {
    const id = answerId(spec, question);
    return this.#recent.get(id) ?? (this.#recent.answers.known.get(id) && ABSENT);
  }

  #share(spec: IndexSpec, key: unknown, entry: Entry): SharedRows {
    entry.rows ??= entry.data.map(this.#making.hydrate as (data: Data) => object);
    this.#recent.remember(spec, key, entry);
    return entry.rows;
  }

  /** Asks the database. Outside a transaction, the misses of one tick share a query, and its rows are kept. */
  async #fetch(spec: IndexSpec, questions: readonly Question[], transaction: object | undefined): Promise<Entry[]> {
    const source = this.#source;
    const shared = () => Promise.all(questions.map((question) => this.#fetchShared(spec, question)));
    if (!transaction) {
      const joins = questions.some((one) => this.#pending.has(answerId(spec, one)));
      return joins ? orInstead(source.clock, shared(), () => this.#fill(spec, questions)) : shared();
    }
    // What a transaction finds may be its own, so the snapshot is filled behind it, on another connection.
    const found = await source.fetch(spec, this.codecs, questions, transaction);
    if (source.keeper.fresh() === this)
      shared().catch((error) => source.failed(error, 'it is tried again on the next lookup'));
    return found.map((rows) => this.#entryFor(rows));
  }

  #fetchShared(spec: IndexSpec, question: Question): Promise<Entry> {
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

  async #fill(spec: IndexSpec, questions: readonly Question[]): Promise<Entry[]> {
    // A check meanwhile replaces these, and so forgets what this query finds absent.
    const { answers } = this.#recent;
    const found = await this.#source.fetchShared(spec, this.codecs, questions);
    const aliases = this.#making.aliases();
    return found.map((rows, i) => {
      const id = answerId(spec, questions[i]);
      if (rows.length > 0) return this.#keep(rows, { id, exact: questions[i].cast !== ASK, aliases, answers });
      answers.known.set(id, []);
      return ABSENT;
    });
  }

  #keep(rows: readonly Found[], { id, exact, aliases, answers }: Keeping): Entry {
    const recent = this.#recent;
    const twins = rows.map(({ data }) => this.#idsOf([this.#making.identity], data).map((key) => recent.get(key))[0]);
    const names = rows.length === 1 ? this.#idsOf(aliases, rows[0].data) : [];
    const differs = twins.some((twin, at) => twin && !isDeepStrictEqual(twin.data[0], rows[at].data));
    const changed = differs || names.some((name) => answers.known.has(name));
    // An older row must not be served after this one.
    if (changed) this.#source.keeper.outdated(this);

    const lone = rows.length === 1 && !changed;
    const entry = (lone && twins[0]) || this.#entryFor(rows);
    if (exact) {
      recent.add(entry, [id, ...names]);
      return entry;
    }
    // What such a key means, as with 'today', can change while the table does not.
    if (lone) recent.add(entry, names);
    const dated = Object.assign(new Entry(entry.data), { rows: entry.rows, until: answers });
    recent.add(dated, [id]);
    return dated;
  }

  #entryFor(rows: readonly Found[]): Entry {
    const entry = new Entry(rows.map(({ data }) => data));
    if (!this.#making.hydrate) entry.rows = rows.map(({ build }) => build());
    return entry;
  }

  #idsOf(specs: readonly IndexSpec[], data: Data): string[] {
    return specs.flatMap((spec) => {
      const values = valuesOf(spec.fields, data);
      if (values.some((value) => value == null)) return [];
      const question = this.#questionFor(spec, values);
      return typeof question.cast === 'symbol' ? [] : answerId(spec, question);
    });
  }
}

interface Keeping {
  /** The `answerId` of the key that found the rows. */
  readonly id: string;
  /** Whether memory can compare that key. */
  readonly exact: boolean;
  readonly aliases: readonly IndexSpec[];
  readonly answers: Answers;
}
