import type { TableName } from '../../base/sql-types.ts';

/** The ways to write a table, as bits. */
export const INSERT = 1;
export const UPDATE = 2;
export const DELETE = 4;
export const TRUNCATE = 8;
export const ANY_WRITE = INSERT | UPDATE | DELETE | TRUNCATE;

/** Among assigned columns, or as the name of a setting: the text does not say which. */
export const UNNAMED = '*';

/** A change to a setting that could change what a query returns. */
export interface SettingChange {
  readonly name: string;
  /** It ends with the transaction. */
  readonly local: boolean;
  /** Null if the setting goes back to its default; absent if the text does not say. */
  readonly value?: string | null | undefined;
}

/** What some SQL names. What those names lead to is for the catalog to say. */
export class SqlAccess {
  /** Ways of writing, by table. */
  readonly writes = new Map<string, number>();
  /** The columns that its updates set. */
  readonly assigned = new Set<string>();
  readonly calls = new Set<string>();
  /** The tables and views that it reads, as the database spells them. */
  readonly reads = new Map<string, TableName>();
  /** The schemas that qualify what it writes or calls. */
  readonly schemas = new Set<string>();
  readonly settings: SettingChange[] = [];
  /** A keyword whose value is the time or comes from the session. */
  volatile: string | undefined = undefined;
  /** The first part of it that is not understood, and so may do anything. */
  notUnderstood: string | undefined = undefined;

  addWrite(table: string, ways: number): void {
    this.writes.set(table, (this.writes.get(table) ?? 0) | ways);
  }

  addRead(name: string, schema?: string): void {
    this.reads.set(schema === undefined ? name : `${schema}\0${name}`, { name, schema });
  }

  /** Takes in the names of `other`. */
  merge(other: SqlAccess): this {
    for (const [table, ways] of other.writes) this.addWrite(table, ways);
    for (const [key, table] of other.reads) this.reads.set(key, table);
    for (const list of ['assigned', 'calls', 'schemas'] as const) for (const name of other[list]) this[list].add(name);
    this.volatile ??= other.volatile;
    this.notUnderstood ??= other.notUnderstood;
    return this;
  }
}
