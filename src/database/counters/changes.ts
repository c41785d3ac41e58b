// What a write to one table has changed, and the trigger function that acts on it.
import type { TableName } from '../../base/sql.ts';
import { literal } from '../postgres/text.ts';
import { queueOf } from './climb.ts';
import { addToColumns, columnNames, OWNERS, storing } from './columns.ts';
import { keyTypes } from './ledger.ts';
import { amountsOf, anyChange, isNoNumber, refuseNaN, sums, valueNames } from './measure.ts';
import type { Names } from './names.ts';
import type { Chain, Level, Owner, Plan } from './plan.ts';
import { chainsThrough, columnSlots, holdsColumns, isSameTable, ledgerSlots, ROW, slotsOf, tablesOf } from './plan.ts';
import { DEPTH, notStoring, PENDING, packed, push, read, readDepth, write } from './queue.ts';
import { AS_INSTALLER, aliased, columnsAt, filled, lines, list, numbered, routine } from './text.ts';

/** Where the rows are that a write has added and removed, each with its sign. */
type Sides = readonly (readonly [source: string, sign: '' | '-'])[];

const ADDED: Sides = [['fc_new_rows', '']];
const REMOVED: Sides = [['fc_old_rows', '-']];
const ONE_ROW: Sides = [
  [`(select new.* where tg_op <> 'DELETE')`, ''],
  [`(select old.* where tg_op <> 'INSERT')`, '-'],
];

function changedAmounts(chain: Chain, sides: Sides): string {
  const slots = slotsOf(chain);
  const key = numbered('u', (chain.levels.at(-1) as Level).up);
  const side = ([source, sign]: Sides[number]) => {
    const totals = valueNames(slots).map((value) => `${sign}sum(${value}) as ${value}`);
    return `select ${list(key, totals)} from (${amountsOf(chain, source)}) r where ${filled(key)} group by ${list(key)}`;
  };
  if (sides.length === 1) return `${side(sides[0])} having ${anyChange(slots)}`;
  const both = sides.map(side).join(' union all ');
  return `select ${list(key, sums(slots))} from (${both}) c group by ${list(key)} having ${anyChange(slots)}`;
}

/** How many more rows there are with each set of values, as `n`. */
function netRows(values: readonly string[], names: readonly string[], sides: Sides, test = 'true'): string {
  const side = ([source, sign]: Sides[number]) =>
    `select ${list(values)}, ${sign}1 as n from ${source} ${ROW} where ${test}`;
  return `select ${list(names)}, sum(n) as n from (${sides.map(side).join(' union all ')}) c group by ${list(names)} having sum(n) <> 0`;
}

/** A row that fails the test has no `up`. It is queued all the same, so that its key gets a lock. */
function changedLinks({ up, down, test }: Level, sides: Sides): string {
  const above = columnsAt(ROW, up).map((column) => (test ? `case when ${test} then ${column} end` : column));
  const values = [...aliased(above, 'u'), ...aliased(columnsAt(ROW, down), 'd')];
  return netRows(values, [...numbered('u', up), ...numbered('d', down)], sides, filled(columnsAt(ROW, down)));
}

/** With their counters, so that owners who swap keys are seen. */
function changedOwners(plan: Plan, sides: Sides): string {
  const [{ key }, columns] = [plan.owner as Owner, columnNames(plan)];
  const values = [...aliased(columnsAt(ROW, key), 'u'), ...aliased(columnsAt(ROW, columns), 'c')];
  return netRows(values, [...numbered('u', key), ...numbered('c', columns)], sides);
}

function queueChanges(plan: Plan, names: Names, table: TableName, sides: Sides): string {
  const pushes = plan.chains.flatMap((chain, i) =>
    chain.levels.flatMap((level, at) => {
      if (!isSameTable(level.table, table)) return [];
      const changed = level.down.length > 0 ? changedLinks(level, sides) : changedAmounts(chain, sides);
      return push(names, queueOf(i, at), packed(changed));
    }),
  );
  if (!holdsColumns(plan, table)) return lines(pushes);
  const owners = push(names, OWNERS, packed(changedOwners(plan, sides)));
  return lines(pushes, `if ${notStoring(names, '(pg_trigger_depth() - 1)::text')} then ${owners} end if;`);
}

