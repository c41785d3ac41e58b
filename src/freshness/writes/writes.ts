import { Access, UNNAMED } from '../../database/sql/access.ts';
import { addChange, type KnownRows } from '../changes.ts';
import type { Verdict } from './watchlist.ts';

/** What some statements have done to the watched tables. */
export class Writes {
  readonly sure = new Map<string, KnownRows[] | undefined>();
  /** The tables that they may have changed. */
  readonly maybe = new Set<string>();
  /** What is not understood, and so may have changed every table. */
  suspect: string | undefined = undefined;
  /** They may have changed the catalog. */
  defines = false;
  /** What they name, for as long as the catalog has yet to say where that leads. */
  unsettled: Access | undefined = undefined;

  get empty(): boolean {
    return this.sure.size + this.maybe.size === 0 && !this.suspect && !this.defines && !this.unsettled;
  }

  /** `rowsOf` gives the rows of a table that the statement itself changes, if they are known. */
  take(access: Access, verdict: Verdict, rowsOf: (table: string) => KnownRows | undefined): void {
    for (const table of verdict.sure) {
      const rows = rowsOf(table);
      addChange(this.sure, table, rows && coversAll(rows, table, verdict) ? [rows] : undefined);
    }
    for (const table of verdict.indirect) this.maybe.add(table);
    this.suspect ??= verdict.suspect;
    if (verdict.sought) this.unsettled = (this.unsettled ?? new Access()).add(access);
  }

  /** Takes the catalog's answer about `unsettled`, and returns the part of it that is news. */
  settle(verdict: Verdict | undefined): Writes {
    const news = new Writes();
    if (!verdict?.sought) this.unsettled = undefined;
    if (!verdict) return news;
    for (const table of verdict.sure) {
      const rows = this.sure.get(table);
      const known = this.sure.has(table) && (!rows || rows.every((some) => coversAll(some, table, verdict)));
      if (!known) news.sure.set(table, undefined);
    }
    for (const table of verdict.indirect) if (!this.maybe.has(table)) news.maybe.add(table);
    news.suspect = verdict.suspect;
    this.add(news);
    return news;
  }

  add(other: Writes): void {
    for (const [table, rows] of other.sure) addChange(this.sure, table, rows);
    for (const table of other.maybe) this.maybe.add(table);
    this.suspect ??= other.suspect;
    this.defines ||= other.defines;
    if (other.unsettled) this.unsettled = (this.unsettled ?? new Access()).add(other.unsettled);
  }
}

/** Whether nothing on the way changes other rows of the table, or these columns of these. */
function coversAll(rows: KnownRows, table: string, { indirect, assigned }: Verdict): boolean {
  const columns = [...rows.keys()].flatMap((list) => list.toLowerCase().split(','));
  return !indirect.includes(table) && ![UNNAMED, ...columns].some((column) => assigned.has(column));
}
