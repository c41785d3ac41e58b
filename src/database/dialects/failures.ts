import type { SqlSyntax } from '../sql/lexer.ts';

/** Why a statement failed, as far as its error tells. */
export type FailureKind =
  /** The server did not answer, so the statement may still be running, or may have been committed. */
  | 'unanswered'
  /** A foreign key was violated. */
  | 'reference'
  /** The statement gave way to another transaction, and can be tried again. */
  | 'contended'
  /** PostgreSQL cancelled the statement, as it does after `statement_timeout`. */
  | 'timeout'
  /** The server answered with any other error. */
  | 'refused';

interface DriverError {
  readonly code?: unknown;
  readonly errno?: number;
  readonly severity?: string;
  readonly sqlState?: string;
  readonly fatal?: boolean;
  readonly message?: string;
}

const POSTGRES: Record<string, FailureKind> = {
  '23503': 'reference',
  '55P03': 'contended',
  '40P01': 'contended',
  '57014': 'timeout',
};
const MYSQL: Record<number, FailureKind> = {
  1216: 'reference',
  1452: 'reference',
  1213: 'contended',
  1412: 'contended',
};

export function classifyFailure(syntax: SqlSyntax, error: unknown): FailureKind {
  const { code, errno = 0, severity, sqlState, fatal, message }: DriverError = Object(error);
  if (syntax === 'sqlite') return /FOREIGN KEY/.test(message ?? '') ? 'reference' : 'refused';
  if (syntax === 'mysql') return sqlState && !fatal ? (MYSQL[errno] ?? 'refused') : 'unanswered';
  // The codes 08* and 57P* mean that the connection is being ended, perhaps by a pooler.
  return severity && !/^(?:08|57P)/.test(String(code)) ? (POSTGRES[String(code)] ?? 'refused') : 'unanswered';
}
