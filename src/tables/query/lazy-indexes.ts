// Gets the indexes and position lists that a snapshot builds on first use. For a large table that takes several turns
// of the event loop, during which these functions throw a `PendingStep`.
import { Bypass, bypassOrRethrow } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { PausableWork } from '../../base/pausable-work.ts';
import type { RowIndex } from '../snapshot/indexed-rows.ts';
import type { IndexSpec } from '../snapshot/lookup-keys.ts';
import type { ListOrBypass } from '../snapshot/position-list-cache.ts';
import { PendingStep } from './pending-step.ts';
import type { QueriedTable, ScannableRows } from './predicates.ts';

/** Scanning more rows than this takes longer than a query that uses the database's index. */
const WORTH_SQL = 2000;

const waitForPending = (caught: unknown) => (caught instanceof PendingStep ? caught.ready : Promise.reject(caught));

function valueOrPending<T>(value: MaybeAsync<T>): T {
  if (value instanceof Promise) throw new PendingStep(value.catch(waitForPending));
  return value;
}

export const requireIndex = (whole: ScannableRows, spec: IndexSpec): RowIndex =>
  valueOrPending(whole.indexInTurns(spec));

/** Makes a lasting `Bypass` the result of the work, so that it is cached in place of the list. */
function* orRefusal(work: PausableWork<ListOrBypass>): PausableWork<ListOrBypass> {
  try {
    return yield* work;
  } catch (caught) {
    if (bypassOrRethrow(caught).transient) throw caught;
    return caught as Bypass;
  }
}

/** The list of row positions called `name`, which `make` builds once per snapshot, or the reason why there is none. */
export const requirePositionList = (
  whole: ScannableRows,
  name: string,
  make: () => PausableWork<ListOrBypass>,
): ListOrBypass => valueOrPending(whole.positionList(name, () => orRefusal(make())));

/** Whether a read should go to SQL rather than scan `count` rows for lack of an index. */
export const isTooSlowWithoutIndex = ({ ties }: QueriedTable, count: number) =>
  // With `ties: 'key'` the read must stay in memory, as the database would not break ties by the key.
  count > WORTH_SQL && ties === 'scan';

export const isPositionList = (list: ListOrBypass): list is Uint32Array => !(list instanceof Bypass);
