import type { SqlLexer } from './lexer.ts';

/** What a statement does to a transaction. `repeatableRead` is repeatable read or above; absent is the default. */
export type TransactionControl =
  | { readonly kind: 'begin'; readonly repeatableRead: boolean | undefined }
  | { readonly kind: 'commit' | 'rollback'; readonly chain: boolean }
  | { readonly kind: 'savepoint' | 'release'; readonly name: string }
  /** ROLLBACK TO SAVEPOINT. */
  | { readonly kind: 'undo' }
  /** MySQL commits at this statement; if not `sure`, it may. */
  | { readonly kind: 'implicit-commit'; readonly sure: boolean };

export function namesRepeatableRead(rest: readonly string[]): boolean | undefined {
  return rest.includes('isolation') ? !rest.includes('committed') : undefined;
}

const chains = (rest: readonly string[]) => rest.includes('chain') && !rest.includes('no');

const begin = (lexer: SqlLexer): TransactionControl => ({
  kind: 'begin',
  repeatableRead: namesRepeatableRead(lexer.takeRest()),
});

function commit(lexer: SqlLexer): TransactionControl | undefined {
  return lexer.is('prepared') ? undefined : { kind: 'commit', chain: chains(lexer.takeRest()) };
}

function rollback(lexer: SqlLexer): TransactionControl | undefined {
  if (lexer.is('prepared')) return undefined;
  const rest = lexer.takeRest();
  return rest.includes('to') ? { kind: 'undo' } : { kind: 'rollback', chain: chains(rest) };
}

const savepointName = (lexer: SqlLexer) => (lexer.isName ? lexer.name : '');

function release(lexer: SqlLexer): TransactionControl {
  lexer.take('savepoint');
  return { kind: 'release', name: savepointName(lexer) };
}

/** Its writes stay unseen until COMMIT PREPARED, which is not understood, and so is suspect. */
function prepare(lexer: SqlLexer): TransactionControl | undefined {
  return lexer.take('transaction') && lexer.kind === 'text' ? { kind: 'rollback', chain: false } : undefined;
}

/** By a statement's first word. */
const PARSERS = new Map<string, (lexer: SqlLexer) => TransactionControl | undefined>([
  // BEGIN NOT ATOMIC opens a block of MariaDB's.
  ['begin', (lexer) => (lexer.is('not') ? undefined : begin(lexer))],
  ['start', (lexer) => (lexer.is('transaction') ? begin(lexer) : undefined)],
  ['commit', commit],
  ['end', (lexer) => (lexer.syntax === 'mysql' ? undefined : commit(lexer))],
  ['rollback', rollback],
  ['abort', rollback],
  ['savepoint', (lexer) => ({ kind: 'savepoint', name: savepointName(lexer) })],
  ['release', release],
  ['prepare', prepare],
  ['xa', (lexer) => (lexer.is('start') || lexer.is('begin') ? { kind: 'begin', repeatableRead: true } : undefined)],
]);

/** Reads on from `head`, a statement's first word. Undefined if the statement is not known to control a transaction. */
export function parseTransactionControl(head: string, lexer: SqlLexer): TransactionControl | undefined {
  return PARSERS.get(head)?.(lexer);
}
