// `verify` and `repair`. One statement reads a stored value and its measure, so no write can come between them.
import type { EntityManager } from '@mikro-orm/core';
import type { Data } from '../base/sql.ts';
import { joined, NOTHING, type Sql, sql, tuple } from '../base/sql-text.ts';
import { lowerLevelsIndexed } from '../database/counters/inspect.ts';
import { actualValues } from '../database/counters/measure.ts';
import { aliased, equal, list, numbered, toSql } from '../database/counters/text.ts';
import { distinctKeys, type OwnerKey, type Owners } from '../measures/owners.ts';
import { checkOptions, isObject, type Rule, rules } from '../options/rules.ts';
import type { Counter } from './counter.ts';
import { mend, mendOwnerless } from './mend.ts';
import { numberOf, type Site } from './site.ts';
import { storedBases } from './stored.ts';
import type { Tally } from './tally.ts';
import { onPrimary, run } from './transactions.ts';
import type { AuditOptions, Drift } from './types.ts';

type Options = AuditOptions<unknown, string>;
type AnyDrift = Drift<unknown, Data>;

const RULES: Record<string, Rule> = {
  owners: ['an array of owners or of their keys', (v) => isObject(v) && Symbol.iterator in v],
  names: ["an array of counters' names", rules.names[1]],
  sample: rules.count,
  batchSize: rules.count,
  onProgress: rules.fn,
};

const RANGED = ['integer', 'bigint', 'uuid'];

const inBatch = (key: readonly string[]) => `(${list(key)}) in (select ${list(numbered('k', key))} from b)`;

/** For a list, the planner may read the whole of a middling table in each batch. For a range it takes the index. */
function inRange(key: readonly string[]): string {
  const end = (order: string) =>
    numbered('k', key).map((name) => `(select ${name} from b order by place ${order} limit 1)`);
  return `(${list(key)}) >= (${list(end('asc'))}) and (${list(key)}) <= (${list(end('desc'))})`;
}

/** One pass over some or all of the owners. */
class Audit {
  readonly drifts: AnyDrift[] = [];
  readonly #site: Site;
  readonly #em: EntityManager;
  readonly #counters: readonly Counter[];
  readonly #options: Options;
  readonly #mends: boolean;
  #done = 0;
  #byKey: boolean | undefined;

  constructor(site: Site, em: EntityManager, counters: readonly Counter[], options: Options, mends: boolean) {
    this.#site = site;
    this.#em = em;
    this.#counters = counters;
    this.#options = options;
    this.#mends = mends;
  }

  get #size(): number {
    return this.#options.batchSize ?? 1000;
  }

  async everyOwner(): Promise<void> {
    const { key, table, gate } = this.#site;
    const [{ total }] = this.#options.onProgress
      ? await this.#run(toSql(`select count(*) as total from ${gate}, ${table}`))
      : [{ total: 0 }];
    // A foreign key's text may sort otherwise than its owner's.
    const within = this.#site.owners?.quantities.every(({ kind }) => RANGED.includes(kind)) ? inRange : inBatch;
    let after = 'true';
    while (true) {
      const last = await this.#batch(toSql(`${after} order by ${list(key)} limit ${this.#size}`), within);
      const isLast = Number(last?.place ?? 0) < this.#size;
      // Owners can come and go meanwhile.
      if (last || this.#done !== Number(total))
        await this.#report(isLast ? this.#done : Math.max(Number(total), this.#done));
      if (isLast) return;
      after = `(${list(key)}) > (${list(this.#site.literalsOf(last as Data))})`;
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
    const from = toSql(`from ${site.gate}, ${site.table}`);
    const test = among ? sql` where ${this.#among(among)}` : NOTHING;
    const rows = await this.#run(
      sql`select ${joined(site.selectKey(site.key))} ${from}${test} order by random() limit ${size}`,
    );
    return rows.map((row) => toSql(`(${list(site.literalsOf(row))})`));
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
    await this.#options.onProgress?.({ done: this.#done, total, wrong: this.drifts.length });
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
            `with b as materialized (select ${list(aliased(site.key, 'k'), stored)}, row_number() over (order by ${list(site.key)}) as place from ${site.gate}, (`,
          ),
          owners,
          sql`) o) select ${joined(site.selectKey(key))},`,
          toSql(`place, ${list(cells)} from b left join (${actual}) a on ${equal(key, numbered('a.u', key))}
            where place = (select count(*) from b) or ${slots.map(differs).join(' or ')} order by place`),
        ],
        ' ',
      ),
    );
    const wrong = rows.flatMap((row) =>
      this.#counters.flatMap((counter, i) =>
        row[`w${slots[i]}`] ? { row, counter, stored: row[`s${slots[i]}`], actual: row[`v${slots[i]}`] } : [],
      ),
    );
    for (const { row, counter, stored, actual } of this.#mends ? await mend(site, this.#em, wrong) : wrong) {
      const values = { stored: numberOf(counter, stored), actual: numberOf(counter, actual) };
      this.drifts.push({ owner: site.ownerOf(row), name: counter.name, ...values });
    }
    this.#done += Number(rows.at(-1)?.place ?? 0);
    return rows.at(-1);
  }
}

const tuplesOf = (owners: Owners, keys: readonly OwnerKey[]) =>
  distinctKeys(keys).flatMap(({ values }) => (values ? sql`(${joined(owners.literals(values))})` : []));

export async function audit(tally: Tally, em: EntityManager, given: unknown, { mends }: { mends: boolean }) {
  const { owners } = tally;
  const options = checkOptions(
    mends ? 'repair()' : 'verify()',
    (given ?? {}) as Options,
    RULES,
    owners?.meta.className,
  );
  const bases = storedBases(tally.named(options.names));
  const counters = tally.counters.filter((one) => one.terms.length > 0 && bases.includes(one));
  const chosen = options.owners && [...options.owners];
  const site = await tally.siteIn(em, em.schema ?? owners?.schemaOf(chosen?.[0]));
  if (!owners || counters.length === 0) {
    await run(em, `select from ${site.gate}`);
    return [];
  }
  const pass = new Audit(site, em, counters, options, mends);
  const keys =
    chosen &&
    tuplesOf(
      owners,
      chosen.map((owner) => owners.keyOf(owner)),
    );
  const listed = options.sample ? await pass.sample(options.sample, keys) : keys;
  await (listed ? pass.these(listed) : pass.everyOwner());
  if (mends && !listed) await mendOwnerless(site, em, counters);
  return pass.drifts;
}
