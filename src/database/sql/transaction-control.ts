import type { SqlLexer } from './lexer.ts';

/** What a statement does to a transaction. `repeatableRead` includes serializable, and is undefined for the default. */
export type TransactionControl =
  | { readonly kind: 'begin'; readonly repeatableRead: boolean | undefined }
  | { readonly kind: 'commit' | 'rollback'; readonly chain: boolean }
  | { readonly kind: 'savepoint' | 'release'; readonly name: string }
  /** ROLLBACK TO SAVEPOINT. */
  | { readonly kind: 'undo' }
  /** MySQL commits the open transaction at this statement. If `sure` is false, it only may. */
  | { readonly kind: 'implicit-commit'; readonly sure: boolean };

/** Whether these words name an isolation level other than (un)committed. Undefined if they name no level. */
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

/**
 * PREPARE TRANSACTION counts as a rollback, as its writes stay invisible until COMMIT PREPARED. That statement is left
 * as not understood, so it is suspected of writing any table.
 */
function prepare(lexer: SqlLexer): TransactionControl | undefined {
  return lexer.take('transaction') && lexer.kind === 'text' ? { kind: 'rollback', chain: false } : undefined;
}

/** The parser for each first word of a statement. */
const PARSERS = new Map<string, (lexer: SqlLexer) => TransactionControl | undefined>([
  // MariaDB's BEGIN NOT ATOMIC opens a block, not a transaction.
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

/** Parses the statement after `head`, its first word. Returns undefined unless it is known to control a transaction. */
export function parseTransactionControl(head: string, lexer: SqlLexer): TransactionControl | undefined {
  return PARSERS.get(head)?.(lexer);
}
