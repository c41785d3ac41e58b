import { FinderCacheError, messageOf } from '../base/errors.ts';
import { NOT_READY } from '../database/counters/migration.ts';
import { PREFIX } from '../database/counters/names.ts';

/** Also: no such function, table or schema. */
const MISSING = new Set([NOT_READY, '42883', '42P01', '3F000']);

/** The error for a statement that did not find its triggers; any other as it is. */
export function explained(cause: unknown, entity: string | undefined, names: readonly string[]): unknown {
  const { code } = (cause ?? {}) as { code?: string };
  const isOurs = code === '3F000' || messageOf(cause).includes(PREFIX);
  if (!MISSING.has(code ?? '') || !isOurs) return cause;
  const message = `The triggers of the counters ${names.join(', ')} are missing or out of date. Run the 'up' that their sql() gives, or that the command 'counters sql' prints.`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity, value: names, cause });
}
