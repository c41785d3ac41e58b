import type { FinderCacheError } from '../errors.ts';
import type { BypassReason } from '../telemetry.ts';

interface Circumstances {
  error?: FinderCacheError;
  passing?: boolean;
}

/** Why a read goes to SQL. */
export class Bypass {
  readonly reason: BypassReason;
  readonly detail: string;
  /** Set if the reason is a fault that the user should mend. */
  readonly error: FinderCacheError | undefined;
  /** The cause is the state of the moment, not the read's shape, so `cachedOnly` lets it pass. */
  readonly passing: boolean;

  constructor(reason: BypassReason, detail: string, { error, passing = false }: Circumstances = {}) {
    this.passing = passing;
    this.reason = reason;
    this.detail = detail;
    this.error = error;
  }
}

export const volatileBypass = (what: string) => new Bypass('volatile', `${what} depends on the time or session`);

export const NOT_FRESH = new Bypass(
  'transaction',
  'the table is not fresh, and a transaction never waits for a second connection',
  { passing: true },
);

export const TOO_SLOW = new Bypass('unavailable', 'the check or load that is under way takes too long', {
  passing: true,
});
