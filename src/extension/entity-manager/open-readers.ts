// Opens the snapshots that a read needs, and makes sure that they were all current at the same moment.
import { Bypass, bypassOrRethrow, throwIfBypass } from '../../base/bypass.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { MemoryAccess, PinnedSnapshot } from './application-call.ts';
import type { DriverRead } from './driver-read.ts';
import { bypassForNewerRelations, type NeededTable, tablesNeededBy } from './look-ahead.ts';
import { memoryAccess, SnapshotReader } from './snapshot-reader.ts';

interface TableRequest {
  readonly access: MemoryAccess;
  readonly schema: string | undefined;
}

/** Pins each table for the application's call. A table that must be read from SQL gives its `Bypass` instead. */
export function pinTables(
  { call, options }: Pick<DriverRead, 'call' | 'options'>,
  needed: readonly Pick<NeededTable, 'table' | 'schema'>[],
): (PinnedSnapshot | Bypass)[] {
  return needed.map(({ table, schema }) => {
    try {
      const access = memoryAccess(table, options);
      return access instanceof Bypass ? access : call.pin(access, schema);
    } catch (caught) {
      return bypassOrRethrow(caught);
    }
  });
}

/**
 * Throws the first transient `Bypass`. A table that always goes to SQL is treated as uncached. But if a cached table
 * goes there only for now, its owners must go too, or they would be older than its rows.
 */
export function throwIfTransient(pins: readonly (PinnedSnapshot | Bypass)[]): void {
  for (const pin of pins) {
    const outcome = pin instanceof Bypass ? pin : pin.snapshot;
    if (outcome instanceof Bypass && outcome.transient) throw outcome;
  }
}

/**
 * Returns a reader for each of `wanted`, as a promise only if a table must first be checked or loaded. `owner` is the
 * read's own table, if its rows are to come from memory. Throws a `Bypass` if the read must go to SQL.
 */
export function openReaders(
  read: DriverRead,
  wanted: readonly TableRequest[],
  owner?: CachedTable,
): MaybeAsync<SnapshotReader[]> {
  const { call, root } = read;
  throwIfBypass(call.refusal);
  const needed = owner ? tablesNeededBy(read) : [];
  if (owner && !owner.rowsMode) throwIfBypass(bypassForNewerRelations(needed));
  const pins = wanted.map(({ access, schema }) => call.pin(access, schema));
  const ahead = pinTables(read, needed);
  if (!call.lookedAhead && (root || !owner)) pinTables(root ?? read, tablesNeededBy(root ?? read));
  call.lookedAhead = true;

  const { transaction } = wanted[0].access;
  return andThen(call.load(transaction), () => {
    for (const { snapshot } of pins) if (snapshot instanceof Bypass) throw snapshot;
    throwIfTransient(ahead);
    return andThen(call.confirm(transaction), () => pins.map((pin) => new SnapshotReader(call, pin, transaction)));
  });
}
