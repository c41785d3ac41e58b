import { quoteName } from '../../base/sql-types.ts';
import { SqlLexer } from '../sql/lexer.ts';
import { parseExpression, parseRoutineBody } from '../sql/routine-parser.ts';
import { UNNAMED } from '../sql/sql-access.ts';
import { CatalogFacts, type CatalogReader, lazyCode } from './catalog-facts.ts';
import { foreignKeyActions, hashCatalogRows, TRIGGER_EVENTS } from './standard-sql.ts';

interface CatalogRow {
  type: 'table' | 'view' | 'trigger' | 'reference';
  name: string;
  sql: string;
  parent: string;
  own: string;
  referenced: string | null;
  onDelete: string;
  onUpdate: string;
}

function catalogSql(database: string): string {
  const master = `${quoteName(database)}.sqlite_master`;
  return `select type, tbl_name as name, sql, null as parent, null as own, null as referenced, null as onDelete, null as onUpdate
    from ${master} where type <> 'index'
    union all select 'reference', m.name, null, k."table", k."from", k."to", k.on_delete, k.on_update
    from ${master} m, pragma_foreign_key_list(m.name, '${database.replaceAll("'", "''")}') k where m.type = 'table'`.replace(
    /\n\s+/g,
    ' ',
  );
}

/** Finds a trigger's event and body. The catalog has only the text of its CREATE TRIGGER statement. */
function triggerOf(sql: string) {
  const lexer = new SqlLexer(sql, 'sqlite');
  while (!lexer.done && !Object.hasOwn(TRIGGER_EVENTS, lexer.token)) lexer.next();
  const ways = TRIGGER_EVENTS[lexer.token];
  for (let dotted = false; !lexer.done && (dotted || !lexer.is('begin')); lexer.next()) dotted = lexer.is('.');
  const body = sql.slice(lexer.position);
  return { ways, code: lazyCode(() => parseRoutineBody(body, 'sqlite')) };
}

function definitionOf(sql: string) {
  const lexer = new SqlLexer(sql, 'sqlite');
  while (!lexer.done && !lexer.take('as')) lexer.next();
  return parseExpression(sql.slice(lexer.position), 'sqlite');
}

function factsOf(rows: readonly CatalogRow[]): CatalogFacts {
  const facts = new CatalogFacts();
  for (const { type, name, sql, parent, own, referenced, onDelete, onUpdate } of rows) {
    const relation = facts.relation(name);
    if (type === 'table') relation.replaces ||= /\bconflict\s+replace\b/i.test(sql);
    else if (type === 'view') relation.definitions.push(lazyCode(() => definitionOf(sql)));
    else if (type === 'trigger') relation.onWrite.push(triggerOf(sql));
    else {
      // A foreign key that names no column references the primary key, whose name is not known here.
      const columns = { columns: [own], referenced: referenced ? [referenced, 'rowid', 'oid', '_rowid_'] : [UNNAMED] };
      facts.addReference(parent, { child: name, ...columns, ...foreignKeyActions(onDelete, onUpdate) });
    }
  }
  return facts;
}

export const sqliteCatalog: CatalogReader = {
  async read(query) {
    const databases = await query('select name from pragma_database_list');
    const sql = databases.map(({ name }) => catalogSql(name as string)).join(' union all ');
    const rows = (await query(sql)) as unknown as CatalogRow[];
    return { stamp: hashCatalogRows(rows), facts: () => factsOf(rows) };
  },
};
