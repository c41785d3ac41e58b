// Decides which triggers each of the user's tables gets, and writes the block of `up` that creates them.
import type { TableName } from '../../../base/sql-types.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionParts } from './parts.ts';
import { type CounterPlan, columnSlots, hasLedger, isSameTable, triggerTables } from './plan.ts';
import { tableOid, usePart } from './text.ts';

/** The server versions on which a MERGE beside a WITH or a cascade loses rows from the transition tables. */
const LOSES_MERGED_ROWS = `int4multirange(int4range(0, 150016), '[160000,160012)', '[170000,170008)', '[180000,180002)')`;

const ON_WRITES = 'insert or update or delete on %1$s';
/** A query for the triggers that call this schema's functions, each with the tag of its table. */
const OUR_TRIGGERS = usePart('triggers');

/**
 * The step of `up` that creates the triggers, on each table and on its partitions and inheritance children.
 * - A statement trigger fires only on the table that the statement names, and a new partition inherits only row
 *   triggers. So a table in such a hierarchy works `by_row`: a row trigger queues, and the statement triggers only
 *   flush.
 * - The TRUNCATE trigger is enabled always, because MikroORM's `schema.clear()` switches ordinary triggers off. One
 *   that is so already is skipped, because a table cannot be altered while a deferred check is pending.
 * - The last loop drops row triggers that are not needed, and triggers left over from a renamed table or schema.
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

/**
 * The parts that are the same for every definition with an owner. `broken` ends a query of `vouch` for the tables that
 * lack an enabled trigger. A table needs its row trigger only if its statement triggers just flush.
 */
export const TRIGGER_PARTS = {
  broken: `v(root, tag, roles), lateral (select array_agg(split_part(tgname, '_', 5))
    || case when bool_or(tgoldtable is not null and tgfoid::regproc::text ~ '${SHARED_PREFIX}flush') then null else array['row'] end from pg_trigger where tgrelid = root
    and tgname like '${SHARED_PREFIX}%${usePart('scope')}' and tgenabled in ('O', 'A')) t(has) where not has @> string_to_array(roles, ' ')`,
  triggers: `select tgrelid id, tgname, tgenabled, substring(proname from '^${SHARED_PREFIX}[a-z]+_(.*)') tag
  from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = ${usePart('quoted home')}::regnamespace and tgparentid = 0`,
  'step:3 triggers': CREATE_TRIGGERS,
};

/** The roles of the triggers that a table can get. `CREATE_TRIGGERS` decides whether it needs `row`. */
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

/** Adds each table's trigger functions, and the list of tables that `CREATE_TRIGGERS` and `vouch` go through. */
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
