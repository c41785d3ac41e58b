import { withFallbackIfSlow } from '../base/bounded-wait.ts';
import type { Clock } from '../base/clock.ts';
import { getOrInsert } from '../base/maps.ts';
import { comparableName, type TableName } from '../base/sql-types.ts';
import { tableIdOf } from './version-batcher.ts';

/** The fingerprints of some tables, and the time at which the oldest of them was requested. */
export interface FingerprintResult {
  readonly versions: readonly string[];
  readonly askedAt: number;
  /** The tables that were scanned for this request, as the cache had no recent fingerprint of them. */
  readonly scanned: readonly TableName[];
}

interface CachedFingerprint {
  readonly askedAt: number;
  readonly answer: Promise<string | undefined>;
  version: string | undefined;
}

type ReadFingerprints = (tables: readonly TableName[]) => Promise<readonly string[] | undefined>;

/** Remembers each table's last fingerprint, so that one scan of a table checks all of its snapshots. */
export class FingerprintCache {
  /** Keyed by the table's name and then by its id with the schema, as an invalidation gives only the name. */
  readonly #byName = new Map<string, Map<string, CachedFingerprint>>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Calls `ask` only for the tables that have no fingerprint younger than `maxAge`. Undefined if the store fails. */
  async read(
    tables: readonly TableName[],
    maxAge: number,
    ask: ReadFingerprints,
  ): Promise<FingerprintResult | undefined> {
    const now = this.#clock.now();
    const cached = tables.map((table) => {
      const entry = this.#byName.get(comparableName(table.name))?.get(tableIdOf(table));
      return entry && entry.askedAt <= now && now < entry.askedAt + maxAge ? entry : undefined;
    });
    const missing = tables.filter((_, i) => !cached[i]);
    const own = missing.length > 0 ? this.#note(missing, now, ask(missing)) : [];
    const answers = tables.map(async (table, i) => {
      const entry = cached[i];
      if (!entry) return own[missing.indexOf(table)].answer;
      // Another caller's statement may have failed, or gone to a dead connection. This caller then sends its own.
      const version = entry.version ?? (await withFallbackIfSlow(this.#clock, entry.answer, () => undefined));
      return version ?? (await ask([table]))?.[0];
    });
    const versions = await Promise.all(answers);
    const askedAt = Math.min(now, ...cached.map((entry) => entry?.askedAt ?? now));
    return versions.includes(undefined) ? undefined : { versions: versions as string[], askedAt, scanned: missing };
  }

  /** Forgets the fingerprints of these tables in every schema, or of all tables if `names` is undefined. */
  forget(names: Iterable<string> | undefined): void {
    if (!names) this.#byName.clear();
    for (const name of names ?? []) this.#byName.delete(comparableName(name));
  }

  delete(table: TableName): void {
    this.#byName.get(comparableName(table.name))?.delete(tableIdOf(table));
  }

  #note(tables: readonly TableName[], askedAt: number, asking: ReturnType<ReadFingerprints>): CachedFingerprint[] {
    return tables.map((table, i) => {
      const entries = getOrInsert(this.#byName, comparableName(table.name), () => new Map());
      const answer = asking.then((versions) => {
        entry.version = versions?.[i];
        if (!versions && entries.get(tableIdOf(table)) === entry) entries.delete(tableIdOf(table));
        return entry.version;
      });
      const entry: CachedFingerprint = { askedAt, answer, version: undefined };
      entries.set(tableIdOf(table), entry);
      return entry;
    });
  }
}
