// Gives a read its tables, all as they were at one moment.
import { Bypass, bypassOrRethrow, throwIfBypass } from '../../base/bypass.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { MemoryAccess, PinnedSnapshot } from './application-call.ts';
import type { DriverRead } from './driver-read.ts';
import { bypassForNewerRelations, type NeededTable, tablesNeededBy } from './look-ahead.ts';
import { memoryAccess, SnapshotReader } from './snapshot-reader.ts';

interface TableRequest {
  readonly admitted: MemoryAccess;
  readonly schema: string | undefined;
}

/** For each table its pin, or why it will be read from SQL. */
export function pinTables(
  { call: whole, options }: DriverRead,
  needed: readonly Pick<NeededTable, 'table' | 'schema'>[],
): (PinnedSnapshot | Bypass)[] {
  return needed.map(({ table, schema }) => {
    try {
      const admitted = memoryAccess(table, options);
      return admitted instanceof Bypass ? admitted : whole.pin(admitted, schema);
    } catch (caught) {
      return bypassOrRethrow(caught);
    }
  });
}

/** A table that is in SQL for good is like one that is not cached. One that is there for now takes its owners along. */
export function throwIfTransient(pins: readonly (PinnedSnapshot | Bypass)[]): void {
  for (const pin of pins) {
    const outcome = pin instanceof Bypass ? pin : pin.snapshot;
    if (outcome instanceof Bypass && outcome.transient) throw outcome;
  }
}

/**
 * A reader for each of `wanted`; a promise only if something must be checked or loaded first. `owner` is the read's
 * own table, if its rows are to come from memory. Throws a `Bypass` if the read must go to SQL.
 */
export function openReaders(
  read: DriverRead,
  wanted: readonly TableRequest[],
  owner?: CachedTable,
): MaybeAsync<SnapshotReader[]> {
  const { call: whole, root } = read;
  throwIfBypass(whole.refusal);
  const needed = owner ? tablesNeededBy(read) : [];
  if (owner && !owner.rowsMode) throwIfBypass(bypassForNewerRelations(needed));
  const pins = wanted.map(({ admitted, schema }) => whole.pin(admitted, schema));
  const ahead = pinTables(read, needed);
  if (!whole.lookedAhead && (root || !owner)) pinTables(root ?? read, tablesNeededBy(root ?? read));
  whole.lookedAhead = true;

  const { transaction } = wanted[0].admitted;
  return andThen(whole.load(transaction), () => {
    for (const { snapshot } of pins) if (snapshot instanceof Bypass) throw snapshot;
    throwIfTransient(ahead);
    return andThen(whole.confirm(transaction), () => pins.map((pin) => new SnapshotReader(whole, pin, transaction)));
  });
}
