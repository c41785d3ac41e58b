// What a snapshot builds when a read first needs it. For a large table, the read waits while the event loop turns.
import { asBypass, Bypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { Work } from '../../base/work.ts';
import type { Index } from '../snapshot/indexed-rows.ts';
import type { Kept } from '../snapshot/kept-lists.ts';
import type { IndexSpec } from '../snapshot/key.ts';
import { Pending } from './pending.ts';
import type { QueriedRows, Whole } from './query.ts';

/** Going through more rows than this takes longer than the database's index would. */
const WORTH_SQL = 2000;

const answered = (caught: unknown) => (caught instanceof Pending ? caught.answered : Promise.reject(caught));

function built<T>(value: MaybeAsync<T>): T {
  if (value instanceof Promise) throw new Pending(value.catch(answered));
  return value;
}

export const indexOf = (whole: Whole, spec: IndexSpec): Index => built(whole.indexSoon(spec));

function* orRefusal(work: Work<Kept>): Work<Kept> {
  try {
    return yield* work;
  } catch (caught) {
    if (asBypass(caught).passing) throw caught;
    return caught as Bypass;
  }
}

/** Row positions that are listed once for each snapshot, or why they are not. */
export const keptList = (whole: Whole, name: string, make: () => Work<Kept>): Kept =>
  built(whole.keep(name, () => orRefusal(make())));

/** Whether a read that lacks a list, and would go through `count` rows instead, is left to the database. */
export const tooSlowWithout = ({ ties }: QueriedRows, count: number) =>
  // The database would not break ties by the key.
  count > WORTH_SQL && ties === 'scan';

export const isListed = (kept: Kept): kept is Uint32Array => !(kept instanceof Bypass);
