import { FinderCacheError, messageOf } from '../../base/errors.ts';
import { COUNTER_PREFIX, SHARED_PREFIX } from '../../database/reserved-names.ts';
import { NOT_READY, UNFILLED } from './sql/ready.ts';

/** Also: no such function or table. */
const MISSING = new Set([NOT_READY, '42883', '42P01']);

/** The error for a statement that did not find its counters ready; any other as it is. */
export function explained(cause: unknown, entity: string | undefined, names: readonly string[]): unknown {
  const [{ code }, text] = [(cause ?? {}) as { code?: string }, messageOf(cause)];
  if (!MISSING.has(code ?? '') || !(text.includes(COUNTER_PREFIX) || text.includes(SHARED_PREFIX))) return cause;
  const message = text.includes(UNFILLED)
    ? `Not all of the counters ${names.join(', ')} are filled yet. Run their fill(), or the command 'counters fill'.`
    : `The triggers of the counters ${names.join(', ')} are missing or out of date. Run the 'up' that their sql() gives, or create a migration with a CounterSchema.`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity, value: names, cause });
}
