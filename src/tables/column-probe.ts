import { isString } from '../base/column-types/codec.ts';
import { hasCase, NON_ASCII } from '../base/column-types/text-codecs.ts';
import type { Query, RowData, TableName } from '../base/sql-types.ts';
import { dottedName } from '../base/sql-types.ts';

/** What the codecs need to know about a table's data, which the catalog does not say. */
export interface ProbeFindings {
  /** The columns that memory may compare: no row meets the type's `unless` condition, or exact floats were read. */
  readonly proven: ReadonlySet<string>;
  /**
   * For each case-insensitive column, the database's `lower()` of each letter in it. A column is missing if its
   * `lower()` cannot be copied in memory, as when it does not turn 'I' into 'i'.
   */
  readonly lower: ReadonlyMap<string, ReadonlyMap<string, string>>;
}

/** Collects questions about a table's columns, sends them as one statement, and holds the answers. */
export class ColumnProbe implements ProbeFindings {
  readonly proven = new Set<string>();
  readonly lower = new Map<string, ReadonlyMap<string, string>>();
  readonly #from: string;
  readonly #selects: string[] = [];
  readonly #params: unknown[] = [];
  readonly #readers: ((row: RowData) => void)[] = [];

  constructor(table: TableName) {
    this.#from = dottedName(table);
  }

  /** Records whether any row has met the column's `unless` condition. */
  noteCondition(column: string, { met }: { met: boolean }): void {
    if (!met) this.proven.add(column);
  }

  askCondition(column: string, unless: string): void {
    const alias = this.#select(`exists (select 1 from ?? where ${unless})`, this.#from, column);
    this.#readers.push((row) => this.noteCondition(column, { met: Number(row[alias]) !== 0 }));
  }

  /** Asks how the database lowers `letters`, unless the `earlier` answer covers them all. */
  askLower(column: string, letters: readonly string[], earlier: ReadonlyMap<string, string> | undefined): void {
    if (earlier && letters.every((letter) => earlier.has(letter))) {
      this.lower.set(column, earlier);
      return;
    }
    const text = letters.join('|');
    const asColumn = this.#select('lower(coalesce((select ?? from ?? where 1 = 0), ?))', column, this.#from, text);
    const asLiteral = this.#select('lower(?)', text);
    this.#readers.push((row) => {
      const lowered = String(row[asColumn]).split('|');
      const usable = row[asColumn] === row[asLiteral] && lowered[0] === 'i' && lowered.length === letters.length;
      if (usable) this.lower.set(column, new Map(letters.map((letter, i) => [letter, lowered[i]])));
    });
  }

  /** Sends the questions. Resolves to false if there were none. */
  async send(query: Query): Promise<boolean> {
    if (this.#selects.length === 0) return false;
    const [row] = await query(`select ${this.#selects.join(', ')}`, this.#params);
    for (const read of this.#readers) read(row);
    return true;
  }

  /** Adds an expression to the select list, and returns its alias. */
  #select(sql: string, ...params: unknown[]): string {
    const alias = `c${this.#selects.length}`;
    this.#selects.push(`${sql} as ${alias}`);
    this.#params.push(...params);
    return alias;
  }
}

/** A letter in both cases. Capital sigma is left out, as its lower case depends on its place in the word. */
const formsOf = (char: string) =>
  [char, char.toUpperCase(), char.toLowerCase()].filter((form) => [...form].length === 1 && form !== 'Σ');

/**
 * The letters to ask `lower()` about: 'I', which Turkish lowers differently, and then both cases of each non-ASCII
 * letter in the column.
 */
export function casedLettersIn(data: readonly RowData[], property: string): string[] {
  const letters = new Set(['I']);
  const add = (char: string) => {
    if (char < '\x80' || letters.has(char) || !hasCase(char)) return;
    for (const form of formsOf(char)) letters.add(form);
  };
  for (const { [property]: value } of data) {
    if (isString(value) && NON_ASCII.test(value)) for (const char of value) add(char);
  }
  return [...letters];
}
