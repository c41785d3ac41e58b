import { type EntityManager, IsolationLevel } from '@mikro-orm/core';
import { Reading } from '../../mikro-orm/reading.ts';
import { toSql } from './sql/text.ts';

export const onPrimary = (em: EntityManager) => new Reading(em, { connectionType: 'write' });

export const run = (em: EntityManager, text: string) => onPrimary(em).run(toSql(text));

/**
 * In a transaction that commits, or else under a savepoint of the caller's: a second connection could wait for the
 * caller's own locks for ever. `work` gets a fork, so nothing of the caller's is flushed.
 */
export function atomically<T>(given: EntityManager, work: (em: EntityManager) => Promise<T>): Promise<T> {
  const fork = given.getContext().fork({ useContext: false, keepTransactionContext: true });
  const options = fork.isInTransaction() ? {} : { isolationLevel: IsolationLevel.READ_COMMITTED };
  return fork.transactional(work, options);
}
