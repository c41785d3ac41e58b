// Installed functions read each of the user's tables through a view, and a changed row through a function that converts
// it to the view's row. PostgreSQL ties a view to the columns themselves, so the view follows a rename, and forbids
// dropping a column or changing its type. The views also keep the user's names and SQL apart from our aliases and
// variables. The planner inlines both the view and the function.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionParts } from './parts.ts';
import { type CounterPlan, columnNames, isSameTable, ROW, triggerTables } from './plan.ts';
import { cellName, realTable, sharedName, tableLiteral, usePart, usePartList, viewPartName } from './text.ts';

/** The role of a table's view, from the table's tag. */
export const viewRole = (tag: string) => `table_${tag}`;
/** The function that converts a row of the table with this tag to a row of its view. */
export const rowReaderName = (tag: string) => sharedName(`read_${tag}`);

const VIEW = sharedName(viewRole(usePart('self')));
const [CELLS, NAMES] = [usePartList('cells {self}'), usePartList('cell names {self}')];
const FROM = `from ${usePart('source {self}')} ${ROW}`;

/** The `from` and `where` of a catalog query for the table's columns that a view reads. */
const columnsUnder = (view: string) => `from pg_rewrite r, pg_depend, pg_attribute
    where ev_class = ${view} and (classid, objid, refobjid, refobjsubid) = (r.tableoid, r.oid, attrelid, attnum)`;

/**
 * `named`, which gives the present names of the columns under a view. It is declared immutable so that the planner
 * calls it, and keeps only one branch of the row reader. A rename invalidates that plan.
 */
const COLUMN_NAMES_FUNCTION = `(own regclass) returns text immutable set search_path = pg_catalog, pg_temp
begin return array(select attname ${columnsUnder('own')} order by attnum); end`;

/**
 * `renamed`, the slow way to convert a row once its columns have been renamed. It runs the view's own query on the row.
 */
const READ_RENAMED_FUNCTION = `(changed anycompatible, inout cells anyelement) stable set datestyle = iso
begin execute substring(pg_get_viewdef(pg_typeof(cells)::text) from '.* FROM ') || '(select ($1).*) ${ROW}' into cells using changed; end`;

/**
 * The setup block that creates a table's view, unless it exists, and two functions. `cells_` converts a row by its
 * columns' names. `read_` calls that while `named` gives the names that it gave here, and `renamed` otherwise.
 * - The functions' bodies are strings, as an SQL-standard body would make PostgreSQL refuse most changes to the table.
 * - Raw SQL may name a bare column, which a function cannot find in its argument. So the expressions are copied from a
 *   draft view of two tables, in whose definition PostgreSQL qualifies each column.
 * - Each parameter has a name, because MikroORM 7.1 fails on one without.
 * - A virtual generated column is refused, because a trigger's row has no value for it.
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

/**
 * The columns of a table that the plan reads or writes, and the conditions and amounts that it evaluates on that table.
 */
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

/**
 * Adds this definition's cells to the one view that each table has for all definitions. Also adds a `probe`, a query
 * that fails once a name in those cells is gone, by which another `up` can tell that this definition is broken.
 */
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
