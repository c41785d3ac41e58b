import { FinderCacheError, messageOf } from '../base/errors.ts';
import { PREFIX } from '../database/counters/names.ts';
import { NOT_READY } from '../database/counters/triggers.ts';

/** Also: no such function or table. */
const MISSING = new Set([NOT_READY, '42883', '42P01']);

/** The error for a statement that did not find its triggers; any other as it is. */
export function explained(cause: unknown, entity: string | undefined, names: readonly string[]): unknown {
  const { code } = (cause ?? {}) as { code?: string };
  if (!MISSING.has(code ?? '') || !messageOf(cause).includes(PREFIX)) return cause;
  const message = `The triggers of the counters ${names.join(', ')} are missing or out of date. Run the 'up' that their sql() gives, or that the command 'counters sql' prints.`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity, value: names, cause });
}
