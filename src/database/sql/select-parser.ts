// Finds all that the result of a PostgreSQL select rests on. `clause-scanner.ts` follows writes, and may name too many
// tables. This names exactly those that are read, and refuses a statement that it does not understand.
import type { TableName } from '../../base/sql-types.ts';
import { VOLATILE_KEYWORDS } from './builtin-functions.ts';
import { wordSet } from './lexer.ts';
import { END, isName, NotUnderstood, type Token, tokenTreeOf } from './token-tree.ts';

/** The names in a select. The catalog says what they stand for. */
export class SelectParts {
  readonly tables: TableName[] = [];
  /** The names before a parenthesis, keywords included. */
  readonly calls = new Set<string>();
  /** The names after a dot. PostgreSQL reads `t.f` as `f(t)` if there is no such column. */
  readonly fields = new Set<string>();
  /** Each run of operator characters. Keywords such as IN compare without one, and `::` stands for any cast. */
  readonly operators = new Set(['<=', '>=', '<>']);
  /** The types that values are cast to. */
  readonly types = new Set<string>();
  /** The names in whatever is cast to a time. */
  readonly castToTime = new Set<string>();
  /** The names that the statement may give to values of its own. */
  readonly aliases = new Set<string>();
  /** All names outside lists of tables. */
  readonly names = new Set<string>();
  /** Whether it selects from anything but tables, so that a column's name may be one of `aliases`. */
  derived = false;
  /** Whether it selects from a function, whose alias may be a plain value and not a row. */
  fromFunction = false;
  /** Names the first keyword or string whose value depends on the time or the session. */
  volatile: string | undefined = undefined;
}

export const TIME_TYPES = wordSet('date time timestamp timestamptz');

const QUERY_STARTS = wordSet('select with table');
/** All of these are reserved, so none can be an alias. */
const ENDS_FROM = wordSet('select where group having window order limit offset fetch union intersect except');
/** The words that can follow a table, and come before a parenthesis, without being the table's alias. */
const AFTER_TABLE = wordSet('on using join tablesample for');
/** In the arguments of these, FROM and FOR are only separators. */
const WORDY_CALLS = wordSet('extract substring overlay trim');
const REFUSED = new Map([
  ['for', 'a lock'],
  ['into', 'INTO'],
  ['tablesample', 'TABLESAMPLE'],
]);
/** These can change while the rows do not, as at a row lock or a vacuum. */
const SYSTEM_COLUMNS = wordSet('ctid xmin xmax cmin cmax tableoid');
/** After any other word, a name may be an alias, and a string is of the type that the word names. */
const BEFORE_VALUE = wordSet(`
  select distinct all by where having on and or not between symmetric case when then else from for in like ilike to
  similar escape both leading trailing placing variadic limit offset zone e b x n`);
const PATTERN_WORDS = wordSet('like ilike similar');
const CLOCK_WORD = /(?<![a-z])(?:now|today|tomorrow|yesterday)(?![a-z])/i;

const isParenthesis = ({ word }: Token) => word === '(';

function isQuery(tokens: readonly Token[]): boolean {
  const [first = END, second = END] = tokens;
  return QUERY_STARTS.has(first.word) || (first.word === 'values' && isParenthesis(second));
}

/** Reads the tokens at one depth of brackets. */
class LevelParser {
  #at = 0;
  /** Set in a list of tables, where a comma is followed by another. */
  #inFrom = false;
  /** The names that WITH has defined here, which hide tables. */
  #defined: readonly string[];
  readonly #tokens: readonly Token[];
  readonly #parts: SelectParts;

  constructor(tokens: readonly Token[], parts: SelectParts, defined: readonly string[]) {
    this.#tokens = tokens;
    this.#parts = parts;
    this.#defined = defined;
  }

