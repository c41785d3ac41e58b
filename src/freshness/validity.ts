// A read may combine several cached values only if one check has found them all current. This file makes such checks,
// and remembers their results. See "One moment" in ARCHITECTURE.md.
import type { Bypass } from '../base/bypass.ts';
import { groupBy } from '../base/maps.ts';
import type { TableName } from '../base/sql-types.ts';
import { RefreshAttempt } from './refresh-attempt.ts';
import { combineVersions, tableIdOf } from './version-batcher.ts';
import type { VersionTracker } from './version-tracker.ts';

/** What a check of several values needs of the cache entry that holds one of them. */
export interface ValidityHolder {
  readonly tables: readonly TableName[];
  readonly versions: VersionTracker;
  /** The validity of the value that the entry holds now. */
  readonly validity: ValueValidity | undefined;
  /** The reason why the entry's tables are not worth another scan just now, if there is one. */
  refuseCheck(): Bypass | undefined;
  /** Called when the tables' versions have been read, with whether `validity` was still `current`. */
  versionCompared(validity: ValueValidity, outcome: { current: boolean; askedAt: number }): void;
}

/** After this long, a check is abandoned, and its connection is taken for dead and closed. */
const HOPELESS_MS = 10_000;
let nextId = 0;

/** The version of one loaded value, and the sets of values with which it has been found current at one moment. */
export class ValueValidity {
  readonly id = nextId++;
  readonly holder: ValidityHolder;
  /** Undefined if the store failed to give a version. */
  readonly version: string | undefined;
  /**
   * Each set holds the values that one check found current. Pairs would not do: an insert and a delete bring a
   * fingerprint back, so three values can be current in pairs and yet never all at once.
   */
  moments: readonly ReadonlySet<ValueValidity>[] = [];
  /** The checks under way in which this value has the lowest id, keyed by the ids of all their values. */
  checks: Map<string, RefreshAttempt<boolean>> | undefined = undefined;

  constructor(holder: ValidityHolder, version: string | undefined) {
    this.holder = holder;
    this.version = version;
  }
}

/** Whether one earlier check has found all of these values current. */
export function knownCurrentTogether(all: readonly ValueValidity[]): boolean {
  if (all.length < 2) return true;
  const { moments } = all.reduce((a, b) => (b.moments.length < a.moments.length ? b : a));
  return moments.some((moment) => all.every((validity) => moment.has(validity)));
}

/** Records a check's result, and forgets each earlier set whose values are all in this one or no longer held. */
function noteMoment(moment: ReadonlySet<ValueValidity>): void {
  const addsTo = (earlier: ReadonlySet<ValueValidity>) =>
    [...earlier].some((validity) => !moment.has(validity) && validity.holder.validity === validity);
  for (const validity of moment) validity.moments = [moment, ...validity.moments.filter(addsTo)];
}

/**
 * Groups the values by store, fingerprint stores first. A token never comes back, so one that is unchanged afterwards
 * was also current when the fingerprints were read.
 */
function byStore(all: readonly ValueValidity[]): ValueValidity[][] {
  const sorted = all.toSorted((a, b) => +b.holder.versions.fingerprints - +a.holder.versions.fingerprints);
  // Every PostgreSQL store computes the same fingerprints, so their values form one group.
  return [...groupBy(sorted, ({ holder: { versions } }) => (versions.session.joint ? 'postgres' : versions)).values()];
}

async function compareVersions(all: readonly ValueValidity[], { signal, startedAt: askedAt }: RefreshAttempt<boolean>) {
  const current = new Set<ValueValidity>();
  for (const group of byStore(all)) {
    const tables = new Map(group.flatMap(({ holder }) => holder.tables).map((table) => [tableIdOf(table), table]));
    const read = await group[0].holder.versions.readTogether([...tables.values()], signal);
    if (!read) return undefined;
    const versions = new Map([...tables.keys()].map((id, i) => [id, read[i]]));
    for (const validity of group) {
      const seen = combineVersions(validity.holder.tables.map((table) => versions.get(tableIdOf(table)) as string));
      if (seen === validity.version) current.add(validity);
      validity.holder.versionCompared(validity, { current: seen === validity.version, askedAt });
    }
  }
  noteMoment(current);
  return current.size === all.length;
}

/**
 * Reads the versions of all these values at once, and expires the values that have changed. The result is true if none
 * had, and undefined if the store failed. A check under way is shared, unless `anew` is set and it is not overdue.
 */
export function checkTogether(all: readonly ValueValidity[], { anew }: { anew: boolean }): RefreshAttempt<boolean> {
  const sorted = all.toSorted((a, b) => a.id - b.id);
  const [[first], key] = [sorted, sorted.map(({ id }) => id).join()];
  first.checks ??= new Map();
  const { checks } = first;
  const running = checks.get(key);
  if (running && (!anew || running.overdue)) return running;

  const check = new RefreshAttempt<boolean>(first.holder.versions.clock, { epoch: 0, wanted: true }, () => HOPELESS_MS);
  checks.set(key, check);
  check.givenUp.then(() => check.abandon());
  compareVersions(all, check).then(check.resolve, () => check.resolve(undefined));
  check.result.then(() => checks.get(key) === check && checks.delete(key));
  return check;
}
