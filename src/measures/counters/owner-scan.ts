import type { EntityManager } from '@mikro-orm/core';
import { joinSql, type SqlFragment, sql, tupleSql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { type WrongValue, wrongValuesIn } from './repair.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import type { SchemaCounters } from './schema-counters.ts';
import { actualValues } from './sql/actual-values.ts';
import { lowerLevelsIndexed } from './sql/inspect.ts';
import { aliasNumbered, allEqual, commaList, numberedNames, sentSql, toSentSql } from './sql/text.ts';
import { onPrimary } from './transactions.ts';
import type { FillOptions } from './types.ts';

interface OwnerScanOptions extends FillOptions {
  /** Accept counters that `fill` has not finished. */
  readonly filling?: boolean;
  /** Gets each batch's wrong values. `last` is the row of the batch's last owner, from which a later scan can go on. */
  onBatch(wrong: WrongValue[], last: RowData): Promise<void>;
}

const RANGE_KEY_KINDS = ['integer', 'bigint', 'uuid'];

/** A `WITH` query would hide a user's table of the same name, so this one has our prefix. */
const BATCH = 'finder_cache_batch';

const inBatch = (key: readonly string[]) =>
  `(${commaList(key)}) in (select ${commaList(numberedNames('k', key))} from ${BATCH})`;

/**
 * Selects the batch's owners by their first and last key. Given a list of keys, the planner may scan the whole of a
 * medium-sized table for each batch. Given a range, it uses the index.
 */
function inRange(key: readonly string[]): string {
  const end = (order: string) =>
    numberedNames('k', key).map((name) => `(select ${name} from ${BATCH} order by place ${order} limit 1)`);
  return `(${commaList(key)}) >= (${commaList(end('asc'))}) and (${commaList(key)}) <= (${commaList(end('desc'))})`;
}

/**
 * Finds wrong counter values for `verify`, `repair` and `fill`, a batch of owners at a time. One statement reads both
 * the stored and the actual values, so a concurrent write cannot cause a false alarm.
 */
export class OwnerScan {
  readonly #installed: SchemaCounters;
  readonly #em: EntityManager;
  readonly #counters: readonly ResolvedCounter[];
  readonly #options: OwnerScanOptions;
  readonly #gate: string;
  #done = 0;
  #byKey: boolean | undefined;

  constructor(
    installed: SchemaCounters,
    em: EntityManager,
    counters: readonly ResolvedCounter[],
    options: OwnerScanOptions,
  ) {
    this.#installed = installed;
    this.#em = em;
    this.#counters = counters;
    this.#options = options;
    this.#gate = installed.readyGate(counters, options);
  }

  get #batchSize(): number {
    return this.#options.batchSize ?? 1000;
  }

  /** Scans all owners in the order of their keys, or those after the key `start`, which is a list of SQL literals. */
  async scanAll(start?: readonly string[]): Promise<void> {
    const { ownerKey, ownerTable } = this.#installed;
    const past = (literals: readonly string[]) => `(${commaList(ownerKey)}) > (${commaList(literals)})`;
    let after = start ? past(start) : 'true';
    const [{ total }] = this.#options.onProgress
      ? await this.#run(toSentSql(`select count(*) as total from ${this.#gate}, ${ownerTable} where ${after}`))
      : [{ total: 0 }];
    // Ranges are not used for text, as a foreign key's collation may sort it differently from the owner's key.
    const ownerFilter = this.#installed.owners?.keyTypes.every(({ kind }) => RANGE_KEY_KINDS.includes(kind))
      ? inRange
      : inBatch;
    while (true) {
      const last = await this.#checkBatch(
        toSentSql(`${after} order by ${commaList(ownerKey)} limit ${this.#batchSize}`),
        ownerFilter,
      );
      const isLast = Number(last?.place ?? 0) < this.#batchSize;
      // Owners can come and go during the scan, so the total is corrected to what has been done.
      if (last || this.#done !== Number(total))
        await this.#reportProgress(isLast ? this.#done : Math.max(Number(total), this.#done));
      if (isLast) return;
      after = past(this.#installed.keyLiteralsOf(last as RowData));
    }
  }

  /** Scans the owners with these keys, each of which is an SQL tuple. */
  async scanKeys(keys: readonly SqlFragment[]): Promise<void> {
    for (let from = 0; from < keys.length; from += this.#batchSize) {
      await this.#checkBatch(this.#hasKeyIn(keys.slice(from, from + this.#batchSize)), inBatch);
      this.#done = Math.min(keys.length, from + this.#batchSize);
      await this.#reportProgress(keys.length);
    }
  }

  /** Picks `size` owners at random, from all or from `among`, and returns their keys for `scanKeys`. */
  async sampleKeys(size: number, among: readonly SqlFragment[] | undefined): Promise<SqlFragment[]> {
    const installed = this.#installed;
    const from = sentSql`${this.#gate}, ${installed.ownerTable}${among ? sql` where ${this.#hasKeyIn(among)}` : ''}`;
    const rows = await this.#run(
      sentSql`select ${installed.selectKey(installed.ownerKey)} from ${from} order by random() limit ${size}`,
    );
    return rows.map((row) => toSentSql(installed.keyTupleOf(row)));
  }

  #hasKeyIn(keys: readonly SqlFragment[]): SqlFragment {
    return keys.length > 0
      ? sql`${tupleSql(this.#installed.ownerKey.map(toSentSql))} in (${joinSql(keys)})`
      : sql`false`;
  }

  #run(statement: SqlFragment): Promise<RowData[]> {
    return onPrimary(this.#em).run(statement);
  }

  /**
   * Whether to force a lookup of the rows below each middle row. The planner would rather scan the whole lower table
   * for each batch, which is best only if that table has no index.
   */
  async #canLookUp(): Promise<boolean> {
    const test = lowerLevelsIndexed(this.#installed.plan);
    this.#byKey ??= !!test && (await this.#run(toSentSql(`select where ${test}`))).length > 0;
    return this.#byKey;
  }

  async #reportProgress(total: number): Promise<void> {
    await this.#options.onProgress?.({ done: this.#done, total });
  }

  /**
   * Checks the owners that `choice`, the text after a `where`, selects. The database returns only the last owner and
   * those with a wrong value. Returns the last owner's row, whose `place` is the size of the batch.
   */
  async #checkBatch(choice: SqlFragment, ownerFilter: typeof inBatch): Promise<RowData | undefined> {
    const installed = this.#installed;
    const slots = installed.slotsOf(this.#counters);
    const key = numberedNames('b.k', installed.ownerKey);
    const stored = this.#counters.map((one, i) => `${installed.storedValueSql(one)} as s${slots[i]}`);
    const actual = actualValues(installed.plan, slots, ownerFilter, await this.#canLookUp());
    const differs = (slot: number) => `s${slot} is distinct from coalesce(v${slot}, 0)`;
    const cells = slots.map(
      (slot) => `s${slot}::text, coalesce(v${slot}, 0)::text as v${slot}, ${differs(slot)} as w${slot}`,
    );
    const place = `row_number() over (order by ${commaList(installed.ownerKey)}) as place`;
    const owners = sentSql`select o.* from ${installed.ownerTable} where ${choice}`;
    const batch = sentSql`select ${commaList(aliasNumbered(installed.ownerKey, 'k'), stored, place)} from ${this.#gate}, ( ${owners} ) o`;
    const rows = await this.#run(
      sentSql`with ${BATCH} as materialized (${batch}) select ${installed.selectKey(key)}, place, ${commaList(cells)} from ${BATCH} b left join (${actual}) a on ${allEqual(key, numberedNames('a.u', key))}
            where place = (select count(*) from ${BATCH}) or ${slots.map(differs).join(' or ')} order by place`,
    );
    const last = rows.at(-1);
    if (last) await this.#options.onBatch(wrongValuesIn(installed, rows, slots), last);
    this.#done += Number(last?.place ?? 0);
    return last;
  }
}