  query(): void {
    if (this.#take('with')) this.#definitions();
    if (!isParenthesis(this.#peek()) && !isQuery([this.#peek(), this.#peek(1)]))
      throw new NotUnderstood('a part that is no query');
    this.#rest();
  }

  #peek(offset = 0): Token {
    return this.#tokens[this.#at + offset] ?? END;
  }

  #next(): Token {
    return this.#tokens[this.#at++] ?? END;
  }

  #take(word: string): boolean {
    if (this.#peek().word !== word) return false;
    this.#at++;
    return true;
  }

  #takePath(): string[] {
    const path: string[] = [];
    do {
      if (!isName(this.#peek())) throw new NotUnderstood('unusual syntax');
      path.push(this.#next().text);
    } while (this.#take('.'));
    return path;
  }

  #inside({ inner }: Token): LevelParser {
    return new LevelParser(inner, this.#parts, this.#defined);
  }

  /** Reads the list after WITH. Without RECURSIVE, a name hides a table only after its own definition. */
  #definitions(): void {
    const recursive = this.#take('recursive');
    const bodies: Token[] = [];
    do {
      const name = this.#next().text;
      if (isParenthesis(this.#peek())) this.#columnNames();
      while (isName(this.#peek())) this.#at++;
      if (recursive) bodies.push(this.#next());
      else this.#inside(this.#next()).query();
      this.#defined = [...this.#defined, name];
    } while (this.#take(','));
    for (const body of bodies) this.#inside(body).query();
    this.#parts.derived = true;
  }

  #columnNames(): void {
    const { inner } = this.#next();
    if (!inner.every((token, i) => (i % 2 ? token.word === ',' : isName(token))))
      throw new NotUnderstood('a list of columns with their types');
    for (const { text } of inner) this.#parts.aliases.add(text);
    this.#parts.derived = true;
  }

  /** Reads to the end of the level. `call` is the word before its parenthesis. */
  #rest(call = ''): void {
    while (this.#peek() !== END) {
      const { word } = this.#peek();
      if (WORDY_CALLS.has(call) && (word === 'from' || word === 'for')) this.#at++;
      else if (call === 'cast' && word === 'as') this.#cast(this.#tokens.slice(0, this.#at++));
      else this.#step();
    }
  }

  #step(): void {
    const { kind, word } = this.#peek();
    if (kind === 'word' || kind === 'name') this.#name();
    else if (kind === 'group') this.#group();
    else if (kind === 'text') this.#string();
    else if (kind === 'operator') this.#parts.operators.add(this.#next().text);
    else this.#mark(word);
  }

  #group(): void {
    const call = this.#peek(-1).word;
    const group = this.#next();
    if (isQuery(group.inner)) this.#inside(group).query();
    else this.#inside(group).#rest(call);
    if (this.#peek().word === '.' && isName(this.#peek(1))) throw new NotUnderstood('a field of a composite value');
  }

  #mark(mark: string): void {
    const at = this.#at++;
    if (mark === ',' && this.#inFrom) this.#source();
    else if (mark === ':' && this.#take(':')) this.#cast(this.#operandBefore(at));
    else if (mark === ';' && this.#peek() !== END) throw new NotUnderstood('several statements');
  }

  #name(): void {
    const parts = this.#parts;
    const [before, { word, text }, after] = [this.#peek(-1), this.#peek(), this.#peek(1)];
    this.#at++;
    if (SYSTEM_COLUMNS.has(text)) throw new NotUnderstood(`the system column ${text}`);
    if (this.#keyword(word, before.text)) return;
    parts.names.add(text);
    const beforeString = (after.word === 'e' ? this.#peek(1) : after).kind === 'text';
    if (isParenthesis(after)) this.#call(text, after);
    else if (beforeString && !BEFORE_VALUE.has(word)) parts.types.add(text);
    else if (before.word === '.') parts.fields.add(text);
    else if (!['end', 'operator', 'mark'].includes(before.kind) && !BEFORE_VALUE.has(before.word))
      parts.aliases.add(text);
  }

  /** Returns whether the word, which has been taken, begins a list of tables or an item of one. */
  #keyword(word: string, before: string): boolean {
    const parts = this.#parts;
    const refused = REFUSED.get(word);
    if (refused) throw new NotUnderstood(refused);
    if (VOLATILE_KEYWORDS.has(word) || word === 'user') parts.volatile ??= word;
    if (PATTERN_WORDS.has(word)) parts.operators.add('!~~*');
    const afterTime = before === 'time' || (before === '(' && this.#peek(-3).text === 'time');
    if (word === 'with' && afterTime) parts.types.add('timetz');
    if (ENDS_FROM.has(word) && before !== 'within') this.#inFrom = false;
    const compares = this.#peek(-2).word === 'distinct' && ['is', 'not'].includes(this.#peek(-3).word);
    const starts = word === 'join' || word === 'table' || (word === 'from' && !compares);
    if (starts) this.#source();
    return starts;
  }

  #call(name: string, { inner }: Token): void {
    this.#parts.calls.add(name);
    if (TIME_TYPES.has(name)) this.#castToTime(inner);
  }

  /** Reads one item of a list of tables, with its alias if that names columns. */
  #source(): void {
    this.#inFrom = true;
    if (!this.#take('only')) this.#take('lateral');
    if (isParenthesis(this.#peek())) this.#nestedSource(this.#next());
    else this.#namedSource();
    if (this.#peek().word === 'with') this.#at += 2;
    const [alias, after] = this.#take('as') ? [this.#next(), this.#peek()] : [this.#peek(), this.#peek(1)];
    if (!isName(alias) || AFTER_TABLE.has(alias.word) || ENDS_FROM.has(alias.word)) return;
    this.#parts.aliases.add(alias.text);
    if (!isParenthesis(after)) return;
    if (this.#peek() === alias) this.#at++;
    this.#columnNames();
  }

  #nestedSource(group: Token): void {
    const nested = this.#inside(group);
    this.#parts.derived = true;
    if (isQuery(group.inner)) nested.query();
    else {
      nested.#source();
      nested.#rest();
    }
  }

  #namedSource(): void {
    const { word } = this.#peek();
    const [name, schema, database] = this.#takePath().reverse();
    if (database !== undefined) throw new NotUnderstood("a database's name");
    if (VOLATILE_KEYWORDS.has(word) || word === 'user') this.#parts.volatile ??= word;
    if (isParenthesis(this.#peek())) {
      this.#parts.derived = true;
      this.#parts.fromFunction = true;
      this.#call(name, this.#peek());
      this.#group();
    } else if (schema !== undefined || !this.#defined.includes(name)) this.#parts.tables.push({ name, schema });
  }

  /** The tokens of the value that ends before `end`: a path or a call, with any earlier casts and subscripts. */
  #operandBefore(end: number): readonly Token[] {
    const tokens = this.#tokens;
    const joins = (left: Token, right: Token) =>
      [left.word, right.word].some((word) => word === '.' || word === ':') ||
      (right.kind === 'group' && (left.kind === 'group' || (isName(left) && !BEFORE_VALUE.has(left.word))));
    let start = end - 1;
    while (start > 0 && joins(tokens[start - 1], tokens[start])) start--;
    return tokens.slice(start, end);
  }

  /** Reads the name of the type to which `operand` is cast. */
  #cast(operand: readonly Token[]): void {
    const type = this.#takePath().at(-1) as string;
    if (isParenthesis(this.#peek())) this.#at++;
    this.#parts.types.add(type);
    this.#parts.operators.add('::');
    if (TIME_TYPES.has(type)) this.#castToTime(operand);
    // The result keeps the column's name, with another type.
    else this.#parts.aliases.add(operand.at(-1)?.text ?? '');
  }

  #castToTime(operand: readonly Token[]): void {
    for (const [i, token] of operand.entries()) {
      const isUsed = isName(token) ? operand[i + 1]?.word !== '.' : token.kind === 'operator';
      if (isUsed) this.#parts.castToTime.add(token.text);
      this.#castToTime(token.inner);
    }
  }

  /** Looks for a word such as 'now', in any spelling that a string, an array or a range allows. */
  #string(): void {
    if (this.#peek(-1).kind === 'text') throw new NotUnderstood('a string in several parts');
    const hasEscapes = this.#peek(-1).word === 'e';
    let { text } = this.#next();
    if (hasEscapes) text = text.replaceAll('\\\\', '').replace(/\\[bfnrt]/g, ' ');
    if (hasEscapes && /\\[\dxu]/i.test(text)) throw new NotUnderstood('a character that is written as a number');
    const word = CLOCK_WORD.exec(text.replace(/["\\]/g, ''));
    if (word) this.#parts.volatile ??= `'${word[0].toLowerCase()}'`;
  }
}

export function parseSelect(sql: string): SelectParts | NotUnderstood {
  const parts = new SelectParts();
  try {
    new LevelParser(tokenTreeOf(sql), parts, []).query();
    return parts;
  } catch (caught) {
    if (caught instanceof NotUnderstood) return caught;
    throw caught;
  }
}
