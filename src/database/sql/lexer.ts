import { comparableName } from '../../base/sql-types.ts';

export type SqlSyntax = 'postgres' | 'mysql' | 'sqlite';

/**
 * A `word` is unquoted and may be a keyword. A `name` is quoted, `text` is a string, and a `mark` is any other
 * character.
 */
type TokenKind = 'word' | 'name' | 'text' | 'number' | 'parameter' | 'mark' | 'end';

/** No database allows a longer name, so no more of a name is ever copied. */
const MAX_NAME = 256;
const DOLLAR_TAG = /\$(?:[a-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/iy;
const EXECUTABLE_COMMENT = /\/\*M?!\d*/y;
const LINE_END = { postgres: /[\n\r]/g, mysql: /\n/g, sqlite: /\n/g };

/**
 * A piece of a constant that all dialects read alike. The alternatives begin differently, which avoids backtracking.
 */
const PIECE = String.raw`[\d .?]|-\d|\$\d|'[^'\\]{0,500}'|(?:null|NULL|true|false|default)\b`;
/** A run of constants, or rows of them, each followed by a comma. The bounds keep the regex engine's stack small. */
const CONSTANTS = new RegExp(String.raw`(?:(?:${PIECE}){0,100}(?:\((?:${PIECE}|,){1,2000}\))?,){1,100}`, 'y');

const DOLLAR = 36;
const BACKSLASH = 92;

const isDigit = (code: number) => code >= 48 && code <= 57;
const startsWord = (code: number) => ((code | 32) >= 97 && (code | 32) <= 122) || code === 95 || code >= 128;
const inWord = (code: number) => startsWord(code) || isDigit(code) || code === DOLLAR;

export const wordSet = (list: string): ReadonlySet<string> => new Set(list.trim().split(/\s+/));

/** Steps through SQL one token at a time. It builds no list of tokens, and skips a string without copying it. */
export class SqlLexer {
  readonly syntax: SqlSyntax;
  kind: TokenKind = 'end';
  /** The current token if it is a word (in lower case) or a mark. It is empty for every other kind. */
  token = '';
  /**
   * Set once the text has had something, such as an unclosed quote, that the server may split into tokens differently.
   */
  ambiguous = false;
  readonly #sql: string;
  readonly #params: readonly unknown[];
  #start = 0;
  #end = 0;
  /** The length of the quote at each end of the current token. */
  #quoteLength = 0;
  #escapes = false;
  #inExecutableComment = false;

  constructor(sql: string, syntax: SqlSyntax, params: readonly unknown[] = []) {
    this.#sql = sql;
    this.syntax = syntax;
    this.#params = params;
    this.next();
  }

  get done(): boolean {
    return this.kind === 'end';
  }

  /** The index at which the current token starts. */
  get position(): number {
    return this.#start;
  }

  /** The index after the current token. */
  get end(): number {
    return this.#end;
  }

  get isName(): boolean {
    return this.kind === 'word' || this.kind === 'name';
  }

  /** The current word or quoted name, spelled as the database understands it. */
  get spelling(): string {
    if (this.kind === 'word' && this.syntax === 'postgres') return this.token;
    const from = this.#start + this.#quoteLength;
    const spelled = this.#sql.slice(from, Math.min(this.#end - this.#quoteLength, from + MAX_NAME));
    const quote = this.#sql[this.#start];
    return this.#quoteLength > 0 && spelled.includes(quote) ? spelled.replaceAll(quote + quote, quote) : spelled;
  }

  /** The current word or quoted name, in the form in which names are compared. */
  get name(): string {
    return comparableName(this.spelling);
  }

  /** The value of the current token, if it is a word, a parameter or a constant that needs no decoding. */
  get value(): string | undefined {
    if (this.kind === 'word') return this.token;
    const spelled = this.#sql.slice(this.#start + this.#quoteLength, this.#end - this.#quoteLength);
    if (this.kind === 'parameter') return this.#params[Number(spelled.slice(1)) - 1]?.toString();
    return this.kind === 'mark' || spelled.includes('\\') ? undefined : spelled;
  }

  /** Whether the current token is a string in which a backslash escapes the next character. */
  get hasEscapes(): boolean {
    return this.kind === 'text' && this.#escapes;
  }

  /** Whether the current token is a string in which `pattern` occurs. */
  mentions(pattern: RegExp): boolean {
    return this.kind === 'text' && pattern.test(this.#sql.slice(this.#start, this.#end));
  }

  is(token: string): boolean {
    return this.token === token;
  }

  /** Steps over the current token if it is `token`, and returns whether it was. */
  take(token: string): boolean {
    if (this.token !== token) return false;
    this.next();
    return true;
  }

  /**
   * At a comma, jumps over the constants that follow, to the last comma among them. Long statements are mostly these.
   */
  skipConstants(): void {
    CONSTANTS.lastIndex = this.#end;
    while (CONSTANTS.test(this.#sql)) this.#end = CONSTANTS.lastIndex;
  }

  /** Steps over a name that may have dots, and returns its parts. */
  takePath(): string[] {
    const parts: string[] = [];
    while (this.isName) {
      parts.push(this.name);
      this.next();
      if (!this.take('.')) break;
    }
    return parts;
  }

  /** Steps to the end of the statement, and returns the first few tokens on the way. */
  takeRest(): string[] {
    const seen: string[] = [];
    for (; !this.done && !this.is(';'); this.next()) if (seen.length < 16) seen.push(this.token);
    return seen;
  }

  next(): void {
    const sql = this.#sql;
    const start = this.#afterBlanks(this.#end);
    const code = sql.charCodeAt(start);
    const prefix = start === this.#end ? this.token : '';
    this.#start = start;
    this.#quoteLength = 0;
    this.token = '';
    if (start >= sql.length) this.#setToken('end', sql.length);
    else if (startsWord(code) || (code === DOLLAR && this.syntax === 'mysql')) this.#readWord(start);
    else if (isDigit(code)) this.#readNumber(start);
    else if (!this.#readQuotation(sql[start], prefix)) {
      this.token = sql[start];
      this.#setToken('mark', start + 1);
    }
  }

  /**
   * Reads a quoted token or a `$` parameter, if `char` opens one. `prefix` is the token right before, with no space.
   */
  #readQuotation(char: string, prefix: string): boolean {
    const { syntax } = this;
    if (char === "'") this.#readString(prefix);
    else if (char === '"') {
      // U&"..." spells a name with escapes, which are not decoded here.
      this.ambiguous ||= prefix === '&' && syntax === 'postgres';
      this.#readQuoted('name', char, { escapes: syntax === 'mysql' });
    } else if (char === '`' && syntax !== 'postgres') this.#readQuoted('name', char, { escapes: false });
    else if (char === '[' && syntax === 'sqlite') this.#readEnclosed('name', ']');
    else return char === '$' && syntax === 'postgres' && this.#readDollar(this.#start);
    return true;
  }

  #readString(prefix: string): void {
    // PostgreSQL lets a string continue after a line break, with escapes if its first part had them.
    const continued = this.kind === 'text' && this.#escapes;
    this.#escapes = this.syntax === 'mysql' || (this.syntax === 'postgres' && (continued || prefix === 'e'));
    this.#readQuoted('text', "'", { escapes: this.#escapes });
  }

  #setToken(kind: TokenKind, end: number): void {
    this.kind = kind;
    this.#end = end;
  }

  #readWord(start: number): void {
    let end = start + 1;
    while (inWord(this.#sql.charCodeAt(end))) end++;
    this.token = this.#sql.slice(start, Math.min(end, start + MAX_NAME)).toLowerCase();
    this.#setToken('word', end);
  }

  #readNumber(start: number): void {
    let end = start + 1;
    while (isDigit(this.#sql.charCodeAt(end))) end++;
    // In MySQL a name may start with a digit.
    if (this.syntax === 'mysql' && inWord(this.#sql.charCodeAt(end))) this.#readWord(start);
    else this.#setToken('number', end);
  }

  #readDollar(start: number): boolean {
    if (isDigit(this.#sql.charCodeAt(start + 1))) {
      this.#readNumber(start);
      this.kind = 'parameter';
      return true;
    }
    DOLLAR_TAG.lastIndex = start;
    const tag = DOLLAR_TAG.exec(this.#sql)?.[0];
    if (tag) this.#readEnclosed('text', tag);
    this.#escapes = false;
    return tag !== undefined;
  }

  #readEnclosed(kind: TokenKind, close: string): void {
    this.#quoteLength = close.length;
    this.#setToken(kind, this.#after(close, this.#start + close.length));
  }

  #readQuoted(kind: TokenKind, quote: string, { escapes }: { escapes: boolean }): void {
    const sql = this.#sql;
    let end = this.#start + 1;
    for (;;) {
      end = this.#after(quote, end);
      let slashes = 0;
      while (escapes && sql.charCodeAt(end - 2 - slashes) === BACKSLASH) slashes++;
      const escaped = slashes % 2 === 1;
      if (end === sql.length || (!escaped && sql[end] !== quote)) break;
      if (!escaped) end++;
    }
    this.#quoteLength = 1;
    this.#setToken(kind, end);
  }

  #after(close: string, from: number): number {
    const at = this.#sql.indexOf(close, from);
    this.ambiguous ||= at === -1;
    return at === -1 ? this.#sql.length : at + close.length;
  }

  #afterBlanks(from: number): number {
    let at = from;
    for (;;) {
      while (this.#sql.charCodeAt(at) <= 32) at++;
      const after = this.#afterComment(at);
      if (after === at) return at;
      at = after;
    }
  }

  #afterComment(at: number): number {
    const sql = this.#sql;
    const mysql = this.syntax === 'mysql';
    switch (sql[at]) {
      case '#':
        return mysql ? this.#lineEnd(at) : at;
      case '-':
        return sql[at + 1] === '-' && !(mysql && sql.charCodeAt(at + 2) > 32) ? this.#lineEnd(at) : at;
      case '/':
        return sql[at + 1] === '*' ? this.#afterBlockComment(at) : at;
      case '*':
        if (!this.#inExecutableComment || sql[at + 1] !== '/') return at;
        this.#inExecutableComment = false;
        return at + 2;
      default:
        return at;
    }
  }

  #lineEnd(at: number): number {
    const pattern = LINE_END[this.syntax];
    pattern.lastIndex = at;
    return pattern.test(this.#sql) ? pattern.lastIndex : this.#sql.length;
  }

  #afterBlockComment(start: number): number {
    const sql = this.#sql;
    EXECUTABLE_COMMENT.lastIndex = start;
    if (this.syntax === 'mysql' && EXECUTABLE_COMMENT.test(sql)) {
      this.#inExecutableComment = true;
      return EXECUTABLE_COMMENT.lastIndex;
    }
    if (this.syntax !== 'postgres') return this.#after('*/', start + 2);
    let at = start + 2;
    for (let depth = 1; depth > 0 && at < sql.length; ) {
      const step = sql.startsWith('*/', at) ? -1 : Number(sql.startsWith('/*', at));
      depth += step;
      at += step === 0 ? 1 : 2;
    }
    return at;
  }
}
