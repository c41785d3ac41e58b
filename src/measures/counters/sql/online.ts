// An `up` that counts nothing. Triggers add to the new counters at once, and `fill` closes the gap that is left.
// A table of one row has how far it has come. A reader must see `done` there, so an older snapshot trusts nothing new.
import type { Parts } from './parts.ts';
import type { Owner, Plan } from './plan.ts';
import { FILLING, NOT_READY, SHARED_SLOTS, WHOLE } from './ready.ts';
import { tableSql, textArray, use } from './text.ts';

/** The role of that table, among a definition's names. */
export const PROGRESS = 'progress';

const progressOf = ({ names }: Parts) => `${use('home')}.${names.own}${PROGRESS}`;
const pendingOf = ({ names }: Parts) => use(`pending ${names.id}`);

/** For the voucher. */
export const filledSignatures = (parts: Parts) =>
  `array(select unnest(${textArray(parts.plan.slots.map(({ signature }) => signature))}) except select unnest(${pendingOf(parts)})
    where '${FILLING}' <> all(wanted) and not exists (select from ${progressOf(parts)} where done))`;

/** With no owner yet, as in a new database, `counting` takes no time. */
export function addProgress(parts: Parts, owner: Owner, counting: string): void {
  const table = progressOf(parts);
  const hasOwners = `exists (select from ${tableSql(owner.table)})`;
  parts.step(
    '4 fill',
    `begin create table ${table} (pending text[] not null, after text[], done boolean not null); alter table ${table} replica identity full;
  insert into ${table} values (${pendingOf(parts)}, null, not ${hasOwners});
  if not ${hasOwners} then ${counting} end if; end`,
  );
}

/** For `up`: notes the measures that no older definition vouches for. */
export const findPending = ({ slots }: Plan, id: string) =>
  `declare pending text[] := ${textArray(slots.flatMap(({ manual, signature }) => (manual ? [] : signature)))}; asked record; begin
for asked in select prefix, signature, case when note->'signatures' is null then whole else signature end as text
  from unnest(olds, gone) o(prefix, note), lateral (select ${WHOLE}, array_agg(signature)
  from ${SHARED_SLOTS}) w(whole, each), unnest(each) signature
loop begin execute format('select %s.%sready($1, $2)', home, asked.prefix) using asked.text, root; pending := array_remove(pending, asked.signature);
  exception when sqlstate '${NOT_READY}' or undefined_function or undefined_table then null; end; end loop;
own['pending ${id}'] := to_jsonb(replace(quote_literal(pending), '{', '{{}') || '::text[]'); end;`;
