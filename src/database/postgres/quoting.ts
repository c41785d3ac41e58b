// Names and strings for PostgreSQL. MikroORM and knex take any `?` for a parameter, so these spell it in an escape.
import { quoteName, type TableName } from '../../base/sql-types.ts';

/** MikroORM leaves `public` out of its SQL, so the search path decides. */
const partsOf = ({ name, schema }: TableName) => (schema && schema !== 'public' ? [schema, name] : [name]);

/** The table's name as PostgreSQL's `regclass` reads it. */
export function regclassName(table: TableName): string {
  return partsOf(table).map(quoteName).join('.');
}

export function quoteIdentifier(name: string): string {
  return name.includes('?')
    ? `U&${quoteName(name.replaceAll('\\', '\\\\').replaceAll('?', '\\003F'))}`
    : quoteName(name);
}

export function quoteTableName(table: TableName): string {
  return partsOf(table).map(quoteIdentifier).join('.');
}

export function quoteLiteral(text: string): string {
  const plain = `'${text.replaceAll("'", "''")}'`;
  return /[?\\]/.test(text) ? `E${plain.replaceAll('\\', '\\\\').replaceAll('?', '\\077')}` : plain;
}

/** The oid that the name has when the statement runs, which is after it has waited for its locks; null if none. */
export const tableOidSql = (table: TableName) => `to_regclass(${quoteLiteral(regclassName(table))})`;

export const oneLine = (sql: string) => sql.trim().replace(/\s+/g, ' ');

/** Objects below this oid came with PostgreSQL. */
export const FIRST_USER_OID = 16384;
