// Sends the counters' own statements to the primary, in the caller's transaction if there is one.
import { type EntityManager, IsolationLevel } from '@mikro-orm/core';
import { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import { toSentSql } from './sql/text.ts';

export const onPrimary = (em: EntityManager) => new StatementRunner(em, { connectionType: 'write' });

export const runOnPrimary = (em: EntityManager, text: string) => onPrimary(em).run(toSentSql(text));

/**
 * Runs `work` in a read-committed transaction, or under a savepoint if the caller is in a transaction: a second
 * connection could wait for ever for the caller's own locks. `work` gets a fork, so none of the caller's changes are
 * flushed.
 */
export function inTransactionOrSavepoint<T>(given: EntityManager, work: (em: EntityManager) => Promise<T>): Promise<T> {
  const fork = given.getContext().fork({ useContext: false, keepTransactionContext: true });
  const options = fork.isInTransaction() ? {} : { isolationLevel: IsolationLevel.READ_COMMITTED };
  return fork.transactional(work, options);
}
