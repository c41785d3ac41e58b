import { comparableName } from '../../base/sql-types.ts';
import { NOT_CALLS, VOLATILE_KEYWORDS } from './builtin-functions.ts';
import { type SqlLexer, wordSet } from './lexer.ts';
import { addSettingChange, SetConfigCall } from './settings.ts';
import { DELETE, INSERT, type SqlAccess, UNNAMED, UPDATE } from './sql-access.ts';

const MODIFIERS = wordSet('low_priority high_priority delayed quick ignore or replace rollback abort fail');
const ENDS_FROM = wordSet('select where group order having limit returning union intersect except window values');
/**
 * After these words, `update`, `delete` or `insert` names no table: it is a row lock, an upsert or a MERGE's action.
 */
const BEFORE_ACTION = wordSet('for key do then');
/** After these tokens, a name with a parenthesis is a type, or an alias with its columns, and not a call. */
const BEFORE_ALIAS = wordSet('as with recursive : )');
/** Keywords that PostgreSQL also accepts, without quotes, as a table's name. */
const UNRESERVED = wordSet('insert update delete merge replace set values straight_join');
const WAYS: Record<string, number> = { update: UPDATE, delete: DELETE, replace: INSERT | DELETE, merge: 0 };
/** The value of `#previous` after a table's name. */
const TABLE = '\0';

/** The scanner's state at one depth of parentheses. */
interface NestingLevel {
  /** The scanner is in a list of tables, where a comma is followed by another table. */
  from: boolean;
  /** The scanner is in a list of assignments, where a comma is followed by a column. */
  set: boolean;
  /** The kinds of write made to the tables in this list, or 0 for a read. MySQL can write any table that is joined. */
  ways: number;
}

const PLAIN: NestingLevel = Object.freeze({ from: false, set: false, ways: 0 });

/**
 * Finds the tables and functions in one statement or expression, without parsing all of it. When in doubt it names too
 * many, as a name that is missed could leave the cache stale.
 */
class ClauseScanner {
  readonly #lexer: SqlLexer;
  readonly #access: SqlAccess;
  #level = PLAIN;
  readonly #outer: NestingLevel[] = [];
  readonly #configCalls: SetConfigCall[] = [];
  #previous = '';
  #expected: 'table' | 'column' | undefined = undefined;
  /** The table that the actions of an upsert or a MERGE write. */
  #target: string | undefined = undefined;

  constructor(lexer: SqlLexer, access: SqlAccess) {
    this.#lexer = lexer;
    this.#access = access;
  }

  scan(stops: ReadonlySet<string> | undefined): void {
    const lexer = this.#lexer;
    while (!lexer.done) {
      if (this.#outer.length === 0 && (lexer.is(';') || stops?.has(lexer.token))) return;
      this.#configCalls.at(-1)?.see(lexer, this.#outer.length);
      if (lexer.isName || this.#isTableInQuotes()) this.#scanName();
      else this.#scanMark();
    }
  }

  /** SQLite accepts a string literal where a table's name belongs. */
  #isTableInQuotes(): boolean {
    return this.#expected === 'table' && this.#lexer.kind === 'text' && this.#lexer.syntax === 'sqlite';
  }

  #scanMark(): void {
    const { token } = this.#lexer;
    const expected = this.#expected;
    this.#expected = undefined;
    if (token === '(') this.#openParenthesis(expected);
    else if (token === ')') this.#closeParenthesis();
    else if (token === ',') this.#scanComma();
    else if (token === '@' && this.#lexer.syntax === 'mysql') this.#access.volatile ??= 'a variable';
    this.#previous = token;
    this.#lexer.next();
  }

  #openParenthesis(expected: string | undefined): void {
    if (expected === 'column') this.#access.assigned.add(UNNAMED);
    this.#outer.push(this.#level);
    if (expected === 'table') this.#expected = expected;
    else this.#level = PLAIN;
  }

