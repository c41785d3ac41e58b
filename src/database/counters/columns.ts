// Counters in the owner's own columns.
import { identifier, qualified } from '../postgres/text.ts';
import { numerics } from './climb.ts';
import { keyTypes } from './ledger.ts';
import { lockId } from './locks.ts';
import { actualValues, anyChange, countedRows, sums, valueNames } from './measure.ts';
import type { Names } from './names.ts';
import { columnSlots, type Owner, type Plan } from './plan.ts';
import { isPending, packed, push, read, STORING_HERE, storingFlag, take, unpacked, write } from './queue.ts';
import { aliased, columnsAt, equal, lines, list, numbered, routine, typed } from './text.ts';

/** The keys of owners that have come (`n` is 1) or gone (-1), or were not there for a change (0). */
export const OWNERS = 'owners';

export const columnNames = (plan: Plan, slots: readonly number[] = columnSlots(plan)) =>
  slots.map((slot) => plan.slots[slot].column as string);

const assigning = (plan: Plan, slots: readonly number[], value: (slot: number, column: string) => string) =>
  list(columnNames(plan, slots).map((name, i) => `${identifier(name)} = ${value(slots[i], identifier(name))}`));

/** Lets these statements past the guard. The function must declare `fc_storing`. */
export const storing = (names: Names, statements: string) =>
  lines(
    `fc_storing := ${read(storingFlag(names))};`,
    write(storingFlag(names), STORING_HERE),
    statements,
    write(storingFlag(names), 'fc_storing'),
  );

/** The owners, as `o`, beside their measures, as `a`, where the two differ. */
export function wrongColumns(plan: Plan, slots: readonly number[], among?: (key: readonly string[]) => string): string {
  const { table, key } = plan.owner as Owner;
  const own = columnsAt('o', key);
  const differs = columnsAt('o', columnNames(plan, slots)).map(
    (column, i) => `${column} is distinct from coalesce(a.v${slots[i]}, 0)`,
  );
  return `${qualified(table)} o left join (${actualValues(plan, slots, among)}) a on ${equal(own, numbered('a.u', key))}
  where (${differs.join(' or ')})${among ? ` and ${among(own)}` : ''}`;
}

/** The owners must have been locked by an earlier statement, so that this one's snapshot has all that they count. */
export function mendColumns(plan: Plan, slots: readonly number[], among?: (key: readonly string[]) => string): string {
  const { table, key } = plan.owner as Owner;
  const values = columnsAt('o', columnNames(plan, slots)).flatMap((column, i) => [
    `${column} as s${slots[i]}`,
    `coalesce(a.v${slots[i]}, 0) as v${slots[i]}`,
  ]);
  const own = columnsAt('t', key);
  return `with gap as materialized (select ${list(aliased(columnsAt('o', key), 'k'), values)} from ${wrongColumns(plan, slots, among)}),
changed as (
  update ${qualified(table)} t set ${assigning(plan, slots, (slot) => `gap.v${slot}`)}
  from gap where ${equal(own, numbered('gap.k', key))}${among ? ` and ${among(own)}` : ''}
)`;
}

export function fillOwnerLocks(plan: Plan, names: Names): string {
  const { table, key } = plan.owner as Owner;
  const types = keyTypes(plan);
  const id = (columns: readonly string[]) =>
    lockId(
      columns.map((column, i) => `${column}::${types[i]}`),
      0,
    );
  return `insert into ${names.of('locks')} (id) select ${id(columnsAt('o', key))} from ${qualified(table)} o
union select ${id(numbered('c.u', key))} from (${countedRows(plan, columnSlots(plan))}) c on conflict do nothing;`;
}

