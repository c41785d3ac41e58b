// From a statement's entries, level by level, to what they add to each owner. ARCHITECTURE.md has the reasoning.
import { AFRESH } from './apply.ts';
import { feed } from './changes.ts';
import { CLIMB, ENTRY, entry, fieldOf, keyIn, netted } from './entries.ts';
import { hasForeignKey, type Side } from './foreign-keys.ts';
import { LOCKS, lockId } from './locks.ts';
import { linksOf, rowsFrom } from './measure.ts';
import { digest } from './names.ts';
import type { Parts } from './parts.ts';
import { type Chain, type Level, type Owner, ROW, slotsOf } from './plan.ts';
import { aliased, columnsAt, equal, filled, lines, list, numbered, shared, tableOid, tableSql, use } from './text.ts';

/** Where entries go, and the columns that their keys are of. */
interface Stop {
  readonly to: string;
  readonly unique: Side;
}

/** For the work of every write, whose plan must suit any size. */
const ONCE = use('plan once');

/** If the first pass is not sure of its locks, it only finds the owners. They are locked, and the second is the real one. */
const CLIMBING = `(fc_start ${ENTRY}[]) returns ${ENTRY}[] ${use('planned once')}
declare fc_all ${ENTRY}[]; fc_below ${ENTRY}[]; fc_links ${ENTRY}[]; fc_keys ${ENTRY}[]; fc_ids int8[];
  fc_size int := cardinality(fc_start); fc_due text; fc_last boolean; fc_sure boolean; fc_lost boolean;
begin
  foreach fc_last in array array[false, true] loop
    fc_all := fc_start; fc_due := fc_all::text; fc_sure := true;
    ${use('joints')}
    exit when fc_sure or fc_last;
    ${AFRESH} ${use('locks')} ${ONCE}
  end loop;
  return ${netted('(select *, 1 fc_n from unnest(fc_all)) e')};
end`;

/** Where a middle level meets the one below it. All paths that go on to the owner in the same way share it. */
class Joint implements Stop {
  /** The address of the changes below it. Its links, and the items that they refer to, come there as `_link` and `_key`. */
  readonly to: string;
  /** The side on which the key is unique. */
  readonly unique: Side;
  readonly #many: Side;
  readonly #id: string;
  readonly #parts: Parts;
  readonly #level: Level;
  readonly #above: Stop;
  readonly #at: number;

