import type { FinderCacheError } from './errors.ts';

/** Why a read of a cached table went to SQL. Later releases may add reasons. */
export type BypassReason =
  | 'disabled'
  | 'transaction'
  | 'row-level-security'
  | 'session-context'
  | 'filter'
  | 'max-rows'
  | 'max-snapshots'
  | 'often-written'
  | 'volatile'
  | 'unavailable'
  | 'condition'
  | 'order'
  | 'option'
  | 'populate'
  | 'mapping'
  | 'hand-written'
  | 'shadow';

interface BypassDetails {
  /** What the user can do about the bypass: a sentence without its full stop. */
  remedy?: string | undefined;
  error?: FinderCacheError;
  transient?: boolean;
}

/**
 * Says why a read cannot be answered from memory. The code that finds this out throws or returns the bypass, and the
 * code where the read began then sends the SQL. It does not extend `Error`, as a stack trace would cost more than the
 * rest of the read.
 */
export class Bypass {
  readonly reason: BypassReason;
  readonly cause: string;
  readonly remedy: string | undefined;
  /** Set if the cause is a fault that the user should fix. The error is then reported to the user. */
  readonly error: FinderCacheError | undefined;
  /** The cause is a temporary state, not the way the read is written, so `cachedOnly` does not throw for it. */
  readonly transient: boolean;

  constructor(reason: BypassReason, cause: string, { remedy, error, transient = false }: BypassDetails = {}) {
    this.transient = transient;
    this.reason = reason;
    this.cause = cause;
    this.remedy = remedy;
    this.error = error;
  }

  /** The text that users see in events and in `explain`: the cause, then the remedy. */
  get detail(): string {
    return this.remedy ? `${this.cause}. ${this.remedy}.` : `${this.cause}.`;
  }
}

export function throwIfBypass(bypass: Bypass | undefined): void {
  if (bypass) throw bypass;
}

export function valueOrThrowBypass<T>(outcome: T | Bypass): T {
  if (outcome instanceof Bypass) throw outcome;
  return outcome;
}

/** For a `catch` block: returns the caught value if it is a `Bypass`, and rethrows anything else. */
export function bypassOrRethrow(caught: unknown): Bypass {
  if (caught instanceof Bypass) return caught;
  throw caught;
}

export const ADD_DEPENDENCY_REMEDY = "Add it to 'dependsOn'";

export const volatileBypass = (what: string) =>
  new Bypass('volatile', `${what} depends on the time or session`, {
    remedy: 'Work that part out in JavaScript, or make the property lazy',
  });

export const IN_SHADOW = new Bypass('shadow', 'the table is in shadow', {
  remedy: "Once it shows no mismatch, remove 'shadow'",
});

export const RELATION_FILTERS_UNSUPPORTED = new Bypass('filter', 'a filter applies to a relation', {
  remedy: 'Upgrade to MikroORM 6.6',
});

export const NOT_FRESH_IN_TRANSACTION = new Bypass(
  'transaction',
  'the table is not fresh, and a transaction never waits for a second connection',
  { transient: true, remedy: 'Call cache.warm() before the transaction' },
);

export const REFRESH_TOO_SLOW = new Bypass('unavailable', 'the check or load that is under way takes too long', {
  transient: true,
});

export const PRIMARY_UNAVAILABLE = new Bypass('unavailable', 'the primary database did not answer', {
  transient: true,
});
