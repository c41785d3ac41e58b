// Finds wrong values, a batch of owners at a time. One statement reads a value and its measure, so no write comes between.
import type { EntityManager } from '@mikro-orm/core';
import { EMPTY_SQL, joinSql, type SqlFragment, sql, tupleSql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { WrongValue } from './repair.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import type { SchemaCounters } from './schema-counters.ts';
import { actualValues } from './sql/actual-values.ts';
import { lowerLevelsIndexed } from './sql/inspect.ts';
import { aliasNumbered, allEqual, commaList, numberedNames, toSentSql } from './sql/text.ts';
import { onPrimary } from './transactions.ts';
import type { FillOptions } from './types.ts';

interface OwnerScanOptions extends FillOptions {
  /** The counters need not be filled. */
  readonly filling?: boolean;
  /** `last` has the key of the batch's last owner. */
  onBatch(wrong: WrongValue[], last: RowData): Promise<void>;
}

const RANGE_KEY_KINDS = ['integer', 'bigint', 'uuid'];

/** It would hide a table of the same name, so it has our prefix. */
const BATCH = 'finder_cache_batch';

const inBatch = (key: readonly string[]) =>
  `(${commaList(key)}) in (select ${commaList(numberedNames('k', key))} from ${BATCH})`;

/** For a list, the planner may read the whole of a middling table in each batch. For a range it takes the index. */
function inRange(key: readonly string[]): string {
  const end = (order: string) =>
    numberedNames('k', key).map((name) => `(select ${name} from ${BATCH} order by place ${order} limit 1)`);
  return `(${commaList(key)}) >= (${commaList(end('asc'))}) and (${commaList(key)}) <= (${commaList(end('desc'))})`;
}

/** One pass over some or all of the owners. */
export class OwnerScan {
  readonly #site: SchemaCounters;
  readonly #em: EntityManager;
  readonly #counters: readonly ResolvedCounter[];
  readonly #options: OwnerScanOptions;
  readonly #gate: string;
  #done = 0;
  #byKey: boolean | undefined;

  constructor(
    site: SchemaCounters,
    em: EntityManager,
    counters: readonly ResolvedCounter[],
    options: OwnerScanOptions,
  ) {
    this.#site = site;
    this.#em = em;
    this.#counters = counters;
    this.#options = options;
    this.#gate = site.readyGate(counters, options);
  }

  get #size(): number {
    return this.#options.batchSize ?? 1000;
  }

  /** From past the key `start`, which is a list of literals. */
  async scanAll(start?: readonly string[]): Promise<void> {
    const { ownerKey: key, ownerTable: table } = this.#site;
    const past = (literals: readonly string[]) => `(${commaList(key)}) > (${commaList(literals)})`;
    let after = start ? past(start) : 'true';
    const [{ total }] = this.#options.onProgress
      ? await this.#run(toSentSql(`select count(*) as total from ${this.#gate}, ${table} where ${after}`))
      : [{ total: 0 }];
    // A foreign key's text may sort otherwise than its owner's.
    const within = this.#site.owners?.keyTypes.every(({ kind }) => RANGE_KEY_KINDS.includes(kind)) ? inRange : inBatch;
    while (true) {
      const last = await this.#batch(toSentSql(`${after} order by ${commaList(key)} limit ${this.#size}`), within);
      const isLast = Number(last?.place ?? 0) < this.#size;
      // Owners can come and go meanwhile.
      if (last || this.#done !== Number(total))
        await this.#report(isLast ? this.#done : Math.max(Number(total), this.#done));
      if (isLast) return;
      after = past(this.#site.keyLiteralsOf(last as RowData));
    }
  }

  /** `keys` are tuples, as SQL. */
  async scanKeys(keys: readonly SqlFragment[]): Promise<void> {
    for (let from = 0; from < keys.length; from += this.#size) {
      await this.#batch(this.#among(keys.slice(from, from + this.#size)), inBatch);
      this.#done = Math.min(keys.length, from + this.#size);
      await this.#report(keys.length);
    }
  }

  async sampleKeys(size: number, among: readonly SqlFragment[] | undefined): Promise<SqlFragment[]> {
    const site = this.#site;
    const from = toSentSql(`from ${this.#gate}, ${site.ownerTable}`);
    const test = among ? sql` where ${this.#among(among)}` : EMPTY_SQL;
    const rows = await this.#run(
      sql`select ${joinSql(site.selectKey(site.ownerKey))} ${from}${test} order by random() limit ${size}`,
    );
    return rows.map((row) => toSentSql(site.keyTupleOf(row)));
  }

  #among(keys: readonly SqlFragment[]): SqlFragment {
    return keys.length > 0 ? sql`${tupleSql(this.#site.ownerKey.map(toSentSql))} in (${joinSql(keys)})` : sql`false`;
  }

  #run(statement: SqlFragment): Promise<RowData[]> {
    return onPrimary(this.#em).run(statement);
  }

  /** The planner would rather read the whole of a lower table, in each batch. With no index, that is the best way. */
  async #canLookUp(): Promise<boolean> {
    const test = lowerLevelsIndexed(this.#site.plan);
    this.#byKey ??= !!test && (await this.#run(toSentSql(`select where ${test}`))).length > 0;
    return this.#byKey;
  }

  async #report(total: number): Promise<void> {
    await this.#options.onProgress?.({ done: this.#done, total });
  }

  /** Returns the row of its last owner. Of the others, only those with a wrong value are sent. */
  async #batch(choice: SqlFragment, within: typeof inBatch): Promise<RowData | undefined> {
    const site = this.#site;
    const slots = site.slotsOf(this.#counters);
    const key = numberedNames('b.k', site.ownerKey);
    const stored = this.#counters.map((one, i) => `${site.storedValueSql(one)} as s${slots[i]}`);
    const actual = actualValues(site.plan, slots, within, await this.#canLookUp());
    const differs = (slot: number) => `s${slot} is distinct from coalesce(v${slot}, 0)`;
    const cells = slots.map(
      (slot) => `s${slot}::text, coalesce(v${slot}, 0)::text as v${slot}, ${differs(slot)} as w${slot}`,
    );
    const owners = sql`${toSentSql(`select o.* from ${site.ownerTable} where`)} ${choice}`;
    const rows = await this.#run(
      joinSql(
        [
          toSentSql(
            `with ${BATCH} as materialized (select ${commaList(aliasNumbered(site.ownerKey, 'k'), stored)}, row_number() over (order by ${commaList(site.ownerKey)}) as place from ${this.#gate}, (`,
          ),
          owners,
          sql`) o) select ${joinSql(site.selectKey(key))},`,
          toSentSql(`place, ${commaList(cells)} from ${BATCH} b left join (${actual}) a on ${allEqual(key, numberedNames('a.u', key))}
            where place = (select count(*) from ${BATCH}) or ${slots.map(differs).join(' or ')} order by place`),
        ],
        ' ',
      ),
    );
    const wrong = rows.flatMap((row) =>
      this.#counters.flatMap((counter, i) =>
        row[`w${slots[i]}`] ? { row, counter, stored: row[`s${slots[i]}`], actual: row[`v${slots[i]}`] } : [],
      ),
    );
    const last = rows.at(-1);
    if (last) await this.#options.onBatch(wrong, last);
    this.#done += Number(last?.place ?? 0);
    return last;
  }
}
