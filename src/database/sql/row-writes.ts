// Reads a simple insert, update, delete or upsert row by row, so that rows mode can drop just those rows.
import { type ColumnValues, pickValues, type RowWrite } from '../../base/row-write.ts';
import { columnOf, equalitiesOf, itemsOf, valuesOf } from './equalities.ts';
import { type SqlSyntax, wordSet } from './lexer.ts';
import { isName, NotUnderstood, splitAt, type Token, tokenTreeOf } from './token-tree.ts';

const MAX_LENGTH = 1_000_000;
/** MySQL runs the text of such a comment only on some versions. */
const VERSIONED_COMMENT = /\/\*M?!/;
/** The words that end a clause. Of what they begin, only WHERE and RETURNING are understood after assignments. */
const AFTER_ASSIGNMENTS = wordSet('where returning from order limit on');
const AFTER_CONDITION = wordSet('returning on');
const AFTER_VALUES = wordSet('on as returning');

/** The expression that each column is set to. */
type Assignments = ReadonlyMap<string, readonly Token[]>;

function known<T>(value: T | undefined | false): T {
  if (value === undefined || value === false) throw new NotUnderstood('not a simple write');
  return value;
}

/** Reads `case when ... then ... else column end`, which is how MikroORM gives several rows a value each. */
function branchesOf(column: string, tokens: readonly Token[]): [ColumnValues[], readonly Token[]][] | undefined {
  const [chosen, otherwise = [], ...more] = splitAt(tokens.slice(0, -1), 'else');
  const [head, ...branches] = splitAt(chosen, 'when').map((branch) => splitAt(branch, 'then'));
  const isSimple =
    tokens.at(-1)?.word === 'end' &&
    tokens.findLastIndex(({ word }) => word === 'case') === 0 &&
    head.flat().length === 1 &&
    more.length === 0 &&
    columnOf(otherwise) === column;
  return isSimple ? branches.map(([condition, value = []]) => [equalitiesOf(condition), value]) : undefined;
}

/** The column that an upsert's `excluded.column`, or MySQL's `values(column)`, takes from the row to insert. */
function proposedColumnOf([first, ...rest]: readonly Token[]): string | undefined {
  if (first?.word === 'values' && rest.length === 1) return columnOf(rest[0].inner);
  return first?.text === 'excluded' && rest.length === 2 ? columnOf([first, ...rest]) : undefined;
}

/** The constants among these assignments. `proposed` are the values that an upsert would have inserted. */
function assignedValues(assignments: Assignments, proposed: ColumnValues = {}): ColumnValues {
  const copied = pickValues(proposed, (column) => proposedColumnOf(assignments.get(column) ?? []) === column);
  return { ...valuesOf([...assignments.keys()], [...assignments.values()]), ...copied };
}

class RowWriteParser {
  readonly #tokens: readonly Token[];
  readonly #keyColumns: ReadonlySet<string>;
  #at = 0;

  constructor(tokens: readonly Token[], keyColumns: ReadonlySet<string>) {
    this.#tokens = tokens;
    this.#keyColumns = keyColumns;
  }

