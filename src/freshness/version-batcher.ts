import { MAX_SHARED_WAIT_MS, withFallbackIfSlow } from '../base/bounded-wait.ts';
import { type Clock, withDeadline } from '../base/clock.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import type { BatchedChecks, StoreSession } from './store.ts';

/** Whoever needs a version. */
export interface VersionRequest {
  /** False if nobody waits for it, so that it is not worth a statement of its own. */
  readonly wanted: boolean;
  readonly signal: AbortSignal;
}

export interface VersionBatcherHost {
  readonly clock: Clock;
  session(): StoreSession;
  /** A way to the database that ends with `signal`. */
  queryUntil(signal: AbortSignal): Query;
  /** One call to the store. Undefined if it failed, which has been reported. */
  ask(tables: readonly TableName[], signal: AbortSignal): Promise<string[] | undefined>;
}

/** Versions by table; undefined as a whole if each asker must try by itself. */
type BatchResult = Map<string, string | undefined> | undefined;

interface PendingBatch {
  readonly tables: Map<string, TableName>;
  readonly answer: Promise<BatchResult>;
}

/** Planning a table's part of the statement takes as long as scanning some hundred rows. */
const TABLE_WEIGHT = 200;

export const tableIdOf = (table: TableName) => `${table.schema ?? ''}\0${table.name}`;

export function combineVersions(versions: readonly string[]): string {
  return versions.length === 1 ? versions[0] : JSON.stringify(versions);
}

/** Reads versions from a store: in one round trip for all who ask together, where none can hold up the others. */
export class VersionBatcher {
  #batch: PendingBatch | undefined;
  readonly #host: VersionBatcherHost;

  constructor(host: VersionBatcherHost) {
    this.#host = host;
  }

  /** What these tables add to a shared check, in rows. Infinite if they must be checked alone. */
  weightOf(tables: readonly TableName[]): number {
    const { fingerprints, joint: checks } = this.#host.session();
    if (!fingerprints) return 0;
    return tables.reduce((sum, table) => sum + TABLE_WEIGHT + (checks?.rowsIfFew(table) ?? Infinity), 0);
  }

  /** The versions of `tables`, if the store can say. `invite` is called if this opens a round trip to others. */
  async read(tables: readonly TableName[], asker: VersionRequest, invite?: () => void): Promise<string[] | undefined> {
    const answer = this.weightOf(tables) < Infinity ? await this.#share(tables, asker, invite) : undefined;
    if (answer) {
      const versions = tables.map((table) => answer.get(tableIdOf(table)));
      return versions.includes(undefined) ? undefined : (versions as string[]);
    }
    if (!this.#host.session().fingerprints) return undefined;
    // One by one, so that a table that is locked delays only those who need it.
    const versions: string[] = [];
    for (const table of tables) {
      const version = asker.wanted && (await this.#host.ask([table], asker.signal));
      if (!version) return undefined;
      versions.push(...version);
    }
    return versions;
  }

  #share(tables: readonly TableName[], asker: VersionRequest, invite?: () => void): Promise<BatchResult> {
    const first = !this.#batch;
    this.#batch ??= { tables: new Map(), answer: Promise.resolve().then(() => this.#send(asker.signal)) };
    const { tables: asked, answer } = this.#batch;
    for (const table of tables) asked.set(tableIdOf(table), table);
    if (first) invite?.();
    // Another's statement may have gone to a connection that is silent.
    return first || !this.#host.session().fingerprints
      ? answer
      : withFallbackIfSlow(this.#host.clock, answer, () => undefined);
  }

  async #send(signal: AbortSignal): Promise<BatchResult> {
    const { tables } = this.#batch as PendingBatch;
    this.#batch = undefined;
    const list = [...tables.values()];
    const checks = list.length > 1 ? this.#host.session().joint : undefined;
    const versions = await (checks ? this.#askTogether(checks, list) : this.#host.ask(list, signal));
    if (!versions && (checks || signal.aborted)) return undefined;
    return new Map([...tables.keys()].map((id, i) => [id, versions?.[i]]));
  }

  /** A failure is not reported, as it may be a lock on a table that nobody wants. */
  #askTogether(checks: BatchedChecks, tables: readonly TableName[]): Promise<string[] | undefined> {
    const overdue = new AbortController();
    const reading = checks.read(tables, this.#host.queryUntil(overdue.signal));
    return withDeadline(this.#host.clock, MAX_SHARED_WAIT_MS, reading, () => overdue.abort()).catch(() => undefined);
  }
}
