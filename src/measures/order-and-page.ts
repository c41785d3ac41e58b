// Checks the directions of `orderBy`, and `limit` and `offset`, for `find` and `calculate`. All may come from a URL.
import { FinderCacheError, showValue } from '../base/errors.ts';
import { EMPTY_SQL, type SqlFragment, sql } from '../base/sql-fragment.ts';
import type { ErrorSubject } from './definition.ts';

const DIRECTION = /^(asc|desc)(?: nulls (first|last))?$/;

export interface Direction {
  readonly descending: boolean;
  /** Undefined leaves nulls where the database puts them. */
  readonly nullsFirst: boolean | undefined;
}

export interface Page {
  readonly limit: number | undefined;
  readonly offset: number | undefined;
}

export const invalidOrderError = (subject: ErrorSubject, value: unknown, remedy: string) =>
  subject.error('INVALID_OPTION', `has ${showValue(value)}. ${remedy}.`, value);

export function parseDirection(subject: ErrorSubject, given: unknown): Direction {
  if (given === 1 || given === -1) return { descending: given === -1, nullsFirst: undefined };
  const [, way, nulls] = (typeof given === 'string' && DIRECTION.exec(given.toLowerCase())) || [];
  if (!way) throw invalidOrderError(subject, given, "Give 'asc' or 'desc' as the direction");
  return { descending: way === 'desc', nullsFirst: nulls ? nulls === 'first' : undefined };
}

export function parsePage(options: { readonly limit?: unknown; readonly offset?: unknown }, entity: string): Page {
  const [limit, offset] = (['limit', 'offset'] as const).map((name) => {
    const value = options[name];
    if (value === undefined || value === null) return undefined;
    if (typeof value !== 'object' && /^\d{1,15}$/.test(String(value))) return Number(value);
    const message = `Option '${name}' is ${showValue(value)}. Make it a whole number, 0 or more.`;
    throw new FinderCacheError('INVALID_OPTION', message, { entity, value });
  });
  return { limit, offset };
}

/** Writes the `limit` clause, if there is a page. Not every database takes an offset without a limit. */
export const pageSql = ({ limit, offset }: Page): SqlFragment =>
  limit === undefined && offset === undefined
    ? EMPTY_SQL
    : sql` limit ${limit ?? Number.MAX_SAFE_INTEGER} offset ${offset ?? 0}`;
