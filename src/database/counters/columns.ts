// Counters in the owner's own columns.
import { unique } from '../../base/lists.ts';
import { identifier } from '../postgres/text.ts';
import { OWN_PATH, STORING, STORING_HERE, UNDONE } from './apply.ts';
import { feed } from './changes.ts';
import { ENTRY, entry, fieldOf, keyIn, RECOUNT } from './entries.ts';
import { hasForeignKey } from './foreign-keys.ts';
import { lockId, needsLocks } from './locks.ts';
import { type Among, actualValues, refuseNaN, valueNames } from './measure.ts';
import type { Parts } from './parts.ts';
import { type Chain, chainsThrough, columnSlots, type Owner, type Plan, ROW, slotsOf, tablesOf } from './plan.ts';
import {
  aliased,
  columnsAt,
  equal,
  lines,
  list,
  numbered,
  setting,
  shared,
  tableOid,
  tableSql,
  use,
  useList,
} from './text.ts';

const columnNames = (plan: Plan, slots: readonly number[] = columnSlots(plan)) =>
  slots.map((slot) => plan.slots[slot].column as string);

/**
 * `gap` has the owners that are wrong, as `k0... s0... v0...`, and `mended` the keys of those that took their values.
 * They must have been locked by an earlier statement, so that this one's snapshot has all that they count.
 */
export function mendColumns(plan: Plan, slots: readonly number[], among?: Among): string {
  const { table, key } = plan.owner as Owner;
  const [own, names] = [columnsAt('o', key), columnNames(plan, slots)];
  const [stored, actual] = [columnsAt('o', names), valueNames(slots, 'a.').map((value) => `coalesce(${value}, 0)`)];
  const values = slots.flatMap((slot, i) => [`${stored[i]} as s${slot}`, `${actual[i]} as v${slot}`]);
  const narrowing = among ? ` and ${among(own)}` : '';
  const wanted = list(valueNames(slots, 'gap.'));
  return `with gap as materialized (select ${list(aliased(own, 'k'), values)} from ${tableSql(table)} o left join (${actualValues(plan, slots, among)}) a
    on ${equal(own, numbered('a.u', key))} where row(${list(stored)}) is distinct from row(${list(actual)})${narrowing}),
  updated as (update ${tableSql(table)} o set (${list(names.map(identifier))}) = row(${wanted}) from gap where ${equal(own, numbered('gap.k', key))}${narrowing}
    returning gap.*, row(${list(stored)}) = row(${wanted}) as taken), mended as (select * from updated where taken)`;
}

