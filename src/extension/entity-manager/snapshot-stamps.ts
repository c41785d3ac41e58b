// A kept answer names the snapshots that it was made from. It serves only a caller that may read those too.
import { Bypass } from '../../base/bypass.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { PinnedSnapshot } from './application-call.ts';
import type { DriverRead } from './driver-read.ts';
import { pinTables } from './open-readers.ts';

/** Names a snapshot without keeping it in memory. */
export interface SnapshotStamp {
  readonly table: CachedTable;
  readonly schema: string | undefined;
  readonly id: number;
}

const idOf = (pin: PinnedSnapshot | Bypass) =>
  pin instanceof Bypass || pin.snapshot instanceof Bypass ? undefined : pin.snapshot?.whole?.id;

/** Undefined unless every table is held whole. In rows mode, a snapshot's rows change while it lasts. */
export function stampsOf(pins: readonly (PinnedSnapshot | Bypass)[]): SnapshotStamp[] | undefined {
  if (pins.some((pin) => idOf(pin) === undefined)) return undefined;
  const distinct = [...new Set(pins)] as PinnedSnapshot[];
  return distinct.map((pin) => ({ table: pin.table, schema: pin.schema, id: idOf(pin) as number }));
}

/** Pins the stamped tables. True if the caller may read those very snapshots, together and without waiting. */
export function pinStamped(read: Pick<DriverRead, 'call' | 'options'>, stamps: readonly SnapshotStamp[]): boolean {
  return pinTables(read, stamps).every((pin, i) => idOf(pin) === stamps[i].id) && read.call.confirmed;
}
