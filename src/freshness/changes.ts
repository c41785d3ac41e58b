import type { RowWrite } from '../base/row-write.ts';

/**
 * The values that a write's rows had before and after it, in the columns that derived values are scoped by. The key is
 * a comma-separated list of column names, and the value has a tuple for each state of each row.
 */
export type ChangedRowValues = ReadonlyMap<string, readonly (readonly unknown[])[]>;

/** What is known of the rows that have changed in one table. Each list is undefined unless it covers all of them. */
export interface TableChange {
  /** For derived values, from a flush. */
  readonly owners?: ChangedRowValues[] | undefined;
  /** For rows mode, from the text of the statements. */
  readonly rows?: RowWrite[] | undefined;
}

/** The changed tables by lower-case name. */
export type TableChanges = ReadonlyMap<string, TableChange>;

/** A transaction that makes more row writes to a table is an import, and is not worth following row by row. */
const MAX_ROW_WRITES = 10_000;

function append<T>(all: T[] | undefined, more: readonly T[] | undefined, limit = Infinity): T[] | undefined {
  if (!all || !more || all.length + more.length > limit) return undefined;
  for (const item of more) all.push(item);
  return all;
}

/** Adds a write to `changes`. After one write whose rows are unknown, the table's rows stay unknown. */
export function addChange(changes: Map<string, TableChange>, table: string, change: TableChange = {}): void {
  const { owners, rows } = changes.get(table) ?? { owners: [], rows: [] };
  changes.set(table, { owners: append(owners, change.owners), rows: append(rows, change.rows, MAX_ROW_WRITES) });
}
