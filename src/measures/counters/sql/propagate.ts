// Takes deltas up a path of several levels. A join step is where a middle level meets the level below it, and a middle
// row is a "link" from a key there to a key above. The installed function `climb` moves deltas up one join step at a
// time, until they reach their owners. ARCHITECTURE.md has the reasoning.

import { hexDigest } from '../../../base/hex-digest.ts';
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
  numberedNames,
  sharedName,
  tableOid,
  tableOrView,
  usePart,
} from './text.ts';
import { emitDeltas } from './trigger-functions.ts';

/** A place that deltas can be addressed to: an owner, or a join step. */
interface DeltaTarget {
  readonly address: string;
  /** The table and columns in which each key at this address is unique. Deltas' keys have their types. */
  readonly unique: TableColumns;
}

/** Switches back to cached plans, for the statements that every write runs. Their plans must suit any size. */
const USE_GENERIC_PLANS = usePart('plan once');

/**
 * `climb`, which runs the join steps (the parts named `joints`), deepest first. If the first pass does not end with all
 * its key locks (`fc_sure`), it serves only to find the owners. Those are locked, and a second pass then takes the key
 * locks in full and gives the result.
 */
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

/**
 * A query for the links that the statement has added or removed, as `d0... u0... n`. Where a pair can repeat, only its
 * first copy adds a link, and only its last removes it.
 */
function netLinks(level: ChainLevel, down: readonly string[], up: readonly string[]): string {
  const pair = (alias: string) => [...numberedNames(`${alias}d`, down), ...numberedNames(`${alias}u`, up)];
  const net = `select ${commaList(aliasNumbered(down, 'd'), aliasNumbered(up, 'u'))}, sum(n) as n
      from unnest(fc_links) e where ${allNotNull(up)} group by ${commaList(pair(''))}`;
  if (!level.repeats) return net;
  const copies = `select count(*)::numeric as n from (${levelLinks(level, { distinct: false })}) e where ${allEqual(pair('e.'), pair('c.'))}`;
  return `select ${commaList(pair('c.'))}, sign(t.n) - sign(t.n - c.n) as n from (${net}) c, lateral (${copies}) t`;
}

/**
 * The piece of `climb` for one join step. It is skipped unless `fc_due` shows that deltas have reached it.
 * 1. It takes this step's deltas: changed amounts (`fc_below`), changed links, and keys that came or went.
 * 2. It locks their keys: shared if only amounts have changed, and otherwise exclusively.
 * 3. It passes the changed amounts up along the present links.
 * 4. It passes up each changed link times what was below it before, which is what is there now less the changed
 *    amounts. A new key is skipped if it can have had nothing below it, which may take a foreign key to prove.
 * 5. It deletes the lock rows of the keys that neither table has any more.
 */
function joinStepSql(
  parts: DefinitionParts,
  level: ChainLevel,
  { address, unique }: DeltaTarget,
  above: DeltaTarget,
): string {
  const [key, up] = [deltaKey(parts, ...unique), numberedNames('c.u', level.up)];
  const takeDeltas = (test: string) => `array_agg(e) filter (where t = '${address}' and ${test})`;
  const passUp = (amount: string) => `select ${deltaRow(above.address, up, 'e.f', amount)}::${DELTA_TYPE}`;
  const isBelow = allEqual(numberedNames('c.d', key), key);
  const links = netLinks(level, key, deltaKey(parts, ...above.unique, { within: `->${key.length}` }));
  return `if strpos(fc_due, '${address}') > 0 then fc_due := fc_due || '${above.address}';
  select ${takeDeltas(`not f ^@ '_'`)}, ${takeDeltas(`f = '_link'`)},
    ${takeDeltas(level.refers ? `f = '_key'` : `f = '_link'`)}, array_agg(e) filter (where t <> '${address}'), bool_or(n < 0 and f ^@ '_')
    into fc_below, fc_links, fc_keys, fc_all, fc_lost from unnest(fc_all) e;
  fc_ids := array(select distinct ${lockId(key, address)} from unnest(fc_below || fc_links${level.refers ? ' || fc_keys' : ''}) e order by 1);
  fc_sure := case when coalesce(fc_links, fc_keys) is null then ${sharedName('pass')}(fc_ids, fc_last) else ${sharedName('claim')}(fc_ids, fc_last) end and fc_sure;
  if fc_below is not null then fc_all := fc_all || array(${passUp('e.n')} from unnest(fc_below) e,
    lateral (select * from (${levelLinks(level)}) c where ${isBelow} and ${allNotNull(up)} offset 0) c); end if;
  if fc_keys is not null and fc_links is not null then if true ${usePart(`vouched ${address}`)} then
    fc_links := case when ${level.refers ? 'true' : 'fc_lost'} then (select array_agg(e) from unnest(fc_links) e where (${commaList(key)})
      not in (select ${commaList(key)} from unnest(fc_keys) e group by ${commaList(key)} having sum(n) > 0)) end;
  end if; end if;
  if fc_links is not null then ${USE_CUSTOM_PLANS} fc_all := fc_all || array(with fc_net as (${links})
    ${passUp('-c.n * e.n')} from fc_net c join unnest(fc_below) e on ${isBelow} ${usePart(`below ${address}`)}); ${USE_GENERIC_PLANS} end if;
  if fc_lost and (fc_sure or fc_last) then ${USE_CUSTOM_PLANS} fc_ids := array(select ${lockId(key, address)} from unnest(fc_keys) e
    where ${hasNoRow(unique, key)} ${usePart(`unused ${address}`)}); ${USE_GENERIC_PLANS} delete from ${LOCKS_TABLE} where id = any(fc_ids); end if;
end if;`;
}

