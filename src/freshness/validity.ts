// Which loaded values are known to have been current at one moment. See "One moment" in ARCHITECTURE.md.
import type { Bypass } from '../base/bypass.ts';
import type { TableName } from '../base/sql-types.ts';
import { RefreshAttempt } from './refresh-attempt.ts';
import { combineVersions, tableIdOf } from './version-batcher.ts';
import type { VersionTracker } from './version-tracker.ts';

/** The keeper of a value, as far as a check of several values needs it. */
export interface ValidityHolder {
  readonly tables: readonly TableName[];
  readonly versions: VersionTracker;
  /** That of the value which it holds now. */
  readonly validity: ValueValidity | undefined;
  /** Why its tables are not worth another scan just now. */
  refuseCheck(): Bypass | undefined;
  /** Its tables' versions were read, and `validity` was found to be `current` or not. */
  versionCompared(validity: ValueValidity, outcome: { current: boolean; askedAt: number }): void;
}

/** After this, a check's connection is taken for silent, and closed. */
const HOPELESS_MS = 10_000;
let made = 0;

/** The version of one loaded value, and the moments at which it has been seen to be current beside others. */
export class ValueValidity {
  readonly id = made++;
  readonly holder: ValidityHolder;
  /** Absent if the store could not say. */
  readonly version: string | undefined;
  /** Each has the values that one check found current. Pairs would not do, as a fingerprint can come back. */
  moments: readonly ReadonlySet<ValueValidity>[] = [];
  /** The checks under way that begin with this value, by the ids of all of theirs. */
  checks: Map<string, RefreshAttempt<boolean>> | undefined = undefined;

  constructor(holder: ValidityHolder, version: string | undefined) {
    this.holder = holder;
    this.version = version;
  }
}

export function knownCurrentTogether(all: readonly ValueValidity[]): boolean {
  if (all.length < 2) return true;
  const { moments } = all.reduce((a, b) => (b.moments.length < a.moments.length ? b : a));
  return moments.some((moment) => all.every((one) => moment.has(one)));
}

function noteMoment(moment: ReadonlySet<ValueValidity>): void {
  const addsTo = (earlier: ReadonlySet<ValueValidity>) =>
    [...earlier].some((one) => !moment.has(one) && one.holder.validity === one);
  for (const one of moment) one.moments = [moment, ...one.moments.filter(addsTo)];
}

/** Fingerprints come first: a token that is still the same afterwards was the same when they were read. */
function byStore(all: readonly ValueValidity[]): ValueValidity[][] {
  const groups = new Map<unknown, ValueValidity[]>();
  for (const one of all.toSorted((a, b) => +b.holder.versions.fingerprints - +a.holder.versions.fingerprints)) {
    const { versions } = one.holder;
    // Every PostgreSQL store computes the same fingerprints.
    const key = versions.session.joint ? 'postgres' : versions;
    groups.set(key, [...(groups.get(key) ?? []), one]);
  }
  return [...groups.values()];
}

async function compareVersions(all: readonly ValueValidity[], { signal, startedAt: askedAt }: RefreshAttempt<boolean>) {
  const current = new Set<ValueValidity>();
  for (const group of byStore(all)) {
    const tables = new Map(group.flatMap(({ holder }) => holder.tables).map((table) => [tableIdOf(table), table]));
    const read = await group[0].holder.versions.readTogether([...tables.values()], signal);
    if (!read) return undefined;
    const versions = new Map([...tables.keys()].map((id, i) => [id, read[i]]));
    for (const one of group) {
      const seen = combineVersions(one.holder.tables.map((table) => versions.get(tableIdOf(table)) as string));
      if (seen === one.version) current.add(one);
      one.holder.versionCompared(one, { current: seen === one.version, askedAt });
    }
  }
  noteMoment(current);
  return current.size === all.length;
}

/**
 * Reads the versions of all these values at once, and expires those that have changed. Its result says whether none
 * had, and is undefined if the store could not say. Without `anew`, a check that is under way will do.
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
