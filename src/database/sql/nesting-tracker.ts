import type { SqlLexer } from './lexer.ts';
import { wordSet } from './lexer.ts';

/** In MySQL, END before one of these words closes a block that BEGIN or CASE did not open, and so is not counted. */
const OTHER_ENDS = wordSet('if loop while repeat for');
const ROUTINES = wordSet('function procedure trigger event package');

/** Finds the end of a statement that is not parsed, as a semicolon inside its parentheses or blocks does not end it. */
export class NestingTracker {
  #parentheses = 0;
  #blocks: number;
  /** Whether the statement defines a routine or is a block. Only then do BEGIN and END count as keywords. */
  #hasBody: boolean;
  readonly #defines: boolean;
  readonly #lexer: SqlLexer;

  /** `head` is the statement's first word. */
  constructor(lexer: SqlLexer, head: string) {
    this.#lexer = lexer;
    this.#hasBody = head === 'begin';
    this.#blocks = Number(this.#hasBody);
    this.#defines = head === 'create' || head === 'alter';
  }

  get atEnd(): boolean {
    return this.#lexer.done || (this.#lexer.is(';') && this.#blocks <= 0 && this.#parentheses <= 0);
  }

  /** Steps over the current token. */
  next(): void {
    const lexer = this.#lexer;
    const { token } = lexer;
    lexer.next();
    // A word after a dot is never a keyword.
    if (token === '.' && lexer.isName) lexer.next();
    else if (token === '(') this.#parentheses++;
    else if (token === ')') this.#parentheses--;
    else if (ROUTINES.has(token)) this.#hasBody ||= this.#defines;
    else if (this.#hasBody && this.#parentheses <= 0) this.#inBody(token);
  }

  #inBody(token: string): void {
    const lexer = this.#lexer;
    if (token === 'begin') this.#blocks += Number(lexer.syntax !== 'postgres' || lexer.is('atomic'));
    else if (token === 'case') this.#blocks++;
    else if (token === 'end' && !(lexer.syntax === 'mysql' && OTHER_ENDS.has(lexer.token))) {
      this.#blocks--;
      lexer.take('case');
    }
  }
}
