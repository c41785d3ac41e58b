import { inspect } from 'node:util';

/** The kinds of `FinderCacheError`. The manual's page "Options and errors" says when each is raised. */
export type FinderCacheErrorCode =
  | 'AMBIGUOUS_ORM'
  | 'DUPLICATE_KEY'
  | 'INVALID_ARGUMENT'
  | 'INVALID_KEY'
  | 'INVALID_OPTION'
  | 'LISTENER_FAILED'
  | 'LOAD_FAILED'
  | 'NOT_CACHED'
  | 'NOT_LOADABLE'
  | 'NOT_REGISTERED'
  | 'READ_ONLY'
  | 'STORE_FAILED'
  | 'TOO_MANY_ROWS'
  | 'UNKNOWN_PROPERTY'
  | 'UNSUPPORTED';

interface ErrorDetails {
  entity?: string;
  value?: unknown;
  cause?: unknown;
}

/**
 * The error that this package throws when it is misused, and gives to `error` listeners when something fails in the
 * background. Test its `code` to tell errors apart. Its message ends with the remedy.
 *
 * @example
 * ```ts
 * import { FinderCacheError } from 'mikro-orm-finder-cache';
 *
 * try {
 *   await Category.finderCache('kind').find('light');
 * } catch (error) {
 *   if (!(error instanceof FinderCacheError)) throw error;
 *   console.log(error.code, error.entity); // DUPLICATE_KEY Category
 * }
 * ```
 */
export class FinderCacheError extends Error {
  override readonly name = 'FinderCacheError';
  readonly code: FinderCacheErrorCode;
  /** The name of the entity that the error is about, if any. */
  readonly entity: string | undefined;
  /** The value that caused the error, such as a key or an option's value, if any. */
  readonly value: unknown;

  /** @internal */
  constructor(code: FinderCacheErrorCode, message: string, details: ErrorDetails = {}) {
    super(withEntityPrefix(message, details), 'cause' in details ? { cause: details.cause } : undefined);
    this.code = code;
    this.entity = details.entity;
    this.value = details.value;
  }
}

/** Makes a `TypeError` with the fields of a `FinderCacheError`, for misuse that JavaScript reports as a `TypeError`. */
export function codedTypeError(code: FinderCacheErrorCode, message: string, details: ErrorDetails): TypeError {
  return Object.assign(new TypeError(withEntityPrefix(message, details)), {
    code,
    entity: details.entity,
    value: details.value,
  });
}

/** Prints a value on one short line, for an error message. */
export function showValue(value: unknown): string {
  return inspect(value, { depth: 2, breakLength: Infinity, maxStringLength: 80, maxArrayLength: 10 });
}

export function messageOf(error: unknown): string {
  // Node reports a connection that was refused at several addresses as an AggregateError with no message.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message || error.name : String(error);
}

function withEntityPrefix(message: string, { entity }: ErrorDetails): string {
  return entity ? `${entity}: ${message}` : message;
}
