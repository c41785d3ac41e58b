// The SQL types and name helpers that every layer uses.

/** A database table, by its name in SQL rather than by its entity. */
export interface TableName {
  readonly name: string;
  /** If absent, the table is in the connection's default schema. */
  readonly schema?: string | undefined;
}

/**
 * Runs one statement on the primary database, and resolves to its rows. Each `?` stands for a parameter, and each `??`
 * for an identifier. A version store is given this function when it is asked to read versions.
 *
 * @example
 * ```ts
 * import type { Query, TableName } from 'mikro-orm-finder-cache';
 *
 * async function readVersion(table: TableName, query: Query): Promise<string> {
 *   const [row] = await query('select version from ?? where name = ?', ['table_versions', table.name]);
 *   return String(row?.version ?? 0);
 * }
 * ```
 */
export type Query = (sql: string, params?: readonly unknown[]) => Promise<Record<string, unknown>[]>;

/** A row as MikroORM's driver returns it, keyed by property name. */
export type RowData = Record<string, unknown>;

/** PostgreSQL truncates a name to this many bytes: in statements, in its catalog and in a trigger's notifications. */
const MAX_NAME_BYTES = 63;

/** Lowers and truncates a name, so that names from entities, from SQL text and from the catalog can be compared. */
export function comparableName(name: string): string {
  if (name.length * 3 <= MAX_NAME_BYTES || Buffer.byteLength(name) <= MAX_NAME_BYTES) return name.toLowerCase();
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES));
  return name.slice(0, read).toLowerCase();
}

/** Set in the logging options of a statement that MikroORM or this package wrote. Any other counts as hand-written. */
export const GENERATED_SQL = Symbol('finderCache.generated');

/** Quotes a name as standard SQL does, for PostgreSQL and SQLite. */
export const quoteName = (name: string) => `"${name.replaceAll('"', '""')}"`;

/** Writes a table's name in the form that a `??` parameter takes. */
export const dottedName = ({ schema, name }: TableName) => (schema ? `${schema}.${name}` : name);
