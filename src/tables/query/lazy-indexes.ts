// What a snapshot builds when a read first needs it. For a large table, the read waits while the event loop turns.
import { Bypass, bypassOrRethrow } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { PausableWork } from '../../base/pausable-work.ts';
import type { RowIndex } from '../snapshot/indexed-rows.ts';
import type { IndexSpec } from '../snapshot/lookup-keys.ts';
import type { ListOrBypass } from '../snapshot/position-list-cache.ts';
import { PendingStep } from './pending-step.ts';
import type { QueriedTable, ScannableRows } from './predicates.ts';

/** Going through more rows than this takes longer than the database's index would. */
const WORTH_SQL = 2000;

const waitForPending = (caught: unknown) => (caught instanceof PendingStep ? caught.ready : Promise.reject(caught));

function valueOrPending<T>(value: MaybeAsync<T>): T {
  if (value instanceof Promise) throw new PendingStep(value.catch(waitForPending));
  return value;
}

export const requireIndex = (whole: ScannableRows, spec: IndexSpec): RowIndex =>
  valueOrPending(whole.indexInTurns(spec));

function* orRefusal(work: PausableWork<ListOrBypass>): PausableWork<ListOrBypass> {
  try {
    return yield* work;
  } catch (caught) {
    if (bypassOrRethrow(caught).transient) throw caught;
    return caught as Bypass;
  }
}

/** Row positions that are listed once for each snapshot, or why they are not. */
export const requirePositionList = (
  whole: ScannableRows,
  name: string,
  make: () => PausableWork<ListOrBypass>,
): ListOrBypass => valueOrPending(whole.positionList(name, () => orRefusal(make())));

/** Whether a read that lacks a list, and would go through `count` rows instead, is left to the database. */
export const isTooSlowWithoutIndex = ({ ties }: QueriedTable, count: number) =>
  // The database would not break ties by the key.
  count > WORTH_SQL && ties === 'scan';

export const isPositionList = (kept: ListOrBypass): kept is Uint32Array => !(kept instanceof Bypass);
