// From a statement's entries, joint by joint, to what they add to each owner. ARCHITECTURE.md has the reasoning.
import { AFRESH } from './apply.ts';
import { feed } from './changes.ts';
import { CLIMB, ENTRY, entry, fieldOf, keyIn, netted } from './entries.ts';
import { hasForeignKey, type Side } from './foreign-keys.ts';
import { LOCKS, lockId } from './locks.ts';
import { linksOf, rowsFrom } from './measure.ts';
import type { Names } from './names.ts';
import type { Parts } from './parts.ts';
import { type Chain, type Level, type Owner, type Plan, ROW, slotsOf } from './plan.ts';
import {
  aliased,
  columnsAt,
  digest,
  equal,
  expressionAt,
  filled,
  list,
  numbered,
  shared,
  tableOid,
  tableSql,
  use,
} from './text.ts';

/** Where entries go, and the columns that their keys are of: an owner, or where a middle level meets the next. */
interface Stop {
  readonly to: string;
  readonly unique: Side;
}

/** For the work of every write, whose plan must suit any size. */
const ONCE = use('plan once');

/** A first pass that is not sure of its locks only finds the owners. They are locked, and the second is the real one. */
const CLIMBING = `(fc_start ${ENTRY}[]) returns ${ENTRY}[] ${use('planned once')}
declare fc_all ${ENTRY}[]; fc_below ${ENTRY}[]; fc_links ${ENTRY}[]; fc_keys ${ENTRY}[]; fc_ids int8[];
  fc_size int := cardinality(fc_start); fc_due text; fc_last boolean; fc_sure boolean; fc_lost boolean;
begin
  foreach fc_last in array array[false, true] loop
    fc_all := fc_start; fc_due := fc_all::text; fc_sure := true; ${use('joints')}
    exit when fc_sure or fc_last; ${AFRESH} ${use('locks')} ${ONCE}
  end loop;
  return ${netted('(select *, 1 fc_n from unnest(fc_all)) e')};
end`;

const ifOnTheWay = ({ test }: Level, value: string) =>
  test ? `case when ${expressionAt(ROW, test)} then ${value} end` : value;

const lacks = ([table, columns]: Side, key: readonly string[]) =>
  `not exists (select from ${tableSql(table)} t where ${equal(columnsAt('t', columns), key)})`;

/** The links that have come or gone, as `d0... u0... n`. */
function netLinks(level: Level, down: readonly string[], up: readonly string[]): string {
  const pair = (alias: string) => [...numbered(`${alias}d`, down), ...numbered(`${alias}u`, up)];
  const net = `select ${list(aliased(down, 'd'), aliased(up, 'u'))}, sum(n) as n
      from unnest(fc_links) e where ${filled(up)} group by ${list(pair(''))}`;
  if (!level.repeats) return net;
  const copies = `select count(*)::numeric as n from (${linksOf(level, { distinct: false })}) e where ${equal(pair('e.'), pair('c.'))}`;
  return `select ${list(pair('c.'))}, sign(t.n) - sign(t.n - c.n) as n from (${net}) c, lateral (${copies}) t`;
}

/**
 * What passes up is the present links times the change below, and the change of links times what was below before.
 * That is nothing for a new key, if foreign keys vouch for it. A key that neither side has any more needs no lock.
 */
function stepOf(parts: Parts, level: Level, { to, unique }: Stop, above: Stop): string {
  const [key, up] = [keyIn(parts, ...unique), numbered('c.u', level.up)];
  const taken = (test: string) => `array_agg(e) filter (where t = '${to}' and ${test})`;
  const passed = (amount: string) => `select ${entry(above.to, up, 'e.f', amount)}::${ENTRY}`;
  const isBelow = equal(numbered('c.d', key), key);
  const links = netLinks(level, key, keyIn(parts, ...above.unique, { within: `->${key.length}` }));
  return `if strpos(fc_due, '${to}') > 0 then fc_due := fc_due || '${above.to}';
  select ${taken(`not f ^@ '_'`)}, ${taken(`f = '_link'`)},
    ${taken(level.refers ? `f = '_key'` : `f = '_link'`)}, array_agg(e) filter (where t <> '${to}'), bool_or(n < 0 and f ^@ '_')
    into fc_below, fc_links, fc_keys, fc_all, fc_lost from unnest(fc_all) e;
  fc_ids := array(select distinct ${lockId(key, to)} from unnest(fc_below || fc_links${level.refers ? ' || fc_keys' : ''}) e order by 1);
  fc_sure := case when coalesce(fc_links, fc_keys) is null then ${shared('pass')}(fc_ids, fc_last) else ${shared('claim')}(fc_ids, fc_last) end and fc_sure;
  if fc_below is not null then fc_all := fc_all || array(${passed('e.n')} from unnest(fc_below) e,
    lateral (select * from (${linksOf(level)}) c where ${isBelow} and ${filled(up)} offset 0) c); end if;
  if fc_keys is not null and fc_links is not null then if true ${use(`vouched ${to}`)} then
    fc_links := case when ${level.refers ? 'true' : 'fc_lost'} then (select array_agg(e) from unnest(fc_links) e where (${list(key)})
      not in (select ${list(key)} from unnest(fc_keys) e group by ${list(key)} having sum(n) > 0)) end;
  end if; end if;
  if fc_links is not null then ${AFRESH} fc_all := fc_all || array(with fc_net as (${links})
    ${passed('-c.n * e.n')} from fc_net c join unnest(fc_below) e on ${isBelow} ${use(`below ${to}`)}); ${ONCE} end if;
  if fc_lost and (fc_sure or fc_last) then ${AFRESH} fc_ids := array(select ${lockId(key, to)} from unnest(fc_keys) e
    where ${lacks(unique, key)} ${use(`unused ${to}`)}); ${ONCE} delete from ${LOCKS} where id = any(fc_ids); end if;
end if;`;
}

