/** What some rows held, before and after a write, in the columns that were asked for. By those columns' names. */
export type ChangedRowValues = ReadonlyMap<string, readonly (readonly unknown[])[]>;

/** Changed tables by lower-case name, each with all of its changed rows if they are known. */
export type TableChanges = ReadonlyMap<string, readonly ChangedRowValues[] | undefined>;

export function addChange(
  changes: Map<string, ChangedRowValues[] | undefined>,
  table: string,
  rows: readonly ChangedRowValues[] | undefined,
): void {
  const held = rows && (changes.has(table) ? changes.get(table) : []);
  for (const known of rows ?? []) held?.push(known);
  changes.set(table, held);
}
