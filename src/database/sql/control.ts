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

/** Reads on from `head`, a statement's first word. Undefined if the statement is not known to control a transaction. */
export function readControl(head: string, lexer: Lexer): Control | undefined {
  switch (head) {
    case 'begin':
    case 'start':
      // BEGIN NOT ATOMIC opens a block of MariaDB's.
      if (head === 'start' ? !lexer.is('transaction') : lexer.is('not')) return undefined;
      return { kind: 'begin', strict: strictness(lexer.takeRest()) };
    case 'end':
    case 'commit':
      if (lexer.is('prepared') || (head === 'end' && lexer.syntax === 'mysql')) return undefined;
      return { kind: 'commit', chain: chains(lexer.takeRest()) };
    case 'rollback':
    case 'abort': {
      if (lexer.is('prepared')) return undefined;
      const rest = lexer.takeRest();
      return rest.includes('to') ? { kind: 'undo' } : { kind: 'rollback', chain: chains(rest) };
    }
    case 'savepoint':
    case 'release':
      if (head === 'release') lexer.take('savepoint');
      return { kind: head, name: lexer.isName ? lexer.name : '' };
    case 'prepare':
      // Its writes stay unseen until COMMIT PREPARED, which is not understood, and so is suspect.
      return lexer.take('transaction') && lexer.kind === 'text' ? { kind: 'rollback', chain: false } : undefined;
    case 'xa':
      if (lexer.is('start') || lexer.is('begin')) return { kind: 'begin', strict: true };
      return undefined;
    default:
      return undefined;
  }
}
