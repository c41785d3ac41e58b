// From a statement's entries, joint by joint, to what they add to each owner. ARCHITECTURE.md has the reasoning.

import { countedRowsFrom, levelLinks } from './actual-values.ts';
import { USE_CUSTOM_PLANS } from './apply.ts';
import { counterTagLiteral, DELTA_TYPE, deltaKey, deltaRow, netDeltas, PROPAGATE_PREFIX } from './deltas.ts';
import { hasForeignKey, type TableColumns } from './foreign-keys.ts';
import { LOCKS_TABLE, lockId } from './key-locks.ts';
import type { DefinitionNames } from './names.ts';
import type { DefinitionParts } from './parts.ts';
import { type ChainLevel, type CounterChain, type CounterPlan, chainSlots, type OwnerTable, ROW } from './plan.ts';
import {
  aliasNumbered,
  allEqual,
  allNotNull,
  columnsAt,
  commaList,
  expressionAt,
  hexDigest,
  numberedNames,
  sharedName,
  tableOid,
  tableOrView,
  usePart,
} from './text.ts';
import { emitDeltas } from './trigger-functions.ts';

/** Where entries go, and the columns that their keys are of: an owner, or where a middle level meets the next. */
interface DeltaTarget {
  readonly address: string;
  readonly unique: TableColumns;
}

/** For the work of every write, whose plan must suit any size. */
const USE_GENERIC_PLANS = usePart('plan once');

/** A first pass that is not sure of its locks only finds the owners. They are locked, and the second is the real one. */
const PROPAGATE_FUNCTION = `(fc_start ${DELTA_TYPE}[]) returns ${DELTA_TYPE}[] ${usePart('planned once')}
declare fc_all ${DELTA_TYPE}[]; fc_below ${DELTA_TYPE}[]; fc_links ${DELTA_TYPE}[]; fc_keys ${DELTA_TYPE}[]; fc_ids int8[];
  fc_size int := cardinality(fc_start); fc_due text; fc_last boolean; fc_sure boolean; fc_lost boolean;
begin
  foreach fc_last in array array[false, true] loop
    fc_all := fc_start; fc_due := fc_all::text; fc_sure := true; ${usePart('joints')}
    exit when fc_sure or fc_last; ${USE_CUSTOM_PLANS} ${usePart('locks')} ${USE_GENERIC_PLANS}
  end loop;
  return ${netDeltas('(select *, 1 fc_n from unnest(fc_all)) e')};
end`;

const ifLevelMatches = ({ test }: ChainLevel, value: string) =>
  test ? `case when ${expressionAt(ROW, test)} then ${value} end` : value;

const hasNoRow = ([table, columns]: TableColumns, key: readonly string[]) =>
  `not exists (select from ${tableOrView(table)} t where ${allEqual(columnsAt('t', columns), key)})`;

/** The links that have come or gone, as `d0... u0... n`. */
function netLinks(level: ChainLevel, down: readonly string[], up: readonly string[]): string {
  const pair = (alias: string) => [...numberedNames(`${alias}d`, down), ...numberedNames(`${alias}u`, up)];
  const net = `select ${commaList(aliasNumbered(down, 'd'), aliasNumbered(up, 'u'))}, sum(n) as n
      from unnest(fc_links) e where ${allNotNull(up)} group by ${commaList(pair(''))}`;
  if (!level.repeats) return net;
  const copies = `select count(*)::numeric as n from (${levelLinks(level, { distinct: false })}) e where ${allEqual(pair('e.'), pair('c.'))}`;
  return `select ${commaList(pair('c.'))}, sign(t.n) - sign(t.n - c.n) as n from (${net}) c, lateral (${copies}) t`;
}

/**
 * What passes up is the present links times the change below, and the change of links times what was below before.
 * That is nothing for a new key, if foreign keys vouch for it. A key that neither side has any more needs no lock.
 */