interface Joint extends Stop {
  readonly many: Side;
}

const idOf = (...all: unknown[]) => digest(JSON.stringify(all), 8);

/** From the owner down. All paths that go on to the owner in the same way share a joint. */
function jointsOf({ levels }: Chain, names: Names): Joint[] {
  let to = names.owner;
  return levels.slice(1).map((below, at) => {
    const level = levels[at];
    const [upper, lower]: Side[] = [
      [level.table, level.down],
      [below.table, below.up],
    ];
    const [unique, many] = level.refers ? [lower, upper] : [upper, lower];
    to = `${CLIMB} ${idOf(to, { ...level, table: names.table(level.table) }, names.table(unique[0]), unique[1])}`;
    return { to, unique, many };
  });
}

/** The keys that have locks, by their joint's address. A lock that is made later would hold up the other writers below it. */
export const lockedKeys = ({ chains }: Plan, names: Names) =>
  new Map(chains.flatMap((chain) => jointsOf(chain, names).map(({ to, unique }) => [to, unique])));

/** For `up`. */
export const fillLocks = ({ plan, names }: Parts) =>
  [...lockedKeys(plan, names)].map(([to, [table, columns]]) => {
    const key = columnsAt(ROW, columns);
    return `insert into ${LOCKS} (id) select ${lockId(key, to)} from ${tableSql(table)} ${ROW} where ${filled(key)} on conflict do nothing;`;
  });

/** Its links come as `_link`, and their items as `_key`. */
function addJoint(parts: Parts, chain: Chain, at: number, { to, unique, many }: Joint, above: Stop): void {
  const [{ plan, names }, level] = [parts, chain.levels[at]];
  // In an array of its own, a null does not drop the entry: its key still needs a lock.
  const link = columnsAt(ROW, level.up).map((one) => ifOnTheWay(level, one));
  const [up, held] = [numbered('c.u', level.up), columnsAt(ROW, unique[1])];
  const sums = slotsOf(chain).map((slot) => entry(above.to, up, fieldOf(plan, slot), `sum(c.n * r.v${slot})`));
  const [side, linked] = [idOf(names.table(many[0]), many[1]), columnsAt(ROW, level.down)];
  const counting = `union all select unnest(array[${list(sums)}]::${ENTRY}[]) from fc_net c
  join (${rowsFrom(chain, at + 1)}) r on ${equal(numbered('r.u', held), numbered('c.d', held))} group by ${list(up)}`;
  feed(parts, level.table, `links${to}`, entry(to, [...linked, `json_build_array(${list(link)})`], `'_link'`, '1'));
  if (level.refers) feed(parts, unique[0], `keys${to}`, entry(to, held, `'_key'`, '1'));
  else parts.set(`vouched ${to}:${side}`, `and ${hasForeignKey(many, unique, tableOid)}`);
  parts.set(`joints:${99 - at}${to}`, stepOf(parts, level, { to, unique }, above));
  parts.add(`below ${to}`, counting, `${plan.chains.indexOf(chain)}`);
  parts.set(`unused ${to}:${side}`, `and ${lacks(many, keyIn(parts, ...unique))}`);
  parts.set('plan once', 'set local plan_cache_mode = force_generic_plan; set local enable_seqscan = off;');
  parts.function('climb', CLIMBING);
  parts.set('climb', `if fc_all[1].t ^@ '${CLIMB}' then fc_all := ${shared('climb')}(fc_all); end if;`);
}

export function addChains(parts: Parts, { table, key }: Owner): void {
  const { plan, names } = parts;
  for (const [i, chain] of plan.chains.entries()) {
    let stop: Stop = { to: names.owner, unique: [table, key] };
    for (const [at, joint] of jointsOf(chain, names).entries()) {
      addJoint(parts, chain, at, joint, stop);
      stop = joint;
    }
    const last = chain.levels.at(-1) as Level;
    const amounts = chain.amounts.map(({ slot, value }) => {
      // The least integer has no negative.
      const amount = expressionAt(ROW, value) + (plan.slots[slot].sums ? '::numeric' : '');
      return entry(stop.to, columnsAt(ROW, last.up), fieldOf(plan, slot), ifOnTheWay(last, amount));
    });
    feed(parts, last.table, `${names.id}${i}`, list(amounts));
    for (const level of chain.levels) parts.set(`counted ${names.table(level.table)}`, '--');
  }
}
