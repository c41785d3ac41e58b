import type { Lexer } from './lexer.ts';

/** What a statement does to a transaction. `strict` is repeatable read or above; absent is the default. */
export type Control =
  | { readonly kind: 'begin'; readonly strict: boolean | undefined }
  | { readonly kind: 'commit' | 'rollback'; readonly chain: boolean }
  | { readonly kind: 'savepoint' | 'release'; readonly name: string }
  /** ROLLBACK TO SAVEPOINT. */
  | { readonly kind: 'undo' }
  /** MySQL commits at this statement; if not `sure`, it may. */
  | { readonly kind: 'implicit-commit'; readonly sure: boolean };

export function strictness(rest: readonly string[]): boolean | undefined {
  return rest.includes('isolation') ? !rest.includes('committed') : undefined;
}

const chains = (rest: readonly string[]) => rest.includes('chain') && !rest.includes('no');

const begin = (lexer: Lexer): Control => ({ kind: 'begin', strict: strictness(lexer.takeRest()) });

function commit(lexer: Lexer): Control | undefined {
  return lexer.is('prepared') ? undefined : { kind: 'commit', chain: chains(lexer.takeRest()) };
}

function rollback(lexer: Lexer): Control | undefined {
  if (lexer.is('prepared')) return undefined;
  const rest = lexer.takeRest();
  return rest.includes('to') ? { kind: 'undo' } : { kind: 'rollback', chain: chains(rest) };
}

const savepointName = (lexer: Lexer) => (lexer.isName ? lexer.name : '');

function release(lexer: Lexer): Control {
  lexer.take('savepoint');
  return { kind: 'release', name: savepointName(lexer) };
}

/** Its writes stay unseen until COMMIT PREPARED, which is not understood, and so is suspect. */
function prepare(lexer: Lexer): Control | undefined {
  return lexer.take('transaction') && lexer.kind === 'text' ? { kind: 'rollback', chain: false } : undefined;
}

/** By a statement's first word. */
const READERS = new Map<string, (lexer: Lexer) => Control | undefined>([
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
  ['xa', (lexer) => (lexer.is('start') || lexer.is('begin') ? { kind: 'begin', strict: true } : undefined)],
]);

/** Reads on from `head`, a statement's first word. Undefined if the statement is not known to control a transaction. */
export function readControl(head: string, lexer: Lexer): Control | undefined {
  return READERS.get(head)?.(lexer);
}
