import { FinderCacheError, messageOf } from '../../base/errors.ts';
import { COUNTER_PREFIX, SHARED_PREFIX } from '../../database/reserved-names.ts';
import { NOT_READY_SQLSTATE, UNFILLED_MESSAGE } from './sql/ready.ts';

/** The error of `ready`, and PostgreSQL's own for an undefined function or table. */
const MISSING_SQLSTATES = new Set([NOT_READY_SQLSTATE, '42883', '42P01']);

/** Turns a database error that says the counters are not ready into `NOT_REGISTERED`. Returns any other unchanged. */
export function translateNotReady(cause: unknown, entity: string | undefined, names: readonly string[]): unknown {
  const [{ code }, text] = [(cause ?? {}) as { code?: string }, messageOf(cause)];
  if (!MISSING_SQLSTATES.has(code ?? '') || !(text.includes(COUNTER_PREFIX) || text.includes(SHARED_PREFIX)))
    return cause;
  const message = text.includes(UNFILLED_MESSAGE)
    ? `Not all of the counters ${names.join(', ')} are filled yet. Run their fill(), or the command 'counters fill'.`
    : `The triggers of the counters ${names.join(', ')} are missing or out of date. Run the 'up' that their sql() gives, or create a migration with a CounterSchema.`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity, value: names, cause });
}
