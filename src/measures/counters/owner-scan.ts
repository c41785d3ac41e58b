// Finds wrong values, a batch of owners at a time. One statement reads a value and its measure, so no write comes between.
import type { EntityManager } from '@mikro-orm/core';
import type { Data } from '../../base/sql.ts';
import { joined, NOTHING, type Sql, sql, tuple } from '../../base/sql-text.ts';
import type { Counter } from './counter.ts';
import type { Wrong } from './mend.ts';
import type { Site } from './site.ts';
import { lowerLevelsIndexed } from './sql/inspect.ts';
import { actualValues } from './sql/measure.ts';
import { aliased, equal, list, numbered, toSql } from './sql/text.ts';
import { onPrimary } from './transactions.ts';
import type { FillOptions } from './types.ts';

interface Options extends FillOptions {
  /** The counters need not be filled. */
  readonly filling?: boolean;
  /** `last` has the key of the batch's last owner. */
  onBatch(wrong: Wrong[], last: Data): Promise<void>;
}

const RANGED = ['integer', 'bigint', 'uuid'];

/** It would hide a table of the same name, so it has our prefix. */
const BATCH = 'finder_cache_batch';

const inBatch = (key: readonly string[]) => `(${list(key)}) in (select ${list(numbered('k', key))} from ${BATCH})`;

/** For a list, the planner may read the whole of a middling table in each batch. For a range it takes the index. */
function inRange(key: readonly string[]): string {
  const end = (order: string) =>
    numbered('k', key).map((name) => `(select ${name} from ${BATCH} order by place ${order} limit 1)`);
  return `(${list(key)}) >= (${list(end('asc'))}) and (${list(key)}) <= (${list(end('desc'))})`;
}

/** One pass over some or all of the owners. */
export class OwnerScan {
  readonly #site: Site;
  readonly #em: EntityManager;
  readonly #counters: readonly Counter[];
  readonly #options: Options;
  readonly #gate: string;
  #done = 0;
  #byKey: boolean | undefined;

  constructor(site: Site, em: EntityManager, counters: readonly Counter[], options: Options) {
    this.#site = site;
    this.#em = em;
    this.#counters = counters;
    this.#options = options;
    this.#gate = site.gate(counters, options);
  }

  get #size(): number {
    return this.#options.batchSize ?? 1000;
  }

  /** From past the key `start`, which is a list of literals. */
  async everyOwner(start?: readonly string[]): Promise<void> {
    const { key, table } = this.#site;
    const past = (literals: readonly string[]) => `(${list(key)}) > (${list(literals)})`;
    let after = start ? past(start) : 'true';
    const [{ total }] = this.#options.onProgress
      ? await this.#run(toSql(`select count(*) as total from ${this.#gate}, ${table} where ${after}`))
      : [{ total: 0 }];
    // A foreign key's text may sort otherwise than its owner's.
    const within = this.#site.owners?.quantities.every(({ kind }) => RANGED.includes(kind)) ? inRange : inBatch;
    while (true) {
      const last = await this.#batch(toSql(`${after} order by ${list(key)} limit ${this.#size}`), within);
      const isLast = Number(last?.place ?? 0) < this.#size;
      // Owners can come and go meanwhile.
      if (last || this.#done !== Number(total))
        await this.#report(isLast ? this.#done : Math.max(Number(total), this.#done));
      if (isLast) return;
      after = past(this.#site.literalsOf(last as Data));
    }
  }

  /** `keys` are tuples, as SQL. */
  async these(keys: readonly Sql[]): Promise<void> {
    for (let from = 0; from < keys.length; from += this.#size) {
      await this.#batch(this.#among(keys.slice(from, from + this.#size)), inBatch);
      this.#done = Math.min(keys.length, from + this.#size);
      await this.#report(keys.length);
    }
  }

  async sample(size: number, among: readonly Sql[] | undefined): Promise<Sql[]> {
    const site = this.#site;
    const from = toSql(`from ${this.#gate}, ${site.table}`);
    const test = among ? sql` where ${this.#among(among)}` : NOTHING;
    const rows = await this.#run(
      sql`select ${joined(site.selectKey(site.key))} ${from}${test} order by random() limit ${size}`,
    );
    return rows.map((row) => toSql(site.tupleOf(row)));
  }

  #among(keys: readonly Sql[]): Sql {
    return keys.length > 0 ? sql`${tuple(this.#site.key.map(toSql))} in (${joined(keys)})` : sql`false`;
  }

  #run(statement: Sql): Promise<Data[]> {
    return onPrimary(this.#em).run(statement);
  }

  /** The planner would rather read the whole of a lower table, in each batch. With no index, that is the best way. */
  async #canLookUp(): Promise<boolean> {
    const test = lowerLevelsIndexed(this.#site.plan);
    this.#byKey ??= !!test && (await this.#run(toSql(`select where ${test}`))).length > 0;
    return this.#byKey;
  }

  async #report(total: number): Promise<void> {
    await this.#options.onProgress?.({ done: this.#done, total });
  }

  /** Returns the row of its last owner. Of the others, only those with a wrong value are sent. */
  async #batch(choice: Sql, within: typeof inBatch): Promise<Data | undefined> {
    const site = this.#site;
    const slots = site.slotsOf(this.#counters);
    const key = numbered('b.k', site.key);
    const stored = this.#counters.map((one, i) => `${site.stored(one)} as s${slots[i]}`);
    const actual = actualValues(site.plan, slots, within, await this.#canLookUp());
    const differs = (slot: number) => `s${slot} is distinct from coalesce(v${slot}, 0)`;
    const cells = slots.map(
      (slot) => `s${slot}::text, coalesce(v${slot}, 0)::text as v${slot}, ${differs(slot)} as w${slot}`,
    );
    const owners = sql`${toSql(`select o.* from ${site.table} where`)} ${choice}`;
    const rows = await this.#run(
      joined(
        [
          toSql(
            `with ${BATCH} as materialized (select ${list(aliased(site.key, 'k'), stored)}, row_number() over (order by ${list(site.key)}) as place from ${this.#gate}, (`,
          ),
          owners,
          sql`) o) select ${joined(site.selectKey(key))},`,
          toSql(`place, ${list(cells)} from ${BATCH} b left join (${actual}) a on ${equal(key, numbered('a.u', key))}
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
