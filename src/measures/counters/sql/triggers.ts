// The triggers on the user's tables.
import type { TableName } from '../../../base/sql-types.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionParts } from './parts.ts';
import { type CounterPlan, columnSlots, hasLedger, isSameTable, triggerTables } from './plan.ts';
import { tableOid, usePart } from './text.ts';

/** On these, a MERGE beside a WITH or a cascade loses rows from the tables that statement triggers get. */
const LOSES_MERGED_ROWS = `int4multirange(int4range(0, 150016), '[160000,160012)', '[170000,170008)', '[180000,180002)')`;

const ON_WRITES = 'insert or update or delete on %1$s';
const OUR_TRIGGERS = usePart('triggers');

/**
 * A statement's triggers fire only on the table that it names, and a new partition gets only row triggers. So where a
 * table has partitions or heirs, rows are queued one by one, and statement triggers only flush the
 * queue. The one on TRUNCATE is always on, as MikroORM's `schema.clear()` switches the others off. It is left alone
 * once it is: a table cannot be altered while a deferred check is due. What a renamed table or schema has kept goes.
 */
const CREATE_TRIGGERS = `declare t record; made text[]; spare text[]; begin
  for t in with recursive f(id, root, tag, roles) as (select r, * from (values ${usePart('tables')}) v(r)
      union select inhrelid, root, tag, roles from pg_inherits, f where inhparent = id)
    select *, format('${SHARED_PREFIX}%s_${usePart('scope')}', role) as name, relkind = 'p' or relhassubclass or id in (select inhrelid from pg_inherits)
      or current_setting('server_version_num')::int <@ ${LOSES_MERGED_ROWS} as by_row
    from f join pg_class c on c.oid = id, (values ('begin', 'begin', 'before ${ON_WRITES}'), ('truncate', 'flush', 'after truncate on %1$s'),
      ('insert', 'end', 'after insert on %1$s referencing new table fc_changed'), ('delete', 'end', 'after delete on %1$s referencing old table fc_changed'),
      ('update', 'update', 'after update on %1$s referencing new table fc_new old table fc_old'), ('row', 'row', 'after ${ON_WRITES} for each row'),
      ('guard', 'guard', 'before insert or update on %1$s for each row'), ('follow', 'follow', 'after ${ON_WRITES} for each row')) r(role, routine, event)
    where strpos(roles, role) > 0 and not (event ~ 'row' and relispartition and id <> root)
  loop made := made || concat(t.id::oid, t.tag, '${usePart('scope')}');
    if row_security_active(t.id) then raise insufficient_privilege using message =
      format('Counters need every row of %s, and row-level security applies to this role. Run up as its owner.', t.id); end if;
    continue when t.role = 'truncate' and exists (select from (${OUR_TRIGGERS}) o where (id, tgname, tag, tgenabled) = (t.id, t.name, t.tag, 'A'));
    if t.role = 'row' and not t.by_row then spare := spare || concat(t.id::oid, t.name); continue; end if;
    execute format(concat('create or replace trigger %2$s ', t.event, ' execute function %3$s.${SHARED_PREFIX}%s_%s();',
        case t.role when 'truncate' then 'alter table only %1$s enable always trigger %2$s' end),
      t.id, t.name, ${usePart('quoted home')}, case when t.by_row and t.routine in ('end', 'update') then 'flush' else t.routine end, t.tag);
  end loop;
  for t in select * from (${OUR_TRIGGERS}) o join (values ${usePart('tables')}) v(root, tag) using (tag)
    where concat(id, tag, right(tgname, 8)) <> all(made) or concat(id, tgname) = any(spare)
  loop execute format('drop trigger %I on %s', t.tgname, t.id::regclass); end loop; end`;

/** The parts that are the same for every definition with an owner. A table needs its row trigger only if it flushes. */
export const TRIGGER_PARTS = {
  broken: `v(root, tag, roles), lateral (select array_agg(split_part(tgname, '_', 5))
    || case when bool_or(tgoldtable is not null and tgfoid::regproc::text ~ '${SHARED_PREFIX}flush') then null else array['row'] end from pg_trigger where tgrelid = root
    and tgname like '${SHARED_PREFIX}%${usePart('scope')}' and tgenabled in ('O', 'A')) t(has) where not has @> string_to_array(roles, ' ')`,
  triggers: `select tgrelid id, tgname, tgenabled, substring(proname from '^${SHARED_PREFIX}[a-z]+_(.*)') tag
  from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = ${usePart('quoted home')}::regnamespace and tgparentid = 0`,
  'step:3 triggers': CREATE_TRIGGERS,
};

/** The triggers that a table can have. Only some need the one on each row. */
function triggerRolesOf(plan: CounterPlan, table: TableName, isOwner: boolean): string[] {
  const guards = isOwner && columnSlots(plan).length > 0;
  const isCounted = plan.chains.some(({ levels }) => levels.some((level) => isSameTable(level.table, table)));
  return [
    guards || isCounted ? ['begin', 'insert', 'update', 'delete', 'row'] : [],
    'truncate',
    guards ? 'guard' : [],
    isOwner && hasLedger(plan) ? 'follow' : [],
  ].flat();
}

export function addTriggers(parts: DefinitionParts): void {
  const { plan, names } = parts;
  const rows = triggerTables(plan).map((table, i) => {
    const [tag, roles] = [names.tableTag(table), triggerRolesOf(plan, table, i === 0)];
    const functions = roles.includes('begin') ? ['begin', 'end', 'update', 'row', 'flush'] : ['flush'];
    for (const role of functions) parts.sharedFunction(`${role}_${tag}`, usePart(role));
    return `(${tableOid(table)}, '${tag}', '${roles.join(' ')}')`;
  });
  parts.set(`tables ${names.id}`, rows.join(',\n  '));
  parts.set('tables', usePart(`tables ${names.id}`));
}
