/** Marks a token as a quoted name, which is never a keyword. */
const QUOTED = '"';
/** Stands for any string literal. */
const STRING = "'";

const WORD = /[\p{L}\d_$\u0080-\uffff]+/uy;
const DOLLAR_TAG = /\$(?:[a-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/iy;

export type Syntax = 'postgres' | 'mysql' | 'sqlite';

/** The name that a token spells, if it is a word or a quoted name. */
export function nameOf(token: string | undefined): string | undefined {
  if (token?.startsWith(QUOTED)) return token.slice(1);
  return token && /^[\w$\u0080-\uffff]/.test(token) ? token : undefined;
}

/** The index after the quote that closes the one at `start`. */
function afterQuoted(sql: string, start: number, close: string, backslashes: boolean): number {
  for (let i = sql.indexOf(close, start + 1); i !== -1; i = sql.indexOf(close, i + 1)) {
    let slashes = 0;
    while (backslashes && sql[i - 1 - slashes] === '\\') slashes++;
    if (slashes % 2 === 1) continue;
    if (sql[i + 1] !== close) return i + 1;
    i++;
  }
  return sql.length;
}

function afterComment(sql: string, start: number, nests: boolean): number {
  let depth = 1;
  let i = start + 2;
  while (i < sql.length && depth > 0) {
    const step = sql.startsWith('*/', i) ? -1 : nests && sql.startsWith('/*', i) ? 1 : 0;
    depth += step;
    i += step === 0 ? 1 : 2;
  }
  return i;
}

function after(sql: string, needle: string, from: number): number {
  const at = sql.indexOf(needle, from);
  return at === -1 ? sql.length : at + needle.length;
}

function matchAt(pattern: RegExp, sql: string, at: number): string | undefined {
  pattern.lastIndex = at;
  return pattern.exec(sql)?.[0];
}

/** Splits SQL into statements of lower-case tokens. Comments go, and the text of strings is never looked at. */
export function tokenize(sql: string, syntax: Syntax): string[][] {
  const statements: string[][] = [[]];
  let tokens = statements[0];
  let i = 0;
  while (i < sql.length) {
    const char = sql[i];
    const start = i;
    const tag = char === '$' && syntax === 'postgres' ? matchAt(DOLLAR_TAG, sql, i) : undefined;
    if (char <= ' ') i++;
    else if (char === ';') {
      tokens = [];
      statements.push(tokens);
      i++;
    } else if (char === "'") {
      i = afterQuoted(sql, i, char, syntax === 'mysql' || (tokens.at(-1) === 'e' && /e/i.test(sql[i - 1])));
      tokens.push(STRING);
    } else if (char === '"' || (char === '`' && syntax !== 'postgres') || (char === '[' && syntax === 'sqlite')) {
      const close = char === '[' ? ']' : char;
      i = afterQuoted(sql, i, close, syntax === 'mysql' && char === '"');
      const name = sql.slice(start + 1, i - 1).replaceAll(close + close, close);
      tokens.push(QUOTED + name.toLowerCase());
    } else if (tag) {
      i = after(sql, tag, i + tag.length);
      tokens.push(STRING);
    } else if (
      char === '#' ? syntax === 'mysql' : sql.startsWith('--', i) && (syntax !== 'mysql' || !(sql[i + 2] > ' '))
    ) {
      i = after(sql, '\n', i);
    } else if (sql.startsWith('/*', i)) i = afterComment(sql, i, syntax === 'postgres');
    else {
      const token = matchAt(WORD, sql, i) ?? char;
      tokens.push(token.toLowerCase());
      i += token.length;
    }
  }
  return statements.filter((statement) => statement.length > 0);
}