  #closeParenthesis(): void {
    if (this.#configCalls.at(-1)?.depth === this.#outer.length) {
      addSettingChange(this.#access, (this.#configCalls.pop() as SetConfigCall).setting);
    }
    this.#level = this.#outer.pop() ?? PLAIN;
  }

  #scanComma(): void {
    if (this.#level.from) this.#expected = 'table';
    else if (this.#level.set) this.#expected = 'column';
    else if (this.#configCalls.length === 0) this.#lexer.skipConstants();
  }

  #scanName(): void {
    const lexer = this.#lexer;
    const access = this.#access;
    const [previous, expected] = [this.#previous, this.#expected];
    let word = lexer.token;
    let name = lexer.spelling;
    let schema: string | undefined;
    lexer.next();
    while (lexer.take('.') && lexer.isName) {
      [word, schema, name] = ['', name, lexer.spelling];
      lexer.next();
    }
    this.#previous = word;
    this.#expected = undefined;

    if (expected === 'column') {
      // In `a.b`, either part may be the column: `b` of the table `a`, or `a` with its field `b`.
      access.assigned.add(comparableName(name)).add(comparableName(schema ?? name));
    } else if (word && previous !== '.' && this.#scanKeyword(word, previous, expected)) return;
    else if (expected === 'table' && (this.#level.ways !== 0 || !lexer.is('('))) this.#addTable(name, schema);
    else if (lexer.is('(') && !NOT_CALLS.has(word) && !this.#isAlias(previous))
      this.#addCall(comparableName(name), schema);
  }

  #isAlias(previous: string): boolean {
    return previous === TABLE || (BEFORE_ALIAS.has(previous) && (previous !== ')' || this.#level.from));
  }

  #addTable(spelling: string, schema: string | undefined): void {
    const { ways, from } = this.#level;
    this.#previous = TABLE;
    if (ways === 0) {
      this.#access.addRead(spelling, schema);
      return;
    }
    const name = comparableName(spelling);
    this.#access.addWrite(name, ways);
    if (schema) this.#access.schemas.add(schema);
    if (name === 'pg_settings') this.#access.settings.push({ name: UNNAMED, local: false });
    this.#target = name;
    if (!from) this.#level = PLAIN;
  }

  #addCall(name: string, schema: string | undefined): void {
    if (name === 'set_config' && this.#lexer.syntax === 'postgres') {
      this.#configCalls.push(new SetConfigCall(this.#outer.length + 1));
      this.#access.volatile ??= name;
      return;
    }
    this.#access.calls.add(name);
    if (schema) this.#access.schemas.add(schema);
  }

  /** Handles a keyword, with the lexer at the token after it. Returns false if the word is not a keyword here. */
  #scanKeyword(word: string, previous: string, expected: string | undefined): boolean {
    if (expected === 'table' && previous !== '(' && UNRESERVED.has(word)) return false;
    switch (word) {
      case 'from':
        return previous === 'distinct' || this.#startTableList(0);
      case 'table':
        return this.#startTableList(0);
      case 'join':
      case 'straight_join':
        return previous === 'select' || this.#startTableList(this.#level.ways);
      case 'using':
        // After a join, the parenthesis holds columns. Mistaking them for tables that are read does no harm.
        return (this.#lexer.is('(') && this.#level.ways !== 0) || this.#startTableList(this.#level.ways);
      case 'only':
      case 'lateral':
        return expected === 'table' && this.#beforeTable(word);
      case 'set':
        return !this.#lexer.is('=') && previous !== 'character' && this.#startAssignments();
      case 'insert':
      case 'replace':
      case 'merge':
      case 'update':
      case 'delete':
        return this.#startWrite(word, previous);
      default:
        return this.#scanOtherWord(word, previous, expected);
    }
  }

  /** Handles ONLY and LATERAL, which a table still follows. */
  #beforeTable(word: string): true {
    // The target of a write can be in parentheses, as in `update only (plan)`.
    if (word === 'only' && this.#level.ways !== 0) this.#lexer.take('(');
    this.#expected = 'table';
    return true;
  }

  #scanOtherWord(word: string, previous: string, expected: string | undefined): boolean {
    const volatile = VOLATILE_KEYWORDS.has(word) || (word === 'user' && this.#lexer.syntax === 'postgres');
    if (volatile) this.#access.volatile ??= word;
    if (!ENDS_FROM.has(word) || (word === 'window' && expected === 'table')) return false;
    // MySQL's `force index for order by (...)` does not end the list of tables.
    if (previous !== 'for') this.#level = PLAIN;
    return true;
  }

  #startTableList(ways: number): true {
    this.#level = { from: true, set: false, ways };
    this.#expected = 'table';
    return true;
  }

  #startAssignments(): true {
    this.#level = { from: false, set: true, ways: 0 };
    this.#expected = 'column';
    return true;
  }

  #startWrite(word: string, previous: string): boolean {
    const lexer = this.#lexer;
    const mysql = lexer.syntax === 'mysql';
    if (this.#isNameHere(word, previous)) return false;
    const ownWays = WAYS[word] ?? INSERT;
    if (BEFORE_ACTION.has(previous)) return this.#scanAction(ownWays, previous);
    const ways = ownWays | this.#skipModifiers();
    if (!lexer.take('into')) lexer.take('from');
    // A MERGE that does nothing still fires statement triggers.
    this.#level = { from: mysql && (word === 'update' || word === 'delete'), set: false, ways: ways || INSERT };
    this.#expected = 'table';
    if (word === 'delete' && mysql) this.#aliasesBeforeFrom();
    return true;
  }

  /** Whether a word that can begin a write, such as `replace`, is here the name of a function or a table. */
  #isNameHere(word: string, previous: string): boolean {
    const lexer = this.#lexer;
    const mysql = lexer.syntax === 'mysql';
    if (word !== 'replace' && word !== 'merge' && !(word === 'insert' && mysql)) return false;
    if (lexer.is('(') || previous === 'do' || previous === 'then') return true;
    return !lexer.is('into') && (!mysql || word === 'merge');
  }

  /** Handles a row lock, or a write to the table that an upsert or a MERGE has already named. */
  #scanAction(ways: number, previous: string): true {
    const mysql = this.#lexer.syntax === 'mysql';
    if (previous === 'for' || (previous === 'key' && !mysql)) return true;
    if (this.#target) this.#access.addWrite(this.#target, ways);
    return !mysql || this.#startAssignments();
  }

  /** Skips modifiers such as IGNORE and OR REPLACE, and returns the kinds of write that they add. */
  #skipModifiers(): number {
    const lexer = this.#lexer;
    let ways = 0;
    while (lexer.syntax !== 'postgres' && MODIFIERS.has(lexer.token) && this.#isModifier(lexer.token)) {
      if (lexer.is('replace')) ways |= DELETE;
      this.#previous = lexer.token;
      lexer.next();
    }
    return ways;
  }

  /** SQLite's modifiers follow OR. Anywhere else, those words are ordinary names. */
  #isModifier(word: string): boolean {
    if (this.#lexer.syntax === 'sqlite') return word === 'or' || this.#previous === 'or';
    return word !== 'abort' && word !== 'fail' && word !== 'rollback';
  }

  /** Handles MySQL's `delete a, b from t a join u b`, where the first names may be aliases of the tables after FROM. */
  #aliasesBeforeFrom(): void {
    const lexer = this.#lexer;
    const level = this.#level;
    do {
      if (lexer.is('(')) return;
      this.#expected = 'table';
      this.#scanName();
      lexer.take('*');
    } while (lexer.take(','));
    if (lexer.take('from')) this.#startTableList(level.ways);
  }
}

/** Scans up to a semicolon or one of `stops` outside parentheses, and adds the names that it finds to `access`. */
export function scanClauses(lexer: SqlLexer, access: SqlAccess, stops?: ReadonlySet<string>): void {
  new ClauseScanner(lexer, access).scan(stops);
}
