// The few things about SQL that every part speaks of.

/** A database table, named as SQL names it. */
export interface TableName {
  readonly name: string;
  /** Absent: the connection's default schema. */
  readonly schema?: string | undefined;
}

/** Runs one statement on the primary database. Each `?` stands for a parameter, each `??` for an identifier. */
export type Query = (sql: string, params?: readonly unknown[]) => Promise<Record<string, unknown>[]>;

/** A row as the driver returns it, by property name. */
export type RowData = Record<string, unknown>;

/** PostgreSQL cuts a name to this many bytes, in statements, in its catalog and in what a trigger announces. */
const MAX_NAME_BYTES = 63;

/** The form in which names from entities, SQL text and the catalog are compared. */
export function comparableName(name: string): string {
  if (name.length * 3 <= MAX_NAME_BYTES || Buffer.byteLength(name) <= MAX_NAME_BYTES) return name.toLowerCase();
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES));
  return name.slice(0, read).toLowerCase();
}

/** In the logging options of a statement that MikroORM or this package wrote. Any other is hand-written. */
export const GENERATED_SQL = Symbol('finderCache.generated');

/** Quotes a name as standard SQL does, for PostgreSQL and SQLite. */
export const quoteName = (name: string) => `"${name.replaceAll('"', '""')}"`;

/** A table's name as a `??` parameter takes it. */
export const dottedName = ({ schema, name }: TableName) => (schema ? `${schema}.${name}` : name);