function joinStepSql(
  parts: DefinitionParts,
  level: ChainLevel,
  { address: to, unique }: DeltaTarget,
  above: DeltaTarget,
): string {
  const [key, up] = [deltaKey(parts, ...unique), numberedNames('c.u', level.up)];
  const taken = (test: string) => `array_agg(e) filter (where t = '${to}' and ${test})`;
  const passed = (amount: string) => `select ${deltaRow(above.address, up, 'e.f', amount)}::${DELTA_TYPE}`;
  const isBelow = allEqual(numberedNames('c.d', key), key);
  const links = netLinks(level, key, deltaKey(parts, ...above.unique, { within: `->${key.length}` }));
  return `if strpos(fc_due, '${to}') > 0 then fc_due := fc_due || '${above.address}';
  select ${taken(`not f ^@ '_'`)}, ${taken(`f = '_link'`)},
    ${taken(level.refers ? `f = '_key'` : `f = '_link'`)}, array_agg(e) filter (where t <> '${to}'), bool_or(n < 0 and f ^@ '_')
    into fc_below, fc_links, fc_keys, fc_all, fc_lost from unnest(fc_all) e;
  fc_ids := array(select distinct ${lockId(key, to)} from unnest(fc_below || fc_links${level.refers ? ' || fc_keys' : ''}) e order by 1);
  fc_sure := case when coalesce(fc_links, fc_keys) is null then ${sharedName('pass')}(fc_ids, fc_last) else ${sharedName('claim')}(fc_ids, fc_last) end and fc_sure;
  if fc_below is not null then fc_all := fc_all || array(${passed('e.n')} from unnest(fc_below) e,
    lateral (select * from (${levelLinks(level)}) c where ${isBelow} and ${allNotNull(up)} offset 0) c); end if;
  if fc_keys is not null and fc_links is not null then if true ${usePart(`vouched ${to}`)} then
    fc_links := case when ${level.refers ? 'true' : 'fc_lost'} then (select array_agg(e) from unnest(fc_links) e where (${commaList(key)})
      not in (select ${commaList(key)} from unnest(fc_keys) e group by ${commaList(key)} having sum(n) > 0)) end;
  end if; end if;
  if fc_links is not null then ${USE_CUSTOM_PLANS} fc_all := fc_all || array(with fc_net as (${links})
    ${passed('-c.n * e.n')} from fc_net c join unnest(fc_below) e on ${isBelow} ${usePart(`below ${to}`)}); ${USE_GENERIC_PLANS} end if;
  if fc_lost and (fc_sure or fc_last) then ${USE_CUSTOM_PLANS} fc_ids := array(select ${lockId(key, to)} from unnest(fc_keys) e
    where ${hasNoRow(unique, key)} ${usePart(`unused ${to}`)}); ${USE_GENERIC_PLANS} delete from ${LOCKS_TABLE} where id = any(fc_ids); end if;
end if;`;
}

interface JoinStep extends DeltaTarget {
  readonly many: TableColumns;
}

const hashOf = (...all: unknown[]) => hexDigest(JSON.stringify(all), 8);

/** From the owner down. All paths that go on to the owner in the same way share a joint. */
function joinStepsOf({ levels }: CounterChain, names: DefinitionNames): JoinStep[] {
  let to = names.ownerTag;
  return levels.slice(1).map((below, at) => {
    const level = levels[at];
    const [upper, lower]: TableColumns[] = [
      [level.table, level.down],
      [below.table, below.up],
    ];
    const [unique, many] = level.refers ? [lower, upper] : [upper, lower];
    to = `${PROPAGATE_PREFIX} ${hashOf(to, { ...level, table: names.tableTag(level.table) }, names.tableTag(unique[0]), unique[1])}`;
    return { address: to, unique, many };
  });
}

/** The keys that have locks, by their joint's address. A lock that is made later would hold up the other writers below it. */
export const lockedKeys = ({ chains }: CounterPlan, names: DefinitionNames) =>
  new Map(chains.flatMap((chain) => joinStepsOf(chain, names).map(({ address: to, unique }) => [to, unique])));