interface JoinStep extends DeltaTarget {
  /** The other side of the join, in which a key can occur many times. */
  readonly many: TableColumns;
}

const hashOf = (...all: unknown[]) => hexDigest(JSON.stringify(all), 8);

/**
 * A chain's join steps, from the owner down. An address is a hash of the way from that step to the owner, so all chains
 * and definitions that have that way in common share the step.
 */
function joinStepsOf({ levels }: CounterChain, names: DefinitionNames): JoinStep[] {
  let address = names.ownerTag;
  return levels.slice(1).map((below, at) => {
    const level = levels[at];
    const [upper, lower]: TableColumns[] = [
      [level.table, level.down],
      [below.table, below.up],
    ];
    const [unique, many] = level.refers ? [lower, upper] : [upper, lower];
    address = `${PROPAGATE_PREFIX} ${hashOf(address, { ...level, table: names.tableTag(level.table) }, names.tableTag(unique[0]), unique[1])}`;
    return { address, unique, many };
  });
}

/**
 * The columns whose keys need a row in the lock table, by the address of their join step. `up` and `fill` insert those
 * rows ahead, because a writer that had to insert one would block the other writers below that key.
 */
export const lockedKeys = ({ chains }: CounterPlan, names: DefinitionNames) =>
  new Map(chains.flatMap((chain) => joinStepsOf(chain, names).map(({ address, unique }) => [address, unique])));

/** The statements of `up` that insert a lock row for each existing key. */
export const backfillLocks = ({ plan, names }: DefinitionParts) =>
  [...lockedKeys(plan, names)].map(([address, [table, columns]]) => {
    const key = columnsAt(ROW, columns);
    return `insert into ${LOCKS_TABLE} (id) select ${lockId(key, address)} from ${tableOrView(table)} ${ROW} where ${allNotNull(key)} on conflict do nothing;`;
  });

/**
 * Adds the parts of one join step. A changed middle row gives a delta with `_link` in place of a counter, whose key
 * holds the link's lower key and then its upper one. Where middle rows refer to the rows below, as a pivot's do, each
 * changed row below also gives a `_key` delta.
 */
function addJoinStep(
  parts: DefinitionParts,
  chain: CounterChain,
  at: number,
  { address, unique, many }: JoinStep,
  above: DeltaTarget,
): void {
  const [{ plan, names }, level] = [parts, chain.levels[at]];
  // The upper key is a nested array, so that netting keeps the delta when that key is null: the lower key still needs a
  // lock.
  const link = columnsAt(ROW, level.up).map((one) => ifLevelMatches(level, one));
  const [up, held] = [numberedNames('c.u', level.up), columnsAt(ROW, unique[1])];
  const sums = chainSlots(chain).map((slot) =>
    deltaRow(above.address, up, counterTagLiteral(plan, slot), `sum(c.n * r.v${slot})`),
  );
  const [side, linked] = [hashOf(names.tableTag(many[0]), many[1]), columnsAt(ROW, level.down)];
  const countBelow = `union all select unnest(array[${commaList(sums)}]::${DELTA_TYPE}[]) from fc_net c
  join (${countedRowsFrom(chain, at + 1)}) r on ${allEqual(numberedNames('r.u', held), numberedNames('c.d', held))} group by ${commaList(up)}`;
  emitDeltas(
    parts,
    level.table,
    `links${address}`,
    deltaRow(address, [...linked, `json_build_array(${commaList(link)})`], `'_link'`, '1'),
  );
  if (level.refers) emitDeltas(parts, unique[0], `keys${address}`, deltaRow(address, held, `'_key'`, '1'));
  else parts.set(`vouched ${address}:${side}`, `and ${hasForeignKey(many, unique, tableOid)}`);
  parts.set(`joints:${99 - at}${address}`, joinStepSql(parts, level, { address, unique }, above));
  parts.add(`below ${address}`, countBelow, `${plan.chains.indexOf(chain)}`);
  parts.set(`unused ${address}:${side}`, `and ${hasNoRow(many, deltaKey(parts, ...unique))}`);
  parts.set('plan once', 'set local plan_cache_mode = force_generic_plan; set local enable_seqscan = off;');
  parts.sharedFunction('climb', PROPAGATE_FUNCTION);
  parts.set('climb', `if fc_all[1].t ^@ '${PROPAGATE_PREFIX}' then fc_all := ${sharedName('climb')}(fc_all); end if;`);
}

/** Adds each chain's join steps, and has the rows of its last level emit their amounts. */
export function addChains(parts: DefinitionParts, { table, key }: OwnerTable): void {
  const { plan, names } = parts;
  for (const [i, chain] of plan.chains.entries()) {
    let target: DeltaTarget = { address: names.ownerTag, unique: [table, key] };
    for (const [at, joinStep] of joinStepsOf(chain, names).entries()) {
      addJoinStep(parts, chain, at, joinStep, target);
      target = joinStep;
    }
    const last = chain.levels.at(-1) as ChainLevel;
    const amounts = chain.amounts.map(({ slot, value }) => {
      // A sum's amount is cast, because negating the smallest integer would overflow.
      const amount = expressionAt(ROW, value) + (plan.slots[slot].sums ? '::numeric' : '');
      return deltaRow(
        target.address,
        columnsAt(ROW, last.up),
        counterTagLiteral(plan, slot),
        ifLevelMatches(last, amount),
      );
    });
    emitDeltas(parts, last.table, `${names.id}${i}`, commaList(amounts));
    for (const level of chain.levels) parts.set(`counted ${names.tableTag(level.table)}`, '--');
  }
}