/** Rows can be there before their owner, and outlast it. Whoever holds a key's lock counts them afresh. */
function recountOwners(plan: Plan, names: Names): string {
  const { table, key } = plan.owner as Owner;
  const slots = columnSlots(plan);
  const [u, own] = [numbered('u', key), numbered('fc_d.u', key)];
  const keys = unpacked('fc_rows', 'c', list(typed('u', keyTypes(plan)), 'n int'));
  const isOwn = equal(columnsAt('o', key), own);
  const actual = valueNames(slots).map((name) => `coalesce(sum(${name}), 0) as ${name}`);
  return `fc_rows := ${take(names, OWNERS)};
if fc_rows = '' then return null; end if;
fc_new := ${names.of('claim')}(array(select distinct ${lockId(u, 0)} from ${keys} order by 1));
if fc_new and fc_rows !~ '"n":[-0]' then return null; end if;
for fc_d in select ${list(u)}, min(n) as n from ${keys} group by ${list(u)} order by ${list(u)} loop
  perform from ${qualified(table)} o where ${isOwn} for no key update;
  fc_there := found;
  continue when not fc_there and fc_d.n >= 0;
  select ${list(actual)} into fc_a from (${countedRows(plan, slots, (columns) => equal(columns, own))}) c;
  if fc_there then
    ${storing(
      names,
      `update ${qualified(table)} o set ${assigning(plan, slots, (slot) => `fc_a.v${slot}`)} where ${isOwn}
      and row(${list(columnsAt('o', columnNames(plan)))}) is distinct from row(${list(valueNames(slots, 'fc_a.'))});`,
    )}
  elsif ${valueNames(slots, 'fc_a.').join(' = 0 and ')} = 0 then
    delete from ${names.of('locks')} where id = ${lockId(own, 0)};
  end if;
end loop;`;
}

/** Adds `fc_d.v0...` to the owner `fc_d.u0...`. */
export function addToColumns(plan: Plan, names: Names, slots: readonly number[]): string {
  const { table, key } = plan.owner as Owner;
  const own = numbered('fc_d.u', key);
  const added = assigning(plan, slots, (slot, column) => `o.${column} + coalesce(fc_d.v${slot}, 0)`);
  return `update ${qualified(table)} o set ${added} where ${equal(columnsAt('o', key), own)};
  if not found then ${push(names, OWNERS, packed(`select ${list(aliased(own, 'u'))}, 0 as n`))} end if;`;
}

/** Owners are locked in the order of their keys. `fc_later` has those that other definitions are about to write. */
export function storeFunction(plan: Plan, names: Names): string {
  const signature = `${names.of('store')}(fc_rows text, fc_later text)`;
  const slots = columnSlots(plan);
  if (slots.length === 0) return routine(signature, 'text', '', 'return null;');
  const { table, key } = plan.owner as Owner;
  const [u, own] = [numbered('u', key), numbered('fc_d.u', key)];
  const types = typed('u', keyTypes(plan));
  const isOwn = equal(columnsAt('o', key), own);
  const changes = `select ${list(u, sums(slots))} from ${unpacked('fc_rows', 'c', list(types, numerics(slots)))}
    group by ${list(u)} having ${anyChange(slots)} order by ${list(u)}`;
  // A recount would include changes that are still queued, so it waits for the next round.
  const body = `if fc_rows <> '' then
if fc_later <> '' then
  for fc_d in select distinct ${list(u)} from ${unpacked('fc_rows || fc_later', 'c', list(types))} order by ${list(u)} loop
    perform from ${qualified(table)} o where ${isOwn} for no key update;
  end loop;
end if;
${storing(names, `for fc_d in ${changes} loop ${addToColumns(plan, names, slots)} end loop;`)}
end if;
if ${isPending(names)} then return null; end if;
${recountOwners(plan, names)}
return null;`;
  const declarations = 'fc_set text; fc_storing text; fc_d record; fc_a record; fc_new boolean; fc_there boolean';
  return routine(signature, 'text', declarations, body);
}

/** No other writer can set a counter. A new owner starts at 0, until its statement's last trigger. */
export function guardFunction(plan: Plan, names: Names): string {
  const columns = columnNames(plan).map(identifier);
  const body = columns.map((column) => `new.${column} := case tg_op when 'INSERT' then 0 else old.${column} end;`);
  return routine(`${names.of('guard')}()`, 'trigger', '', lines(body, 'return new;'));
}
