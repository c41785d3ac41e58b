import type { TableName } from '../../base/sql-types.ts';

/** The kinds of write, as bits. A value named `ways` is a combination of these. */
export const INSERT = 1;
export const UPDATE = 2;
export const DELETE = 4;
export const TRUNCATE = 8;
export const ANY_WRITE = INSERT | UPDATE | DELETE | TRUNCATE;

/** Stands for an assigned column, or a setting, whose name the SQL text does not reveal. */
export const UNNAMED = '*';

/** A change to a setting that could change what a query returns. */
export interface SettingChange {
  readonly name: string;
  /** The change ends with the transaction. */
  readonly local: boolean;
  /** Null if the setting goes back to its default, and undefined if the SQL text does not reveal the value. */
  readonly value?: string | null | undefined;
}

/** The tables, functions and settings that some SQL names in its own text. The catalog says what those lead to. */
export class SqlAccess {
  /** The kinds of write made to each table. */
  readonly writes = new Map<string, number>();
  /** The columns that the SQL's updates set. */
  readonly assigned = new Set<string>();
  /** The columns of the new row that this code could change, if it runs as a trigger. */
  readonly rewritten = new Set<string>();
  readonly calls = new Set<string>();
  /** The tables and views that the SQL reads, spelled as in the database. */
  readonly reads = new Map<string, TableName>();
  /** The schemas that qualify the tables which the SQL writes, or the functions which it calls. */
  readonly schemas = new Set<string>();
  readonly settings: SettingChange[] = [];
  /** Names the first keyword, or the like, whose value depends on the time or the session. */
  volatile: string | undefined = undefined;
  /** Names the first part of the SQL that could not be parsed, and so may do anything. */
  notUnderstood: string | undefined = undefined;

  addWrite(table: string, ways: number): void {
    this.writes.set(table, (this.writes.get(table) ?? 0) | ways);
  }

  addRead(name: string, schema?: string): void {
    this.reads.set(schema === undefined ? name : `${schema}\0${name}`, { name, schema });
  }

  /** Adds everything from `other`, except its settings. */
  merge(other: SqlAccess): this {
    for (const [table, ways] of other.writes) this.addWrite(table, ways);
    for (const [key, table] of other.reads) this.reads.set(key, table);
    for (const list of ['assigned', 'calls', 'schemas'] as const) for (const name of other[list]) this[list].add(name);
    this.volatile ??= other.volatile;
    this.notUnderstood ??= other.notUnderstood;
    return this;
  }
}