  parse(): RowWrite[] {
    const writes = this.#statement();
    known(this.#at === this.#tokens.length || this.#take('returning'));
    return writes;
  }

  #statement(): RowWrite[] {
    if (this.#take('update')) return this.#update();
    if (this.#take('insert', 'into') || this.#take('insert', 'ignore', 'into')) return this.#insert();
    known(this.#take('delete', 'from'));
    this.#skipTable();
    return this.#condition().map((where) => ({ where }));
  }

  #update(): RowWrite[] {
    this.#skipTable();
    known(this.#take('set'));
    const assignments = this.#assignments();
    const constants = this.#keysIn(assignedValues(assignments));
    const rowFor = (where: ColumnValues) => ({
      ...this.#keysIn(pickValues(where, (column) => !assignments.has(column))),
      ...constants,
    });
    // A key column that gets a value for each row has a write for each branch. The other columns share one for each row.
    const set: string[] = [];
    const branchWrites = [...assignments].flatMap(([column, expression]) => {
      const branches = this.#keyColumns.has(column) ? branchesOf(column, expression) : undefined;
      if (!branches) set.push(column);
      return (branches ?? []).flatMap(([choices, value]) =>
        choices.map((where) => ({ set: [column], row: { ...rowFor(where), ...valuesOf([column], [value]) } })),
      );
    });
    return [...this.#condition().map((where) => ({ where, set, row: rowFor(where) })), ...branchWrites];
  }

  #insert(): RowWrite[] {
    this.#skipTable();
    const columns = this.#columnList();
    known(this.#take('values'));
    const tuples = splitAt(this.#takeUntil(AFTER_VALUES), ',').map((tuple) =>
      known(tuple.length === 1 && tuple[0].word === '(' && itemsOf(tuple)),
    );
    const rows = tuples.map((items) => this.#keysIn(valuesOf(columns, items)));
    const inserts = rows.map((row) => ({ row }));
    const conflict = this.#conflictTarget();
    if (!conflict) return inserts;
    const assignments = this.#assignments();
    // This condition can only leave rows out.
    if (this.#take('where')) this.#takeUntil(AFTER_CONDITION);
    const set = [...assignments.keys()];
    const unknownIn = (at: number) =>
      columns.filter((name, i) => !Object.hasOwn(rows[at], name) && tuples[at][i]?.[0]?.word !== 'default');
    const updates = rows.map((where, at) => {
      const kept = pickValues(where, (column) => conflict.includes(column) && !assignments.has(column));
      const row = { ...kept, ...this.#keysIn(assignedValues(assignments, where)) };
      return { where, conflict, ...(conflict.length === 0 && { unknown: unknownIn(at) }), set, row };
    });
    return [...inserts, ...updates];
  }

  /** Reads up to an upsert's assignments. Undefined if the statement updates no row. */
  #conflictTarget(): string[] | undefined {
    if (this.#take('on', 'duplicate', 'key', 'update')) return [];
    if (!this.#take('on', 'conflict') || this.#take('do', 'nothing')) return undefined;
    const columns = this.#columnList();
    return this.#take('do', 'nothing') ? undefined : known(this.#take('do', 'update', 'set') && columns);
  }

  #condition(): ColumnValues[] {
    known(this.#take('where'));
    const choices = equalitiesOf(this.#takeUntil(AFTER_CONDITION)).map((values) => this.#keysIn(values));
    return known(choices.every((values) => Object.keys(values).length > 0) && choices);
  }

  #assignments(): Assignments {
    const all = splitAt(this.#takeUntil(AFTER_ASSIGNMENTS), ',');
    const assignments = new Map(
      all.map((tokens) => [known(tokens[1]?.text === '=' && columnOf(tokens.slice(0, 1))), tokens.slice(2)]),
    );
    return known(assignments.size === all.length && assignments);
  }

  #columnList(): string[] {
    known(this.#take('('));
    return splitAt(this.#tokens[this.#at - 1].inner, ',').map((tokens) =>
      known(tokens.length === 1 && columnOf(tokens)),
    );
  }

  /** Steps over one table's name and alias. The statement's parser has found out which table that is. */
  #skipTable(): void {
    do known(this.#at < this.#tokens.length && isName(this.#tokens[this.#at++]));
    while (this.#take('.') || this.#take('as'));
  }

  #keysIn(values: ColumnValues): ColumnValues {
    return pickValues(values, (column) => this.#keyColumns.has(column));
  }

  /** Steps over these words if they come next, and returns whether they do. */
  #take(...words: string[]): boolean {
    const found = words.every((word, i) => this.#tokens[this.#at + i]?.word === word);
    if (found) this.#at += words.length;
    return found;
  }

  #takeUntil(stops: ReadonlySet<string>): readonly Token[] {
    const from = this.#at;
    while (this.#at < this.#tokens.length && !stops.has(this.#tokens[this.#at].word)) this.#at++;
    return this.#tokens.slice(from, this.#at);
  }
}

/**
 * Lists what some SQL does to each row, with the values of `keyColumns` and of no others. Undefined unless the SQL is
 * one statement on one table, which finds its rows by constants in those columns.
 */
export function parseRowWrites(
  sql: string,
  syntax: SqlSyntax,
  keyColumns: ReadonlySet<string>,
): RowWrite[] | undefined {
  if (sql.length > MAX_LENGTH || VERSIONED_COMMENT.test(sql)) return undefined;
  try {
    const [statement, ...others] = splitAt(tokenTreeOf(sql, syntax), ';');
    return others.flat().length === 0 ? new RowWriteParser(statement, keyColumns).parse() : undefined;
  } catch {
    // The application's statement must run whatever goes wrong here.
    return undefined;
  }
}
