import type { Query, TableName } from '../../base/sql-types.ts';
import { NON_ISO_DATES_SQL, OUTPUT_SAMPLES_SQL, ROUNDS_FLOATS_SQL } from './output-settings.ts';
import { FIRST_USER_OID, oneLine, tableOidSql } from './quoting.ts';

/**
 * Everything in PostgreSQL's catalog that decides what a read of one table returns, apart from the rows. Its `stamp`
 * lets a later statement check cheaply that none of this has changed.
 */
export interface TableShape {
  readonly table: TableName;
  /** The table's `relkind`, or null if there is no such table. */
  readonly kind: string | null;
  /** The oids of the table and of all that a read of it opens, such as a view's tables or a table's partitions. */
  readonly relations: readonly number[];
  /** The oids of the enums, domains and composite types that the table's columns use. */
  readonly types: readonly number[];
  /** The columns that the current role may read, or null if it may read the whole table. */
  readonly columns: readonly string[] | null;
  /**
   * Null unless the settings print values inexactly. Then it lists the columns that may suffer and have a binary form.
   */
  readonly lossy: readonly string[] | null;
  /** Whether one of `relations` keeps its rows outside PostgreSQL's own heap, as a foreign table does. */
  readonly foreign: boolean;
  /** Whether one of `relations` takes more than a megabyte. */
  readonly large: boolean;
  /** The name of one of `relations` that has row-level security for at least some roles. */
  readonly secured: string | null;
  /** The name of one of `relations` whose policies apply when the current role reads the table. */
  readonly restricted: string | null;
  /** The value that `shapeStampSql` had when this shape was read. */
  readonly stamp: string;
}

/** Whether a read of the table takes at most one lock, and so never holds one while it waits for another. */
export const takesOneLock = ({ kind, relations }: TableShape) => kind === null || relations.length === 1;

/** Whether the table stores all of its rows itself, so that its size tells what a scan costs. */
export const isPlainTable = (shape: TableShape) => takesOneLock(shape) && shape.kind !== 'v' && shape.kind !== 'f';

/** What a stamp covers. `relations` and `types` are SQL expressions for arrays of oids. */
interface StampInputs {
  readonly relations: string;
  readonly types: string | undefined;
  readonly views: boolean;
  /** The expression from `restrictedInView`, if that could find a table. */
  readonly inView: string | undefined;
}

/**
 * An expression for the name of a table whose policies apply when one of these views reads it. A view reads as its
 * owner, unless it is a `security_invoker`. That owner is exempt if it has the privileges of the table's owner, or
 * under FORCE those of role 0, which only a superuser has. Another role's BYPASSRLS is not looked up, as the current
 * role may not be allowed to read `pg_roles`.
 */
const restrictedInView = (relations: string) =>
  oneLine(`(select min(c.relname::text) from pg_class v
    join pg_rewrite r on r.ev_class = v.oid and r.ev_type = '1'
    join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid and d.refclassid = 'pg_class'::regclass
    join pg_class c on c.oid = d.refobjid and c.relrowsecurity
    where v.oid = any(${relations}) and v.relkind = 'v' and case
      when pg_get_userbyid(v.relowner) = current_user or (
        select option_value::bool from pg_options_to_table(v.reloptions) where option_name = 'security_invoker')
      then row_security_active(c.oid)
      else not pg_has_role(v.relowner, case when c.relforcerowsecurity then 0 else c.relowner end, 'usage') end)`);

/**
 * An expression that hashes a table's definition. It covers:
 * - the table's rows in the catalog, one of which any DDL rewrites;
 * - the file node, which is read regardless of the statement's snapshot. A table that was truncated or rewritten after
 *   the snapshot was taken looks empty, and only the file node shows why;
 * - what can change with no catalog row of the table: how values are printed, whether policies apply, and which
 *   operators the search path finds.
 */
function stampOver(oid: string, { relations, types, views, inView }: StampInputs): string {
  const within = (column: string, list: string) => `${column} = any(${list})`;
  // An empty list adds nothing to the text, so leaving out a part that is known to be empty gives the same stamp.
  const rowsOf = (column: string, from: string, order = 'oid') =>
    `nullif(array(select ${column} from ${from} order by ${order})::text, '{}')`;
  const parts = [
    `${oid}::oid`,
    OUTPUT_SAMPLES_SQL,
    `array(select (oid, xmin, relhassubclass, pg_relation_filenode(oid), row_security_active(oid)) from pg_class where ${within('oid', relations)} order by oid)`,
    `array(select xmin from pg_attribute where ${within('attrelid', relations)} and attnum > 0 order by attrelid, attnum)`,
    `array(select inhrelid from pg_inherits where ${within('inhparent', relations)} order by 1)`,
    views && rowsOf('xmin', `pg_rewrite where ${within('ev_class', relations)} and ev_type = '1'`),
    inView,
    types && rowsOf('xmin', `pg_enum where ${within('enumtypid', types)}`),
    types &&
      rowsOf(
        'a.xmin',
        `pg_type y join pg_attribute a on attrelid = typrelid where ${within('y.oid', types)}`,
        'attrelid, attnum',
      ),
    types &&
      rowsOf(
        'oid',
        `pg_operator where oid >= ${FIRST_USER_OID} and ${within('oprleft', types)} and pg_operator_is_visible(oid)`,
      ),
  ].filter(Boolean);
  return `hash_array_extended(array[concat(${parts.join(', ')})], 0)::text`;
}

