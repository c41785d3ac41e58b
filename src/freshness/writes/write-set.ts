import { isDeepStrictEqual } from 'node:util';
import { unique } from '../../base/lists.ts';
import { pickValues, type RowWrite } from '../../base/row-write.ts';
import { SqlAccess, UNNAMED } from '../../database/sql/sql-access.ts';
import { addChange, type ChangedRowValues, type TableChange } from '../changes.ts';
import type { WriteImpact } from './table-watchlist.ts';

/** What some statements, such as those of one transaction, have done to the watched tables. */
export class WriteSet {
  /** The tables that were written, each with what is known of its changed rows. */
  readonly written = new Map<string, TableChange>();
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

  /** Adds one statement. `changeOf` gives what is known of the rows that the statement itself changes in a table. */
  record(access: SqlAccess, impact: WriteImpact, changeOf: (table: string) => TableChange): void {
    for (const table of impact.written) addChange(this.written, table, allowFor(impact, table, changeOf(table)));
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
      const change = this.written.get(table);
      if (!change || !isDeepStrictEqual(allowFor(impact, table, change), change)) addChange(discovered.written, table);
    }
    for (const table of impact.indirect) if (!this.maybeWritten.has(table)) discovered.maybeWritten.add(table);
    discovered.suspect = impact.suspect;
    this.add(discovered);
    return discovered;
  }

  add(other: WriteSet): void {
    for (const [table, change] of other.written) addChange(this.written, table, change);
    for (const table of other.maybeWritten) this.maybeWritten.add(table);
    this.suspect ??= other.suspect;
    this.changesCatalog ||= other.changesCatalog;
    if (other.unresolved) this.unresolved = (this.unresolved ?? new SqlAccess()).merge(other.unresolved);
  }
}

/** What is left known of a statement's change to a table, given the triggers and cascades that it sets off. */
function allowFor(
  { indirect, assigned, rewritten }: WriteImpact,
  table: string,
  { owners, rows }: TableChange,
): TableChange {
  if (indirect.includes(table)) return { owners: undefined, rows: undefined };
  const columnsOf = (values: ChangedRowValues) => [...values.keys()].flatMap((list) => list.toLowerCase().split(','));
  const mayChange = (column: string) => assigned.has(column) || rewritten.has(column);
  const moved = [UNNAMED, ...(owners ?? []).flatMap(columnsOf)].some(mayChange);
  return { owners: moved ? undefined : owners, rows: rows?.map((write) => withoutValuesOf(rewritten, write)) };
}

/** Takes the values of these columns for unknown, as a trigger can replace them. */
function withoutValuesOf(columns: ReadonlySet<string>, write: RowWrite): RowWrite {
  const { where, conflict, unknown, set, row } = write;
  if (columns.size === 0 || !row) return write;
  const isKept = (column: string) => !columns.has(column) && !columns.has(UNNAMED);
  return {
    ...write,
    // An upsert finds its row by the values that the trigger leaves.
    ...(where && conflict && { where: pickValues(where, isKept) }),
    ...(unknown && { unknown: unique([...unknown, ...columns]) }),
    ...(set && { set: unique([...set, ...columns]) }),
    row: pickValues(row, isKept),
  };
}