/** For `up`. */
export const backfillLocks = ({ plan, names }: DefinitionParts) =>
  [...lockedKeys(plan, names)].map(([to, [table, columns]]) => {
    const key = columnsAt(ROW, columns);
    return `insert into ${LOCKS_TABLE} (id) select ${lockId(key, to)} from ${tableOrView(table)} ${ROW} where ${allNotNull(key)} on conflict do nothing;`;
  });

/** Its links come as `_link`, and their items as `_key`. */
function addJoinStep(
  parts: DefinitionParts,
  chain: CounterChain,
  at: number,
  { address: to, unique, many }: JoinStep,
  above: DeltaTarget,
): void {
  const [{ plan, names }, level] = [parts, chain.levels[at]];
  // In an array of its own, a null does not drop the entry: its key still needs a lock.
  const link = columnsAt(ROW, level.up).map((one) => ifLevelMatches(level, one));
  const [up, held] = [numberedNames('c.u', level.up), columnsAt(ROW, unique[1])];
  const sums = chainSlots(chain).map((slot) =>
    deltaRow(above.address, up, counterTagLiteral(plan, slot), `sum(c.n * r.v${slot})`),
  );
  const [side, linked] = [hashOf(names.tableTag(many[0]), many[1]), columnsAt(ROW, level.down)];
  const counting = `union all select unnest(array[${commaList(sums)}]::${DELTA_TYPE}[]) from fc_net c
  join (${countedRowsFrom(chain, at + 1)}) r on ${allEqual(numberedNames('r.u', held), numberedNames('c.d', held))} group by ${commaList(up)}`;
  emitDeltas(
    parts,
    level.table,
    `links${to}`,
    deltaRow(to, [...linked, `json_build_array(${commaList(link)})`], `'_link'`, '1'),
  );
  if (level.refers) emitDeltas(parts, unique[0], `keys${to}`, deltaRow(to, held, `'_key'`, '1'));
  else parts.set(`vouched ${to}:${side}`, `and ${hasForeignKey(many, unique, tableOid)}`);
  parts.set(`joints:${99 - at}${to}`, joinStepSql(parts, level, { address: to, unique }, above));
  parts.add(`below ${to}`, counting, `${plan.chains.indexOf(chain)}`);
  parts.set(`unused ${to}:${side}`, `and ${hasNoRow(many, deltaKey(parts, ...unique))}`);
  parts.set('plan once', 'set local plan_cache_mode = force_generic_plan; set local enable_seqscan = off;');
  parts.sharedFunction('climb', PROPAGATE_FUNCTION);
  parts.set('climb', `if fc_all[1].t ^@ '${PROPAGATE_PREFIX}' then fc_all := ${sharedName('climb')}(fc_all); end if;`);
}

export function addChains(parts: DefinitionParts, { table, key }: OwnerTable): void {
  const { plan, names } = parts;
  for (const [i, chain] of plan.chains.entries()) {
    let stop: DeltaTarget = { address: names.ownerTag, unique: [table, key] };
    for (const [at, joint] of joinStepsOf(chain, names).entries()) {
      addJoinStep(parts, chain, at, joint, stop);
      stop = joint;
    }
    const last = chain.levels.at(-1) as ChainLevel;
    const amounts = chain.amounts.map(({ slot, value }) => {
      // The least integer has no negative.
      const amount = expressionAt(ROW, value) + (plan.slots[slot].sums ? '::numeric' : '');
      return deltaRow(
        stop.address,
        columnsAt(ROW, last.up),
        counterTagLiteral(plan, slot),
        ifLevelMatches(last, amount),
      );
    });
    emitDeltas(parts, last.table, `${names.id}${i}`, commaList(amounts));
    for (const level of chain.levels) parts.set(`counted ${names.tableTag(level.table)}`, '--');
  }
}