const oidList = (oids: readonly number[]) => `'{${oids.join()}}'::oid[]`;

/** An expression that equals `shape.stamp` for as long as the shape is unchanged. It takes no lock. */
export function shapeStampSql({ table, kind, relations, types, secured }: TableShape): string {
  const views = kind === 'v' || kind === 'm';
  return stampOver(tableOidSql(table), {
    relations: oidList(relations),
    types: types.length > 0 ? oidList(types) : undefined,
    views,
    inView: kind === 'v' && secured ? restrictedInView(oidList(relations)) : undefined,
  });
}

/** `pg_relation_size` releases each relation's lock at once, so this never holds one while it waits for another. */
const anyLargeSql = (relations: string) =>
  `(select coalesce(max(pg_relation_size(r)), 0) > 1000000 from unnest(${relations}) r)`;

export const isLargeSql = ({ relations }: TableShape) => anyLargeSql(oidList(relations));

/** Resolves when each of these tables has been free of an exclusive lock, though not necessarily all at once. */
export async function waitForTableLocks(shapes: readonly TableShape[], query: Query): Promise<void> {
  await query(`select ${anyLargeSql(oidList(shapes.flatMap(({ relations }) => relations)))}`);
}

/** Whether a statement failed because it could not get a lock in time. */
export const isLockTimeout = (error: unknown) => (error as { code?: unknown } | null)?.code === '55P03';

/** The oid of PostgreSQL's built-in table access method. */
const HEAP = 2;

const SHAPE_SQL = oneLine(`(
with recursive used(oid) as (
  select t.oid where t.oid is not null
  union
  select below.oid from used u, lateral (
    select d.refobjid from pg_rewrite r
    join pg_class v on v.oid = r.ev_class and v.relkind = 'v'
    join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid and d.refclassid = 'pg_class'::regclass
    where r.ev_class = u.oid and r.ev_type = '1'
    union all
    select inhrelid from pg_inherits where inhparent = u.oid) below(oid)
), typed(oid) as (
  select atttypid from pg_attribute where attrelid = t.oid and attnum > 0 and atttypid >= ${FIRST_USER_OID}
  union
  select part.oid from typed join pg_type y using (oid), lateral (
    values (typbasetype), (typelem) union all select atttypid from pg_attribute where attrelid = typrelid) part(oid)
  where part.oid >= ${FIRST_USER_OID}
), lists as materialized (select array(select oid from used) relations, array(select oid from typed) types)
select json_build_object(
  'kind', (select relkind from pg_class where oid = t.oid),
  'relations', relations::int8[],
  'types', types::int8[],
  'columns', case when not has_table_privilege(t.oid, 'select') then array(
    select attname from pg_attribute
    where attrelid = t.oid and attnum > 0 and not attisdropped and has_column_privilege(t.oid, attnum, 'select')
    order by attnum) end,
  'lossy', case when ${ROUNDS_FLOATS_SQL} or ${NON_ISO_DATES_SQL} then array(
    select attname from pg_attribute join pg_type y on y.oid = atttypid and typcategory <> 'S'
    where attrelid = t.oid and attnum > 0 and has_column_privilege(t.oid, attnum, 'select')
      and not exists(select from pg_type where oid in (y.oid, y.typelem, y.typbasetype) and typsend = 0)
    order by attnum) end,
  'foreign', exists(select from pg_class where oid = any(relations) and (relkind = 'f' or relam not in (0, ${HEAP}))),
  'large', ${anyLargeSql('relations')},
  'secured', (select min(relname::text) from pg_class where oid = any(relations) and relrowsecurity),
  'restricted', coalesce(
    (select relname::text from pg_class where oid = t.oid and row_security_active(oid)),
    in_view),
  'stamp', ${stampOver('t.oid', { relations: 'relations', types: 'types', views: true, inView: 'in_view' })})
from lists, lateral (select ${restrictedInView('relations')} in_view offset 0) policies)`);

/** An expression for a JSON array with the shape of each table. `parseShapes` takes the result. */
export function shapesSql(tables: readonly TableName[]): string {
  const oids = `array[${tables.map(tableOidSql).join(', ')}]::oid[]`;
  return `(select json_agg(${SHAPE_SQL} order by n) from unnest(${oids}) with ordinality t(oid, n))`;
}

export function parseShapes(tables: readonly TableName[], read: readonly Omit<TableShape, 'table'>[]): TableShape[] {
  return read.map((shape, i) => ({ ...shape, table: tables[i] }));
}
