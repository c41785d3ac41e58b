import { Bypass, volatileBypass } from '../base/bypass.ts';
import type { Data } from '../base/sql.ts';
import type { CacheSet } from '../context/cache-set.ts';
import type { Key } from '../keys/codec.ts';
import type { Codecs } from '../keys/field.ts';
import { answerId, ask } from '../tables/ask.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { Fetcher } from '../tables/fetcher.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { PartialRows } from '../tables/partial-rows.ts';
import type { Held, View } from '../tables/snapshot-loader.ts';
import type { ReadOptions } from './options.ts';

/** How often the database is asked about a key that memory lacks: never, once per `ttl`, or each time. */
export type OnMiss = 'never' | 'once' | 'always';

export interface Wanted {
  readonly values: readonly unknown[];
  readonly cast: Key;
}

/** The bare rows of one table, for one read through an EntityManager. */
export class Reader {
  readonly table: CachedTable;
  readonly view: View;
  readonly contents: Held;
  readonly transaction: object | undefined;

  /** The caches that may answer this read, whatever its shape, or why none may. */
  static admit(table: CachedTable, { em, ctx }: ReadOptions): CacheSet | Bypass {
    const realm = table.admit(em, table.binding.transactions.isOpen(ctx) ? ctx : undefined);
    const personal = realm instanceof Bypass ? undefined : table.plan.rowExpressions.find((one) => one.differsNow?.());
    return personal ? volatileBypass(personal.label) : realm;
  }

  /** A promise only if the table must be checked or loaded first. */
  static open(table: CachedTable, realm: CacheSet, { ctx }: ReadOptions, schema: string | undefined) {
    const transaction = table.binding.transactions.isOpen(ctx) ? ctx : undefined;
    const view = table.wholeView(realm, schema);
    const open = (contents: Held | Bypass) =>
      contents instanceof Bypass ? contents : new Reader(table, view, contents, transaction);
    const fresh = view.slot.fresh();
    if (fresh) return open(fresh);
    return view.contents(transaction).then(open, (error) => {
      view.report(error, 'the read goes to SQL');
      return new Bypass('unavailable', 'the table could not be loaded', { passing: true });
    });
  }

  private constructor(table: CachedTable, view: View, contents: Held, transaction: object | undefined) {
    this.table = table;
    this.view = view;
    this.contents = contents;
    this.transaction = transaction;
  }

  get codecs(): Codecs {
    return this.contents.codecs;
  }

  /** Whether every row's key can be compared here. */
  canIndex(spec: KeySpec): boolean {
    const { contents } = this;
    if (contents instanceof PartialRows) return !contents.index(spec).codecs.some((codec) => codec.asks);
    return contents.index(spec).keys.exact;
  }

  /** The rows for each key. A promise only if the database is asked. */
  byKeys(spec: KeySpec, wanted: readonly Wanted[], onMiss: OnMiss): Data[][] | Promise<Data[][]> {
    const { contents } = this;
    if (contents instanceof PartialRows) return this.#byKeysOnDemand(contents, spec, wanted, onMiss);
    const { keys } = contents.index(spec);
    const found = wanted.map(({ cast }) => keys.get(cast).map((position) => contents.data[position]));
    if (onMiss === 'never' || found.every((rows) => rows.length > 0)) return found;

    const missed = found.flatMap((rows, i) => (rows.length > 0 ? [] : i));
    this.table.counters.misses += missed.length;
    const { known } = contents.answers;
    const open = missed.filter((i) => onMiss === 'always' || known.get(answerId(spec, wanted[i]))?.length !== 0);
    if (open.length === 0) return found;
    const questions = open.map((i) => wanted[i]);
    return this.#ask(spec, questions).then((answers) => {
      answers.forEach((rows, i) => {
        found[open[i]] = rows;
        if (rows.length === 0 && !this.transaction) known.set(answerId(spec, questions[i]), []);
      });
      return found;
    });
  }

  /** The rows of several keys in the table's own order, which is how a scan of it would return them. */
  merge(spec: KeySpec, wanted: readonly Wanted[], found: readonly Data[][]): Data[] {
    const { contents } = this;
    if (contents instanceof PartialRows) return found.flat();
    const { keys } = contents.index(spec);
    const held = wanted.map(({ cast }) => keys.get(cast));
    const positions = held.flat().sort((a, b) => a - b);
    return [...positions.map((position) => contents.data[position]), ...found.filter((_, i) => !held[i].length).flat()];
  }

  #byKeysOnDemand(held: PartialRows, spec: KeySpec, wanted: readonly Wanted[], onMiss: OnMiss) {
    const found = wanted.map((key) => held.held(spec, key)?.data.slice());
    const open = found.flatMap((rows, i) => (!rows || (rows.length === 0 && onMiss === 'always') ? i : []));
    if (open.length === 0) return found as Data[][];
    this.table.counters.misses += open.length;
    const questions = open.map((i) => wanted[i]);
    return held.fetch(spec, questions, this.transaction).then((entries) => {
      entries.forEach(({ data }, i) => {
        found[open[i]] = data.slice();
      });
      return found as Data[][];
    });
  }

  async #ask(spec: KeySpec, questions: readonly Wanted[]): Promise<Data[][]> {
    const { table, view, contents, transaction } = this;
    const fetcher = Fetcher.of(table, view.selection, transaction);
    const found = await ask(table, spec, fetcher, contents.index(spec).codecs, questions, transaction !== undefined);
    const count = found.flat().length;
    table.fellBack(questions.length, count);
    // A row that the snapshot lacks means that the table has changed.
    if (count > 0 && view.slot.value === contents) view.slot.expire();
    return found.map((rows) => rows.map(({ data }) => data));
  }
}
