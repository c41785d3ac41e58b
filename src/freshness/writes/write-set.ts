import { SqlAccess, UNNAMED } from '../../database/sql/sql-access.ts';
import { addChange, type ChangedRowValues } from '../changes.ts';
import type { WriteImpact } from './table-watchlist.ts';

/** What some statements have done to the watched tables. */
export class WriteSet {
  readonly written = new Map<string, ChangedRowValues[] | undefined>();
  /** The tables that they may have changed. */
  readonly maybeWritten = new Set<string>();
  /** What is not understood, and so may have changed every table. */
  suspect: string | undefined = undefined;
  /** They may have changed the catalog. */
  changesCatalog = false;
  /** What they name, for as long as the catalog has yet to say where that leads. */
  unresolved: SqlAccess | undefined = undefined;

  get empty(): boolean {
    return (
      this.written.size + this.maybeWritten.size === 0 && !this.suspect && !this.changesCatalog && !this.unresolved
    );
  }

  /** `rowsOf` gives the rows of a table that the statement itself changes, if they are known. */
  record(access: SqlAccess, verdict: WriteImpact, rowsOf: (table: string) => ChangedRowValues | undefined): void {
    for (const table of verdict.written) {
      const rows = rowsOf(table);
      addChange(this.written, table, rows && coversAll(rows, table, verdict) ? [rows] : undefined);
    }
    for (const table of verdict.indirect) this.maybeWritten.add(table);
    this.suspect ??= verdict.suspect;
    if (verdict.namesToLookUp) this.unresolved = (this.unresolved ?? new SqlAccess()).merge(access);
  }

  /** Takes the catalog's answer about `unsettled`, and returns the part of it that is news. */
  resolve(verdict: WriteImpact | undefined): WriteSet {
    const news = new WriteSet();
    if (!verdict?.namesToLookUp) this.unresolved = undefined;
    if (!verdict) return news;
    for (const table of verdict.written) {
      const rows = this.written.get(table);
      const known = this.written.has(table) && (!rows || rows.every((some) => coversAll(some, table, verdict)));
      if (!known) news.written.set(table, undefined);
    }
    for (const table of verdict.indirect) if (!this.maybeWritten.has(table)) news.maybeWritten.add(table);
    news.suspect = verdict.suspect;
    this.add(news);
    return news;
  }

  add(other: WriteSet): void {
    for (const [table, rows] of other.written) addChange(this.written, table, rows);
    for (const table of other.maybeWritten) this.maybeWritten.add(table);
    this.suspect ??= other.suspect;
    this.changesCatalog ||= other.changesCatalog;
    if (other.unresolved) this.unresolved = (this.unresolved ?? new SqlAccess()).merge(other.unresolved);
  }
}

/** Whether nothing on the way changes other rows of the table, or these columns of these. */
function coversAll(rows: ChangedRowValues, table: string, { indirect, assigned }: WriteImpact): boolean {
  const columns = [...rows.keys()].flatMap((list) => list.toLowerCase().split(','));
  return !indirect.includes(table) && ![UNNAMED, ...columns].some((column) => assigned.has(column));
}
