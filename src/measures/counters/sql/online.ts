// An online `up` installs the triggers and counts nothing. They add to the new counters at once, and `fill` closes the
// gaps that remain. A table of one row holds its progress. `vouch` withholds the new counters until it sees `done`
// there in the reader's own snapshot, so a reader with an older snapshot never gets a half-filled value.
import type { DefinitionParts } from './parts.ts';
import type { CounterPlan, OwnerTable } from './plan.ts';
import { ACCEPT_UNFILLED, COMMON_SIGNATURE, COMMON_SLOTS, NOT_READY_SQLSTATE } from './ready.ts';
import { tableOrView, textArray, usePart } from './text.ts';

/** The suffix of the progress table's name. */
export const PROGRESS_ROLE = 'progress';

const progressTableOf = ({ names }: DefinitionParts) => `${usePart('home')}.${names.prefix}${PROGRESS_ROLE}`;
const pendingOf = ({ names }: DefinitionParts) => usePart(`pending ${names.id}`);

/**
 * An expression for `vouch`: the definition's signatures, less those that await `fill`, unless the caller accepts them.
 */
export const readableSignatures = (parts: DefinitionParts) =>
  `array(select unnest(${textArray(parts.plan.slots.map(({ signature }) => signature))}) except select unnest(${pendingOf(parts)})
    where '${ACCEPT_UNFILLED}' <> all(wanted) and not exists (select from ${progressTableOf(parts)} where done))`;

/**
 * Adds the step of `up` that creates the progress table. If there are no owners yet, as in a new database, counting
 * takes no time, so the step runs `backfillBlock` itself and notes that all is done.
 */
export function addProgressTable(parts: DefinitionParts, owner: OwnerTable, backfillBlock: string): void {
  const table = progressTableOf(parts);
  const hasOwners = `exists (select from ${tableOrView(owner.table)})`;
  parts.installStep(
    '4 fill',
    `begin create table ${table} (pending text[] not null, after text[], done boolean not null); alter table ${table} replica identity full;
  insert into ${table} values (${pendingOf(parts)}, null, not ${hasOwners});
  if not ${hasOwners} then ${backfillBlock} end if; end`,
  );
}

/**
 * For `up`: finds the measured counters that need `fill`, and stores their signatures as the part `pending`. A counter
 * needs none if the `ready` of a replaced definition still confirms it.
 */
export const findPendingSignatures = ({ slots }: CounterPlan, id: string) =>
  `declare pending text[] := ${textArray(slots.flatMap(({ manual, signature }) => (manual ? [] : signature)))}; asked record; begin
for asked in select prefix, signature, case when note->'signatures' is null then whole else signature end as text
  from unnest(olds, gone) o(prefix, note), lateral (select ${COMMON_SIGNATURE}, array_agg(signature)
  from ${COMMON_SLOTS}) w(whole, each), unnest(each) signature
loop begin execute format('select %s.%sready($1, $2)', home, asked.prefix) using asked.text, root; pending := array_remove(pending, asked.signature);
  exception when sqlstate '${NOT_READY_SQLSTATE}' or undefined_function or undefined_table then null; end; end loop;
own['pending ${id}'] := to_jsonb(replace(quote_literal(pending), '{', '{{}') || '::text[]'); end;`;
