// Quotes names and strings for PostgreSQL. MikroORM and knex take any `?` for a parameter, even inside quotes, so a
// question mark is written as an escape sequence.
import { quoteName, type TableName } from '../../base/sql-types.ts';

/**
 * The parts of a table's name. MikroORM leaves `public` out of its SQL and lets the search path decide, and so do we.
 */
const partsOf = ({ name, schema }: TableName) => (schema && schema !== 'public' ? [schema, name] : [name]);

/** Writes a table's name as the text that a cast to `regclass` reads. */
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

/**
 * An expression for the table's oid, or null if there is none. It is evaluated after the statement has got its locks.
 */
export const tableOidSql = (table: TableName) => `to_regclass(${quoteLiteral(regclassName(table))})`;

export const oneLine = (sql: string) => sql.trim().replace(/\s+/g, ' ');

/** Objects with a lower oid than this are built into PostgreSQL. */
export const FIRST_USER_OID = 16384;
