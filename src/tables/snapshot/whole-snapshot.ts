import { ASK, NEVER } from '../../base/column-types/codec.ts';
import type { Codecs, Field } from '../../base/column-types/field.ts';
import { fillIn } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import { Answers, Results } from './answers.ts';
import { Fallback } from './fallback.ts';
import type { Repeats } from './hits.ts';
import type { IndexedRows, SharedRows } from './indexed-rows.ts';
import { castFor } from './indexed-rows.ts';
import { Inquiries } from './inquiries.ts';
import type { IndexSpec, Question, Sought, Wanted } from './key.ts';
import { answerId } from './key.ts';
import { Portions } from './portions.ts';
import { ColumnRanks } from './ranks.ts';
import type { Inquiry, OnMiss, Ranks, RowSource, Snapshot } from './snapshot.ts';

/** A snapshot that holds every row. */
export class WholeSnapshot implements Snapshot {
  readonly whole: IndexedRows;
  readonly size: number;
  readonly codecs: Codecs;
  readonly repeats: readonly (Repeats | undefined)[];
  portions: Portions<Snapshot> | undefined = undefined;
  overtaken = false;
  #answers: Answers | undefined = undefined;
  #ranks: ColumnRanks | undefined = undefined;
  #inquiries: Inquiries | undefined = undefined;
  #results: Results | undefined = undefined;
  readonly #source: RowSource;

  constructor(rows: IndexedRows, source: RowSource) {
    this.whole = rows;
    this.size = rows.size;
    this.codecs = rows.codecs;
    this.repeats = rows.indexes;
    this.#source = source;
  }

  peek(spec: IndexSpec, { key, values }: Sought): SharedRows | undefined {
    const index = this.whole.index(spec);
    const cast = castFor(spec, index, values);
    if (cast === ASK) return this.#answers?.known.get(answerId(spec, { values, cast }));
    const rows = this.whole.rowsFor(index, cast);
    if (rows.length === 1) index.peeked.remember(spec.parts(key), rows[0]);
    return rows;
  }

  async find(spec: IndexSpec, sought: readonly Sought[], transaction: object | undefined): Promise<SharedRows[]> {
    const { counts, settings } = this.#source;
    const index = this.whole.indexes[spec.id] ?? (await this.whole.indexSoon(spec));
    const asksOnMiss = settings.fallback && !spec.compute;
    const misses = new Map<number, Question>();
    const results = sought.map(({ values }, at) => {
      const cast = castFor(spec, index, values);
      const rows = this.whole.rowsFor(index, cast);
      if (rows.length > 0) counts.hits++;
      else if (cast !== NEVER) {
        counts.misses++;
        if (asksOnMiss || cast === ASK) misses.set(at, { values, cast });
      }
      return rows;
    });
    if (sought.length === 1 && results[0].length === 1) {
      index.found.remember(spec.parts(sought[0].key), Promise.resolve(results[0][0]));
    }
    if (misses.size === 0) return results;
    const fallback = new Fallback(this, this.#source, spec, transaction);
    return fillIn(results, misses.keys(), await fallback.answer([...misses.values()], this.#liveAnswers));
  }

  canIndex(spec: IndexSpec): boolean {
    return this.whole.index(spec).keys.exact;
  }

  only(spec: IndexSpec, value: unknown): Data | undefined {
    const { keys, codecs } = this.whole.index(spec);
    const cast = codecs[0].cast(value);
    if (!keys.exact || typeof cast === 'symbol' || !codecs[0].literal(value)) return undefined;
    const positions = keys.get(cast);
    return positions.length === 1 ? this.whole.data[positions[0]] : undefined;
  }

  byKeys(
    spec: IndexSpec,
    wanted: readonly Wanted[],
    onMiss: OnMiss,
    transaction: object | undefined,
  ): MaybeAsync<Data[][]> {
    const { data } = this.whole;
    const { keys } = this.whole.index(spec);
    const found = wanted.map(({ cast }) => keys.get(cast).map((position) => data[position]));
    if (onMiss === 'never' || found.every((rows) => rows.length > 0)) return found;

    const missed = [...found.keys()].filter((at) => found[at].length === 0);
    this.#source.counts.misses += missed.length;
    const { known } = this.#liveAnswers;
    const isKnownAbsent = (at: number) => known.get(answerId(spec, wanted[at]))?.length === 0;
    const open = onMiss === 'always' ? missed : missed.filter((at) => !isKnownAbsent(at));
    if (open.length === 0) return found;
    const questions = open.map((at) => wanted[at]);
    return this.#askBare(spec, questions, transaction).then((answers) => fillIn(found, open, answers));
  }

  merge(spec: IndexSpec, wanted: readonly Wanted[], found: readonly Data[][]): Data[] {
    const { keys } = this.whole.index(spec);
    const held = wanted.map(({ cast }) => keys.get(cast));
    const positions = held.flat().sort((a, b) => a - b);
    const fetched = found.filter((_, i) => held[i].length === 0).flat();
    return [...positions.map((position) => this.whole.data[position]), ...fetched];
  }

  ranks(field: Field, transaction: object | undefined): MaybeAsync<Ranks> {
    this.#ranks ??= new ColumnRanks(this.whole, this.#source);
    return this.#ranks.of(field, transaction);
  }

  meeting(inquiry: Inquiry, transaction: object | undefined): MaybeAsync<ReadonlySet<Data>> {
    this.#inquiries ??= new Inquiries(this, this.#source);
    return this.#inquiries.meeting(inquiry, transaction);
  }

  results(): Results {
    this.#results ??= new Results();
    return this.#results;
  }

  addPortion(keeper: object, portion: Snapshot): void {
    this.portions ??= new Portions();
    this.portions.add(keeper, portion);
  }

  /** Queries under way keep the old objects, so their answers are forgotten too. */
  forgetAnswers(): void {
    this.#answers = undefined;
    this.#results = undefined;
    for (const portion of this.portions?.values() ?? []) portion.forgetAnswers();
  }

  get #liveAnswers(): Answers {
    this.#answers ??= new Answers();
    return this.#answers;
  }

  async #askBare(spec: IndexSpec, questions: readonly Wanted[], transaction: object | undefined): Promise<Data[][]> {
    const { known } = this.#liveAnswers;
    const found = await this.#source.fetch(spec, this.codecs, questions, transaction);
    // A row that the snapshot lacks means that the table has changed.
    if (found.some((rows) => rows.length > 0)) this.#source.keeper.outdated(this);
    return found.map((rows, i) => {
      if (rows.length === 0 && !transaction) known.set(answerId(spec, questions[i]), []);
      return rows.map(({ data }) => data);
    });
  }
}