/** An owner's counters in columns, as one definition adds to them. */
export class Columns {
  readonly #parts: Parts;
  readonly #plan: Plan;
  readonly #owner: Owner;
  /** The owner's tag, which is also the address of its entries. */
  readonly #tag: string;
  readonly #table: string;
  readonly #key: readonly string[];
  readonly #fields: readonly string[];

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#plan = parts.plan;
    this.#owner = parts.plan.owner as Owner;
    this.#tag = parts.names.owner;
    this.#table = tableSql(this.#owner.table);
    this.#key = columnsAt('o', this.#owner.key);
    this.#fields = columnSlots(parts.plan).map((slot) => fieldOf(parts.plan, slot));
  }

  add(): void {
    const [parts, tag, columns] = [this.#parts, this.#tag, columnNames(this.#plan).map(identifier)];
    const added = (column: string, i: number) =>
      `coalesce(o.${column}, 0) operator(pg_catalog.+) coalesce(fc_sums[${this.#fields[i]}]::numeric, 0)`;
    parts.add(`fields ${tag}`, list(this.#fields));
    parts.add(`columns ${tag}`, list(columns));
    parts.add(`values ${tag}`, list(columns.map(added)));
    parts.function(
      `guard_${tag}`,
      `() returns trigger\nbegin if ${use('storing')} is not true then ${use(`kept ${tag}`)} end if; return new; end`,
    );
    parts.add(`kept ${tag}`, columns.map((column) => `new.${column} := coalesce(old.${column}, 0);`).join(' '));
    parts.set(`key ${tag}`, list(keyIn(parts, this.#owner.table, this.#owner.key)));
    this.#addStore();
    this.#addMarks();
    this.#addRecount();
  }

  /** For `up`: one statement, as writers wait meanwhile. */
  fill(): string {
    const slots = columnSlots(this.#plan);
    const decimals = valueNames(slots.filter((slot) => this.#plan.slots[slot].decimal));
    const key = `json_build_array(${list(numbered('k', this.#key))})::text`;
    const test = decimals.map((value) => `${value} - ${value} <> 0`).join(' or ');
    return lines(
      `perform set_config(${STORING}, ${STORING_HERE}, true);`,
      mendColumns(this.#plan, slots),
      `select (select ${key} from gap except select ${key} from mended limit 1), ${test ? `(select bool_or(${test}) from gap)` : 'false'} into fc_key, fc_set;`,
      `if fc_key <> '' then raise triggered_data_change_violation using message = format(${UNDONE}, '${this.#tag}', fc_key); end if;`,
      `perform set_config(${STORING}, 'done', true); ${test && refuseNaN('fc_set::boolean')}`,
    );
  }

  #mark(key: readonly string[], amount = '1'): string {
    return entry(`${RECOUNT} ${this.#tag}`, key, this.#fields[0], amount);
  }

  #feeds(chain: Chain): boolean {
    return slotsOf(chain).some((slot) => this.#plan.slots[slot].column);
  }

  /**
   * The update is the one statement that runs under the caller's search path, for the sake of the owner's own triggers.
   * So it names the schema of all that it uses. An owner that is not there, or has not taken its values, is marked.
   */
  #addStore(): void {
    const [parts, tag, table] = [this.#parts, this.#tag, this.#table];
    const isOwn = this.#owner.key.map((column, i) => {
      const { type, equals } = parts.typeOf(this.#owner.table, column);
      return `${this.#key[i]} ${equals} pg_catalog.json_array_element_text(fc_d.k::pg_catalog.json, ${i})::${type}`;
    });
    const [fields, columns, values] = ['fields', 'columns', 'values'].map((name) => useList(`${name} ${tag}`));
    const where = use(`is ${tag}`);
    parts.set(`is ${tag}`, isOwn.join(' and '));
    parts.set(
      `stores:${tag}`,
      `if fc_d.t = '${tag}' and jsonb_exists_any(fc_sums, array[${fields}]) then
  select array[${values}] into fc_wanted from ${table} o where ${where} for no key update;
  fc_was := current_setting(${STORING}, true);
  fc_set := set_config(${STORING}, ${STORING_HERE}, true) || set_config('search_path', fc_path, true);
  update ${table} o set (${columns}) = row(${values}) where ${where}
    returning pg_catalog.array_eq(array[${columns}]::numeric[], fc_wanted) into fc_stored;
  fc_path := pg_catalog.current_setting('search_path'); fc_set := ${OWN_PATH};
  ${setting(STORING, `coalesce(nullif(fc_was, ''), 'done')`)}
  if fc_stored is not true then
    fc_missed := fc_missed || array(select ('${RECOUNT} ${tag}', fc_d.k, f, 1)::${ENTRY} from jsonb_object_keys(fc_sums) f);
  end if; end if;`,
    );
  }

  /**
   * Owners that come, go, swap keys or have had a counter set by another trigger are marked, and all after a TRUNCATE.
   * A new one at 0 is not, where foreign keys say that no row was there before it.
   */
  #addMarks(): void {
    const [parts, plan, { table, key }] = [this.#parts, this.#plan, this.#owner];
    const { id } = parts.names;
    const counters = columnsAt(ROW, columnNames(plan));
    const tests = plan.chains
      .filter((chain) => this.#feeds(chain))
      .map(({ levels: [first] }) => hasForeignKey([first.table, first.up], [table, key], tableOid));
    const isNew = `tg_op = 'INSERT' and ${counters.join(' = 0 and ')} = 0 and ${use(`vouched ${id}`)}`;
    const marked = [...columnsAt(ROW, key), `concat_ws(' ', ${list(counters)})`];
    parts.set(`vouched ${id}`, unique(tests).join(' and '));
    feed(parts, table, id, this.#mark(marked, `\n  ((${use('storing')} or ${isNew}) is not true)::int`));
    const all = `array(select ${this.#mark(this.#key)}::${ENTRY} from ${this.#table} o)`;
    parts.set(`reach ${id}`, `fc_all := fc_all || ${all};`);
    parts.set(`naming ${this.#tag}`, `update ${this.#table} set ${identifier(columnNames(plan)[0])} = 0;`);
    for (const [i, one] of tablesOf(plan).entries()) {
      const reaches = i === 0 || chainsThrough(plan, one).some((chain) => this.#feeds(chain));
      if (!reaches) continue;
      parts.add(`truncated ${parts.names.table(one)}`, use(`reach ${id}`));
      parts.set(`owners ${parts.names.table(one)}:${this.#tag}`, use(`naming ${this.#tag}`));
    }
  }

  /**
   * With no foreign key, a new owner and a writer of its rows cannot see each other, so they take turns.
   * Where the mapping promised one, there is no table of locks, and an old snapshot must have missed no commit.
   */
  #takeTurns(): string {
    const ids = (mask: number) =>
      `select distinct ${lockId([use(`key ${this.#tag}`)], this.#tag)} & ${mask} from unnest(fc_marked) e order by 1`;
    if (needsLocks(this.#plan)) return `perform ${shared('claim')}(array(${ids(2 ** 20 - 1)}), false);`;
    return `perform pg_advisory_xact_lock(${tableOid(this.#owner.table)}::oid::int, id::int)\n    from (${ids(255)}) l(id); ${use('current')}`;
  }

  /** Replaces the amounts of the marked owners with the difference between what they have and what they should. */
  #addRecount(): void {
    const [parts, plan, tag, own] = [this.#parts, this.#plan, this.#tag, this.#key];
    const [slots, key, lock] = [columnSlots(plan), use(`key ${tag}`), use(`lock ${tag}`)];
    const among: Among = (columns) => `(${list(columns)}) in ${use(`marked ${tag}`)}`;
    const stored = columnsAt('o', columnNames(plan));
    const gaps = slots.map((slot, i) =>
      entry(tag, own, this.#fields[i], `coalesce(a.v${slot}, 0) - coalesce(${stored[i]}, 0)`),
    );
    parts.set(`marked ${tag}`, `(select ${key} from unnest(fc_marked) e)`);
    parts.set(`locks:${tag}`, lock);
    parts.set(
      `lock ${tag}`,
      `perform from ${this.#table} o where (${list(own)}) in (select ${key} from unnest(fc_all) e
  where t in ('${tag}', '${RECOUNT} ${tag}') and f in (${useList(`fields ${tag}`)})) order by jsonb_build_array(${list(own)}) for no key update;`,
    );
    parts.add(
      'recounts',
      `fc_marked := array(select e from unnest(fc_all) e where t = '${RECOUNT} ${tag}' and f in (${list(this.#fields)}));
  if cardinality(fc_marked) > 0 then if not (${use(`vouched ${parts.names.id}`)}) then
    ${this.#takeTurns()} ${lock} end if;
  fc_all := fc_all || array(select (t, k, f, -n)::${ENTRY} from unnest(fc_all) e
    where t = '${tag}' and f in (${list(this.#fields)}) and ${among([key])}
    union all select unnest(array[${list(gaps)}]::${ENTRY}[])
    from ${this.#table} o left join (${actualValues(plan, slots, among)}) a
    on ${equal(own, numbered('a.u', own))} where ${among(own)}); end if;`,
    );
  }
}
