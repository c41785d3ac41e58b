// Gives a read its tables, all as they were at one moment.
import { asBypass, Bypass, refuseIf } from '../../base/bypass.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { type Needed, neededBy, refuseToOwn } from './look-ahead.ts';
import type { Read } from './read.ts';
import { admission, Reader } from './reader.ts';
import type { Admitted, Pinned } from './whole-read.ts';

interface Wanted {
  readonly admitted: Admitted;
  readonly schema: string | undefined;
}

/** For each table its pin, or why it will be read from SQL. */
export function pinAll(
  { whole, options }: Read,
  needed: readonly Pick<Needed, 'table' | 'schema'>[],
): (Pinned | Bypass)[] {
  return needed.map(({ table, schema }) => {
    try {
      const admitted = admission(table, options);
      return admitted instanceof Bypass ? admitted : whole.pin(admitted, schema);
    } catch (caught) {
      return asBypass(caught);
    }
  });
}

/** A table that is in SQL for good is like one that is not cached. One that is there for now takes its owners along. */
export function refuseAbsent(pins: readonly (Pinned | Bypass)[]): void {
  for (const pin of pins) {
    const outcome = pin instanceof Bypass ? pin : pin.snapshot;
    if (outcome instanceof Bypass && outcome.passing) throw outcome;
  }
}

/**
 * A reader for each of `wanted`; a promise only if something must be checked or loaded first. `owner` is the read's
 * own table, if its rows are to come from memory. Throws a `Bypass` if the read must go to SQL.
 */
export function openReaders(read: Read, wanted: readonly Wanted[], owner?: CachedTable): MaybeAsync<Reader[]> {
  const { whole, root } = read;
  refuseIf(whole.refusal);
  const needed = owner ? neededBy(read) : [];
  if (owner && !owner.byRows) refuseIf(refuseToOwn(needed));
  const pins = wanted.map(({ admitted, schema }) => whole.pin(admitted, schema));
  const ahead = pinAll(read, needed);
  if (!whole.lookedAhead && (root || !owner)) pinAll(root ?? read, neededBy(root ?? read));
  whole.lookedAhead = true;

  const { transaction } = wanted[0].admitted;
  return andThen(whole.load(transaction), () => {
    for (const { snapshot } of pins) if (snapshot instanceof Bypass) throw snapshot;
    refuseAbsent(ahead);
    return andThen(whole.confirm(transaction), () => pins.map((pin) => new Reader(whole, pin, transaction)));
  });
}