/** For a statement's only trigger, on a table whose rows name their owner. That needs no queue. */
function applyChanges(plan: Plan, names: Names, chain: Chain, sides: Sides): string {
  const slots = slotsOf(chain);
  const [columns, ledger] = [columnSlots(plan), ledgerSlots(plan)].map((all) =>
    all.filter((one) => slots.includes(one)),
  );
  const key = keyTypes(plan).map((type, i) => `c.u${i}::${type}`);
  const changes = `select ${list(aliased(key, 'u'), valueNames(slots))} from (${changedAmounts(chain, sides)}) c`;
  const fractions = slots.filter((slot) => plan.slots[slot].decimal);
  const entries = ledger.map(
    (slot) => `if fc_d.v${slot} <> 0 then
    insert into ${names.ledger} values (${list(numbered('fc_d.u', key), literal(plan.slots[slot].name))}, fc_d.v${slot});
  end if;`,
  );
  const adding = addToColumns(plan, names, columns);
  const loop = lines(
    `for fc_d in ${changes}${columns.length > 0 ? ` order by ${list(numbered('u', key))}` : ''} loop`,
    fractions.length > 0 && refuseNaN(valueNames(fractions, 'fc_d.').map(isNoNumber).join(' or ')),
    entries,
    columns.length > 0 &&
      (ledger.length > 0 ? `if ${valueNames(columns, 'fc_d.').join(' <> 0 or ')} <> 0 then ${adding} end if;` : adding),
    'end loop;',
  );
  return columns.length > 0 ? storing(names, loop) : loop;
}

const byOperation = (work: (sides: Sides) => string) => `if tg_op = 'INSERT' then
${work(ADDED)}
elsif tg_op = 'DELETE' then
${work(REMOVED)}
else
${work([...ADDED, ...REMOVED])}
end if;`;

/** It names `store` only if the table can change a column, as a cached owner is expired by what a trigger names. */
export function changeFunction(plan: Plan, names: Names, index: number): string {
  const table = tablesOf(plan)[index];
  const chains = chainsThrough(plan, table);
  const stores = holdsColumns(plan, table) || chains.flatMap(slotsOf).some((slot) => plan.slots[slot].column);
  const isDirect = chains.length === 1 && chains[0].levels.length === 1 && !holdsColumns(plan, table);
  const climb = `${names.of('climb')}()`;
  const dispatch = `if ${read(PENDING)} <> '' then fc_set := ${names.of('dispatch')}(); end if;`;
  const body = lines(
    isDirect && [
      `if tg_level = 'STATEMENT' and tg_nargs = 0 and ${read(DEPTH)} = '1' and ${read(PENDING)} = '' then`,
      byOperation((sides) => applyChanges(plan, names, chains[0], sides)),
      dispatch,
      write(DEPTH, `'0'`),
      'return null;',
      'end if;',
    ],
    `fc_first := ${read(PENDING)} = '';
if tg_level = 'ROW' then
${queueChanges(plan, names, table, ONE_ROW)}
elsif tg_nargs = 0 then
${byOperation((sides) => queueChanges(plan, names, table, sides))}
end if;
fc_depth := greatest(${readDepth} - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and ${read(PENDING)} <> '' then
  ${write(DEPTH, `'1'`)}
  if fc_first then
    ${write(PENDING, `''`)}
    fc_set := ${stores ? `${names.of('store')}(${climb}, '')` : climb};
  end if;
  ${dispatch}
end if;
${write(DEPTH, 'fc_depth::text')}
return null;`,
  );
  const declarations = 'fc_set text; fc_storing text; fc_depth int; fc_first boolean; fc_d record';
  return routine(`${names.of(`change${index}`)}()`, 'trigger', declarations, body, AS_INSTALLER);
}
