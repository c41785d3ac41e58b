import { SqlAccess, UNNAMED } from '../../database/sql/sql-access.ts';
import { addChange, type ChangedRowValues } from '../changes.ts';
import type { WriteImpact } from './table-watchlist.ts';

/** What some statements, such as those of one transaction, have done to the watched tables. */
export class WriteSet {
  /** The tables that were written, each with its changed rows if all of those are known. */
  readonly written = new Map<string, ChangedRowValues[] | undefined>();
  /** The tables that may have been changed indirectly, as by a trigger or a foreign key. */
  readonly maybeWritten = new Set<string>();
  /** Describes some SQL that was not understood, and so may have changed every table. */
  suspect: string | undefined = undefined;
  /** True if a statement may have changed the catalog, as DDL does. */
  changesCatalog = false;
  /** The names in the statements whose effects cannot be known until the catalog has been refreshed. */
  unresolved: SqlAccess | undefined = undefined;

  get empty(): boolean {
    return (
      this.written.size + this.maybeWritten.size === 0 && !this.suspect && !this.changesCatalog && !this.unresolved
    );
  }

  /** Adds one statement. `rowsOf` gives the rows of a table that the statement itself changes, if they are known. */
  record(access: SqlAccess, impact: WriteImpact, rowsOf: (table: string) => ChangedRowValues | undefined): void {
    for (const table of impact.written) {
      const rows = rowsOf(table);
      addChange(this.written, table, rows && coversAll(rows, table, impact) ? [rows] : undefined);
    }
    for (const table of impact.indirect) this.maybeWritten.add(table);
    this.suspect ??= impact.suspect;
    if (impact.namesToLookUp) this.unresolved = (this.unresolved ?? new SqlAccess()).merge(access);
  }

  /** Adds the impact that `unresolved` has by the present catalog, and returns the part that was not known before. */
  resolve(impact: WriteImpact | undefined): WriteSet {
    const discovered = new WriteSet();
    if (!impact?.namesToLookUp) this.unresolved = undefined;
    if (!impact) return discovered;
    for (const table of impact.written) {
      const rows = this.written.get(table);
      const known = this.written.has(table) && (!rows || rows.every((some) => coversAll(some, table, impact)));
      if (!known) discovered.written.set(table, undefined);
    }
    for (const table of impact.indirect) if (!this.maybeWritten.has(table)) discovered.maybeWritten.add(table);
    discovered.suspect = impact.suspect;
    this.add(discovered);
    return discovered;
  }

  add(other: WriteSet): void {
    for (const [table, rows] of other.written) addChange(this.written, table, rows);
    for (const table of other.maybeWritten) this.maybeWritten.add(table);
    this.suspect ??= other.suspect;
    this.changesCatalog ||= other.changesCatalog;
    if (other.unresolved) this.unresolved = (this.unresolved ?? new SqlAccess()).merge(other.unresolved);
  }
}

/** Whether `rows` is the whole change: no trigger or cascade changes other rows of the table, or these columns. */
function coversAll(rows: ChangedRowValues, table: string, { indirect, assigned }: WriteImpact): boolean {
  const columns = [...rows.keys()].flatMap((list) => list.toLowerCase().split(','));
  return !indirect.includes(table) && ![UNNAMED, ...columns].some((column) => assigned.has(column));
}
