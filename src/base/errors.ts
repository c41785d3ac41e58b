import { inspect } from 'node:util';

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

/** Raised for misuse and reported for faults. The message ends with the remedy. */
export class FinderCacheError extends Error {
  override readonly name = 'FinderCacheError';
  readonly code: FinderCacheErrorCode;
  /** The entity concerned, where there is one. */
  readonly entity: string | undefined;
  /** The offending value, where there is one. */
  readonly value: unknown;

  /** @internal */
  constructor(code: FinderCacheErrorCode, message: string, details: ErrorDetails = {}) {
    super(withEntityPrefix(message, details), 'cause' in details ? { cause: details.cause } : undefined);
    this.code = code;
    this.entity = details.entity;
    this.value = details.value;
  }
}

/** A `TypeError` with the fields of a `FinderCacheError`, for the faults that JavaScript itself reports that way. */
export function codedTypeError(code: FinderCacheErrorCode, message: string, details: ErrorDetails): TypeError {
  return Object.assign(new TypeError(withEntityPrefix(message, details)), {
    code,
    entity: details.entity,
    value: details.value,
  });
}

export function showValue(value: unknown): string {
  return inspect(value, { depth: 2, breakLength: Infinity, maxStringLength: 80, maxArrayLength: 10 });
}

export function messageOf(error: unknown): string {
  // Node reports a refused connection to several addresses as an AggregateError with no message.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message || error.name : String(error);
}

function withEntityPrefix(message: string, { entity }: ErrorDetails): string {
  return entity ? `${entity}: ${message}` : message;
}
