/**
 * The values that a write's rows had before and after it, in the columns that derived values are scoped by. The key is
 * a comma-separated list of column names, and the value has a tuple for each state of each row.
 */
export type ChangedRowValues = ReadonlyMap<string, readonly (readonly unknown[])[]>;

/** The changed tables by lower-case name. A table's value is undefined unless all of its changed rows are known. */
export type TableChanges = ReadonlyMap<string, readonly ChangedRowValues[] | undefined>;

/** Adds a write to `changes`. After one write whose `rows` are unknown, the table's rows stay unknown. */
export function addChange(
  changes: Map<string, ChangedRowValues[] | undefined>,
  table: string,
  rows: readonly ChangedRowValues[] | undefined,
): void {
  const allRows = rows && (changes.has(table) ? changes.get(table) : []);
  for (const known of rows ?? []) allRows?.push(known);
  changes.set(table, allRows);
}
