import { parseExpression, parseRoutineBody } from '../sql/routine-parser.ts';
import { SqlAccess } from '../sql/sql-access.ts';
import { CatalogFacts, type CatalogReader, lazyCode } from './catalog-facts.ts';
import { foreignKeyActions, hashCatalogRows, TRIGGER_EVENTS } from './standard-sql.ts';

/** A row of the union in `catalogSql`. What the columns `a` to `e` hold depends on `kind`. */
interface CatalogRow {
  kind: 'table' | 'view' | 'routine' | 'trigger' | 'reference';
  name: string;
  a: string | null;
  b: string | null;
  c: string | null;
  d: string | null;
  e: string | null;
}

/**
 * Writes one branch's select list. The catalog's columns differ in collation, which a union refuses, so all get one.
 */
function select(kind: CatalogRow['kind'], ...columns: string[]): string {
  const names = ['name', 'a', 'b', 'c', 'd', 'e'];
  const list = names.map((name, i) => `convert(${columns[i] ?? 'null'} using utf8mb4) collate utf8mb4_bin as ${name}`);
  return `select '${kind}' as kind, ${list.join(', ')}`;
}

/** The query for one schema. Only an equality on the schema keeps MariaDB from opening every database. */
const catalogSql = (schema: string) =>
  [
    `${select('table', 'table_name', 'e.transactions')} from information_schema.tables t
     left join information_schema.engines e on e.engine = t.engine where table_schema = ${schema}`,
    `${select('view', 'table_name', 'view_definition')} from information_schema.views where table_schema = ${schema}`,
    `${select('routine', 'routine_name', 'routine_definition')} from information_schema.routines
     where routine_schema = ${schema}`,
    `${select('trigger', 'event_object_table', 'action_statement', 'event_manipulation', 'action_timing')}
     from information_schema.triggers where event_object_schema = ${schema}`,
    `${select('reference', 'r.referenced_table_name', 'r.table_name', 'column_name', 'referenced_column_name', 'delete_rule', 'update_rule')}
     from information_schema.referential_constraints r join information_schema.key_column_usage k
       on k.constraint_name = r.constraint_name and k.table_name = r.table_name and k.referenced_column_name is not null
     where r.constraint_schema = ${schema} and k.table_schema = ${schema}`,
  ]
    .join(' union all ')
    .replace(/\s+/g, ' ');

/** A definition is empty if the role lacks the privilege to see it, and the code then counts as unknown. */
function codeOf(name: string, sql: string | null, read: typeof parseRoutineBody) {
  return lazyCode(() =>
    sql ? read(sql, 'mysql') : Object.assign(new SqlAccess(), { notUnderstood: `'${name}', which is hidden` }),
  );
}

function factsOf(rows: readonly CatalogRow[]): CatalogFacts {
  const facts = new CatalogFacts();
  for (const { kind, name, a, b, c, d, e } of rows) {
    if (kind === 'routine') {
      facts.addRoutine(name, codeOf(name, a, parseRoutineBody));
      continue;
    }
    const relation = facts.relation(name);
    if (kind === 'table') relation.immediate ||= a === 'NO';
    else if (kind === 'view') relation.definitions.push(codeOf(name, a, parseExpression));
    else if (kind === 'trigger')
      relation.onWrite.push({ ways: waysOf(b), code: codeOf(name, a, parseRoutineBody), rewrites: c !== 'AFTER' });
    else
      facts.addReference(name, { child: `${a}`, columns: [`${b}`], referenced: [`${c}`], ...foreignKeyActions(d, e) });
  }
  return facts;
}

/** Converts a trigger's events to bits. MariaDB lets a trigger have several. */
const waysOf = (events: string | null) =>
  `${events}`.split(',').reduce((ways, event) => ways | TRIGGER_EVENTS[event.toLowerCase()], 0);

export const mysqlCatalog: CatalogReader = {
  bySchema: true,
  async read(query, schemas) {
    const rows: CatalogRow[] = [];
    // A name that is written in hexadecimal needs no quoting, whatever the `sql_mode`.
    const named = schemas.map((schema) => `_utf8mb4 x'${Buffer.from(schema).toString('hex')}'`);
    for (const schema of ['database()', ...named]) {
      for (const row of await query(catalogSql(schema))) rows.push(row as unknown as CatalogRow);
    }
    return { stamp: hashCatalogRows(rows), facts: () => factsOf(rows) };
  },
};
