import { type EntityManager, IsolationLevel } from '@mikro-orm/core';
import { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import { toSentSql } from './sql/text.ts';

export const onPrimary = (em: EntityManager) => new StatementRunner(em, { connectionType: 'write' });

export const runOnPrimary = (em: EntityManager, text: string) => onPrimary(em).run(toSentSql(text));

/**
 * In a transaction that commits, or else under a savepoint of the caller's: a second connection could wait for the
 * caller's own locks for ever. `work` gets a fork, so nothing of the caller's is flushed.
 */
export function inTransactionOrSavepoint<T>(given: EntityManager, work: (em: EntityManager) => Promise<T>): Promise<T> {
  const fork = given.getContext().fork({ useContext: false, keepTransactionContext: true });
  const options = fork.isInTransaction() ? {} : { isolationLevel: IsolationLevel.READ_COMMITTED };
  return fork.transactional(work, options);
}
