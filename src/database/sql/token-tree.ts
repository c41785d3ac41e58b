// Splits SQL into tokens that are nested by their brackets, for a reader that must look ahead and behind.
import { SqlLexer, type SqlSyntax } from './lexer.ts';

export interface Token {
  readonly kind: SqlLexer['kind'] | 'group' | 'operator';
  /** The token if it may be a keyword (in lower case), or is a mark or a group's opening bracket. Otherwise empty. */
  readonly word: string;
  /** A name as the database understands it, an operator's characters, or a string or a number as it is written. */
  text: string;
  readonly hasEscapes: boolean;
  /** The tokens inside a group. */
  readonly inner: readonly Token[];
}

/** Thrown at a part of a statement that is not on the list of what is understood. */
export class NotUnderstood {
  readonly what: string;

  constructor(what: string) {
    this.what = what;
  }
}

export const END: Token = { kind: 'end', word: '', text: '', hasEscapes: false, inner: [] };

/** Keeps the recursion over groups far from the end of the stack. */
const MAX_DEPTH = 100;
const CLOSERS = new Map([
  ['(', ')'],
  ['[', ']'],
]);
const OPERATOR_CHARACTERS = new Set('+-*/<>=~!@#%^&|`?');

function takeToken(sql: string, lexer: SqlLexer): Token {
  const { kind, token: word, position, hasEscapes } = lexer;
  // The lexer lowers every letter of a word, and PostgreSQL only those of ASCII.
  if (/[^ -~]/.test(word)) throw new NotUnderstood('an unquoted name that is not ASCII');
  const text = lexer.isName ? lexer.spelling : word;
  const written = kind === 'text' || kind === 'number' ? sql.slice(position, lexer.end) : text;
  lexer.next();
  return { kind: OPERATOR_CHARACTERS.has(word) ? 'operator' : kind, word, text: written, hasEscapes, inner: END.inner };
}

export const isName = ({ kind }: Token) => kind === 'word' || kind === 'name';

/** Whether the word after these tokens is a name even if it is spelled as a keyword, as in `t.from` and `as from`. */
function comesBeforeName(tokens: readonly Token[]): boolean {
  const { word } = tokens.at(-1) ?? END;
  return word === 'as' || (word === '.' && isName(tokens.at(-2) ?? END));
}

function takeUntil(close: string | undefined, sql: string, lexer: SqlLexer, depth: number): Token[] {
  if (depth > MAX_DEPTH) throw new NotUnderstood('too many nested parentheses');
  const tokens: Token[] = [];
  while (!lexer.done && !(close && lexer.take(close))) {
    const touchesNext = OPERATOR_CHARACTERS.has(sql[lexer.position - 1]);
    const [last, token] = [tokens.at(-1), takeToken(sql, lexer)];
    const closer = CLOSERS.get(token.word);
    if (closer) tokens.push({ ...token, kind: 'group', inner: takeUntil(closer, sql, lexer, depth + 1) });
    else if (touchesNext && token.kind === 'operator' && last?.kind === 'operator') last.text += token.text;
    else if (token.kind === 'word' && comesBeforeName(tokens)) tokens.push({ ...token, kind: 'name', word: '' });
    else tokens.push(token);
  }
  return tokens;
}

export function tokenTreeOf(sql: string, syntax: SqlSyntax = 'postgres'): Token[] {
  const lexer = new SqlLexer(sql, syntax);
  const tokens = takeUntil(undefined, sql, lexer, 0);
  if (lexer.ambiguous || /\bu&'/i.test(sql)) throw new NotUnderstood('an unusual quote');
  return tokens;
}

/** The runs of tokens between the occurrences of a keyword or a mark. Groups are not looked into. */
export function splitAt(tokens: readonly Token[], word: string): Token[][] {
  const runs: Token[][] = [[]];
  for (const token of tokens) {
    if (token.word === word) runs.push([]);
    else runs[runs.length - 1].push(token);
  }
  return runs;
}