  constructor(parts: Parts, { levels }: Chain, at: number, above: Stop) {
    const [level, below] = levels.slice(at);
    const sides: Side[] = [
      [level.table, level.down],
      [below.table, below.up],
    ];
    [this.unique, this.#many] = level.refers ? [sides[1], sides[0]] : [sides[0], sides[1]];
    const tables = [level.table, this.unique[0]].map((table) => parts.names.table(table));
    this.#id = digest(JSON.stringify([above.to, tables, this.unique[1], { ...level, table: null }]), 8);
    this.to = `${CLIMB} ${this.#id}`;
    this.#parts = parts;
    this.#level = level;
    this.#above = above;
    this.#at = at;
  }

  /** For `up`: a lock that is made later would hold up the other writers below its key. */
  fill(): string {
    const [table, columns] = this.unique;
    const key = columnsAt('t', columns);
    const typed = columns.map((column, i) => `${key[i]}::${this.#parts.typeOf(table, column).type}`);
    return `insert into ${LOCKS} (id) select ${lockId(typed, this.#id)} from ${tableSql(table)} t where ${filled(key)} on conflict do nothing;`;
  }

  add(chain: Chain, member: string): void {
    const [parts, id, { table, up, down, test, refers }] = [this.#parts, this.#id, this.#level];
    const above = columnsAt(ROW, up).map((column) => (test ? `case when ${test} then ${column} end` : column));
    // In an array of its own, a null does not drop the entry: its key still needs a lock.
    feed(
      parts,
      table,
      `links${id}`,
      entry(this.to, [...columnsAt(ROW, down), `json_build_array(${list(above)})`], `'_link'`, '1'),
    );
    if (refers) feed(parts, this.unique[0], `keys${id}`, entry(this.to, columnsAt(ROW, this.unique[1]), `'_key'`, '1'));
    const key = numbered('c.u', up);
    const sums = slotsOf(chain).map((slot) =>
      entry(this.#above.to, key, fieldOf(parts.plan, slot), `sum(c.n * r.v${slot})`),
    );
    const on = equal(numbered('r.u', down), numbered('c.d', down));
    const many = digest(JSON.stringify([parts.names.table(this.#many[0]), this.#many[1]]), 8);
    parts.set(`joints:${99 - this.#at}${id}`, this.#step());
    parts.add(
      `below ${id}`,
      `union all select unnest(array[${list(sums)}]::${ENTRY}[])
  from fc_net c join (${rowsFrom(chain, this.#at + 1)}) r on ${on} group by ${list(key)}`,
      member,
    );
    parts.set(`unused ${id}:${many}`, `and ${this.#lacks(this.#many)}`);
    if (!refers) parts.set(`vouched ${id}:${many}`, `and ${hasForeignKey(this.#many, this.unique, tableOid)}`);
  }

  get #key(): string[] {
    return keyIn(this.#parts, ...this.unique);
  }

  #lacks([table, columns]: Side): string {
    return `not exists (select from ${tableSql(table)} t where ${equal(columnsAt('t', columns), this.#key)})`;
  }

  /** The links that have come or gone, as `d0... u0... n`. */
  #netLinks(): string {
    const level = this.#level;
    const up = keyIn(this.#parts, ...this.#above.unique, { within: `->${level.down.length}` });
    const pair = (alias: string) => [...numbered(`${alias}d`, level.down), ...numbered(`${alias}u`, level.up)];
    const net = `select ${list(aliased(this.#key, 'd'), aliased(up, 'u'))}, sum(n) as n from unnest(fc_links) e
      where ${filled(up)} group by ${list(pair(''))}`;
    if (!level.repeats) return net;
    const copies = `select count(*)::numeric as n from (${linksOf(level, { distinct: false })}) e where ${equal(pair('e.'), pair('c.'))}`;
    return `select ${list(pair('c.'))}, sign(t.n) - sign(t.n - c.n) as n from (${net}) c, lateral (${copies}) t`;
  }

  /** What passes up is the present links times the change below, and the change of links times what was below before. */
  #step(): string {
    const [id, level, key] = [this.#id, this.#level, this.#key];
    const taken = [`not f ^@ '_'`, `f = '_link'`, `f = '${level.refers ? '_key' : '_link'}'`].map(
      (test) => `array_agg(e) filter (where t = '${this.to}' and ${test})`,
    );
    const passed = (amount: string) =>
      `select ${entry(this.#above.to, numbered('c.u', level.up), 'e.f', amount)}::${ENTRY}`;
    const isBelow = equal(numbered('c.d', level.down), key);
    const fresh = `select ${list(key)} from unnest(fc_keys) e group by ${list(key)} having sum(n) > 0`;
    return `if strpos(fc_due, '${this.to}') > 0 then fc_due := fc_due || '${this.#above.to}';
  select ${list(taken.slice(0, 2))},
    ${taken[2]}, array_agg(e) filter (where t <> '${this.to}'), bool_or(n < 0 and f ^@ '_')
    into fc_below, fc_links, fc_keys, fc_all, fc_lost from unnest(fc_all) e;
  fc_ids := array(select distinct ${lockId(key, id)} from unnest(fc_below || fc_links${level.refers ? ' || fc_keys' : ''}) e order by 1);
  fc_sure := case when coalesce(fc_links, fc_keys) is null then ${shared('pass')}(fc_ids, fc_last) else ${shared('claim')}(fc_ids, fc_last) end and fc_sure;
  if fc_below is not null then fc_all := fc_all || array(${passed('e.n')} from unnest(fc_below) e,
    lateral (select * from (${linksOf(level)}) c where ${isBelow} and ${filled(numbered('c.u', level.up))} offset 0) c); end if;
  if fc_keys is not null and fc_links is not null then if true ${use(`vouched ${id}`)} then
    fc_links := case when ${level.refers ? 'true' : 'fc_lost'} then (select array_agg(e) from unnest(fc_links) e where (${list(key)}) not in (${fresh})) end;
  end if; end if;
  if fc_links is not null then ${AFRESH}
    fc_all := fc_all || array(with fc_net as (${this.#netLinks()})
    ${passed('-c.n * e.n')} from fc_net c join unnest(fc_below) e on ${isBelow} ${use(`below ${id}`)});
    ${ONCE} end if;
  if fc_lost and (fc_sure or fc_last) then ${AFRESH}
    fc_ids := array(select ${lockId(key, id)} from unnest(fc_keys) e where ${this.#lacks(this.unique)} ${use(`unused ${id}`)});
    ${ONCE} delete from ${LOCKS} where id = any(fc_ids); end if;
end if;`;
  }
}

export function addChains(parts: Parts): void {
  const { plan, names } = parts;
  const { table, key } = plan.owner as Owner;
  const fills = new Set<string>();
  for (const [i, chain] of plan.chains.entries()) {
    let above: Stop = { to: names.owner, unique: [table, key] };
    for (const at of chain.levels.slice(1).keys()) {
      const joint: Joint = new Joint(parts, chain, at, above);
      joint.add(chain, `${i}`);
      fills.add(joint.fill());
      above = joint;
    }
    const last = chain.levels.at(-1) as Level;
    const amounts = chain.amounts.map(({ slot, value }) => {
      // The least integer has no negative.
      const amount = plan.slots[slot].sums ? `(${value})::numeric` : value;
      const tested = last.test ? `case when ${last.test} then ${amount} end` : amount;
      return entry(above.to, columnsAt(ROW, last.up), fieldOf(plan, slot), tested);
    });
    feed(parts, last.table, `${names.id}${i}`, list(amounts));
    for (const level of chain.levels) parts.set(`counted ${names.table(level.table)}`, 'false and');
  }
  if (fills.size === 0) return;
  parts.set('plan once', 'set local plan_cache_mode = force_generic_plan; set local enable_seqscan = off;');
  parts.function('climb', CLIMBING);
  parts.set('climb', `if fc_all[1].t ^@ '${CLIMB}' then fc_all := ${shared('climb')}(fc_all); end if;`);
  parts.step('2 joints', `begin ${lines([...fills])} end`);
}
