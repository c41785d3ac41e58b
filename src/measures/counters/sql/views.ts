// Installed functions see each table through a view, and a changed row through a function that gives the view's row.
// PostgreSQL ties a view to the columns themselves: it follows a rename, and refuses to drop one or to change its type.
// The planner sees through both. They also keep the user's names and SQL away from our aliases and variables.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionParts } from './parts.ts';
import { type CounterPlan, columnNames, isSameTable, ROW, triggerTables } from './plan.ts';
import { cellName, realTable, sharedName, tableLiteral, usePart, usePartList, viewPartName } from './text.ts';

/** These take a table's tag. */
export const viewRole = (tag: string) => `table_${tag}`;
export const rowReaderName = (tag: string) => sharedName(`read_${tag}`);

const VIEW = sharedName(viewRole(usePart('self')));
const [CELLS, NAMES] = [usePartList('cells {self}'), usePartList('cell names {self}')];
const FROM = `from ${usePart('source {self}')} ${ROW}`;

/** The table's columns that a view reads. */
const columnsUnder = (view: string) => `from pg_rewrite r, pg_depend, pg_attribute
    where ev_class = ${view} and (classid, objid, refobjid, refobjsubid) = (r.tableoid, r.oid, attrelid, attnum)`;

/** It is called immutable so that the planner asks it, and keeps one way of reading a row. A rename has it plan again. */
const COLUMN_NAMES_FUNCTION = `(own regclass) returns text immutable set search_path = pg_catalog, pg_temp
begin return array(select attname ${columnsUnder('own')} order by attnum); end`;

/** The slow way, for a table whose columns have other names by now: it runs the view's own query on the row. */
const READ_RENAMED_FUNCTION = `(changed anycompatible, inout cells anyelement) stable set datestyle = iso
begin execute substring(pg_get_viewdef(pg_typeof(cells)::text) from '.* FROM ') || '(select ($1).*) ${ROW}' into cells using changed; end`;

/**
 * The functions are text, as one with an SQL body would make PostgreSQL refuse most changes to the table. Raw SQL may
 * name a bare column, which they cannot find in their argument. A second view, of two tables, has PostgreSQL write the
 * alias before each. A trigger's row holds no value for a virtual column. MikroORM 7.1 fails at a parameter with no name.
 */
const CREATE_VIEW = `declare ours text := ${usePart('quoted home')} || '.${SHARED_PREFIX}'; own text := ours || '${viewRole(usePart('self'))}'; style text := current_setting('datestyle'); virtual text;
begin if to_regclass(own) is not null then return; end if; set local datestyle = iso;
  create view ${VIEW} (${NAMES}) with (security_invoker) as select ${CELLS} ${FROM};
  create view ${sharedName('draft')} as select row(${CELLS})::${VIEW} as cells ${FROM}, (select) t;
  execute format('create function %1$scells_${usePart('self')}(${ROW} %2$s) returns %3$s stable language sql as %4$L;
    create function %1$sread_${usePart('self')}(changed %2$s) returns %3$s stable language sql as %5$L', ours, ${usePart('source name {self}')}, own,
    substring(pg_get_viewdef(ours || 'draft') from 'SELECT .* AS cells'),
    format('select case %1$snamed(%2$L) when %3$L then %1$scells_${usePart('self')}($1) else %1$srenamed($1, null::%2$s) end', ours, own, ${sharedName('named')}(own)));
  drop view ${sharedName('draft')}; perform set_config('datestyle', style, true);
  select attname into virtual ${columnsUnder('own::regclass')} and attgenerated = 'v';
  if found then raise feature_not_supported using message =
    format('A counter reads %I, a virtual column, which triggers cannot see. Make it stored, or use aggregates.', virtual); end if; end`;

/** The parts that are the same for every definition with an owner. */
export const VIEW_PARTS = {
  viewing: CREATE_VIEW,
  'function:named': COLUMN_NAMES_FUNCTION,
  'function:renamed': READ_RENAMED_FUNCTION,
};

/** The columns of a table that the plan reads or writes, and its conditions and amounts there. */
export function usageOfTable(plan: CounterPlan, table: TableName): { columns: string[]; expressions: string[] } {
  const { owner, chains } = plan;
  const columns = owner && isSameTable(owner.table, table) ? [...owner.key, ...columnNames(plan)] : [];
  const expressions: string[] = [];
  for (const { levels, amounts } of chains) {
    for (const level of levels.filter((one) => isSameTable(one.table, table))) {
      const values = level === levels.at(-1) ? amounts.map(({ value }) => value) : [];
      columns.push(...level.up, ...level.down);
      expressions.push(...(level.test ? [level.test] : []), ...values.filter((value) => value !== '1'));
    }
  }
  return { columns, expressions };
}

/** A table has one view for all definitions. `probe` fails once a name that this one reads is gone. */
export function addViews(parts: DefinitionParts): void {
  for (const table of triggerTables(parts.plan)) {
    const [tag, { columns, expressions }] = [parts.names.tableTag(table), usageOfTable(parts.plan, table)];
    const cells = [
      ...columns.map((name) => [cellName(name), `${ROW}.${quoteIdentifier(name)}`]),
      ...expressions.map((text) => [cellName(text), text]),
    ];
    for (const [name, text] of cells) {
      parts.set(`cells ${tag}:${name}`, text);
      parts.set(`cell names ${tag}:${name}`, name);
    }
    parts.set(`source ${tag}`, realTable(table));
    parts.set(`source name ${tag}`, tableLiteral(table));
    parts.set(viewPartName(table), sharedName(viewRole(tag)));
    parts.set(`setup:${viewRole(tag)}`, usePart('viewing'));
    parts.set(`probe:${tag}`, `select ${usePartList(`cells ${tag}`)} from ${usePart(`source ${tag}`)} ${ROW} limit 0;`);
  }
}
