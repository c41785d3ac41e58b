import { MAX_SHARED_WAIT_MS, withFallbackIfSlow } from '../base/bounded-wait.ts';
import { type Clock, withDeadline } from '../base/clock.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import type { BatchedChecks, StoreSession } from './store.ts';

/** The refresh on whose behalf versions are read. */
export interface VersionRequest {
  /** False if no caller waits for the versions, which are then not worth a statement of their own. */
  readonly wanted: boolean;
  readonly signal: AbortSignal;
  /** True for a value that outlasts the writes to single rows, and so keeps its version through them. */
  readonly narrows?: boolean;
}

export interface VersionBatcherHost {
  readonly clock: Clock;
  session(): StoreSession;
  /** Gives a function that runs SQL on the primary until `signal` aborts. */
  queryUntil(signal: AbortSignal): Query;
  /** Makes one call to the store. Resolves to undefined if that failed, which the host has then reported. */
  ask(tables: readonly TableName[], signal: AbortSignal): Promise<string[] | undefined>;
}

/** The versions by table id. Undefined as a whole if the batch failed, and each request must try by itself. */
type BatchResult = Map<string, string | undefined> | undefined;

interface PendingBatch {
  readonly tables: Map<string, TableName>;
  readonly answer: Promise<BatchResult>;
}

/** What a table adds to a statement, in rows: planning its part takes as long as scanning a few hundred. */
const TABLE_WEIGHT = 200;

export const tableIdOf = (table: TableName) => `${table.schema ?? ''}\0${table.name}`;

/** The version of a value, given the versions of the tables that it is made from. */
export function combineVersions(versions: readonly string[]): string {
  return versions.length === 1 ? versions[0] : JSON.stringify(versions);
}

export const splitVersion = (version: string, tables: readonly TableName[]): string[] =>
  tables.length === 1 ? [version] : JSON.parse(version);

/**
 * Reads the versions that are requested at the same time in one round trip to the store. Fingerprints are batched only
 * for small plain tables, so that no table can hold up the others.
 */
export class VersionBatcher {
  #batch: PendingBatch | undefined;
  readonly #host: VersionBatcherHost;

  constructor(host: VersionBatcherHost) {
    this.#host = host;
  }

  /** The cost that these tables add to a batched check, in rows. Infinite if they must be checked alone. */
  weightOf(tables: readonly TableName[]): number {
    const { fingerprints, joint: batched } = this.#host.session();
    if (!fingerprints) return 0;
    return tables.reduce((sum, table) => sum + TABLE_WEIGHT + (batched?.rowsIfFew(table) ?? Infinity), 0);
  }

  /** The versions of `tables`; undefined if the store fails. If this opens a batch, `invite` may add others to it. */
  async read(
    tables: readonly TableName[],
    request: VersionRequest,
    invite?: () => void,
  ): Promise<string[] | undefined> {
    const answer = this.weightOf(tables) < Infinity ? await this.#share(tables, request, invite) : undefined;
    if (answer) {
      const versions = tables.map((table) => answer.get(tableIdOf(table)));
      return versions.includes(undefined) ? undefined : (versions as string[]);
    }
    if (!this.#host.session().fingerprints) return undefined;
    // The tables are read one by one, so that a locked table delays only the callers that need it.
    const versions: string[] = [];
    for (const table of tables) {
      const version = request.wanted && (await this.#host.ask([table], request.signal));
      if (!version) return undefined;
      versions.push(...version);
    }
    return versions;
  }

  #share(tables: readonly TableName[], request: VersionRequest, invite?: () => void): Promise<BatchResult> {
    const first = !this.#batch;
    this.#batch ??= { tables: new Map(), answer: Promise.resolve().then(() => this.#send(request.signal)) };
    const { tables: batchTables, answer } = this.#batch;
    for (const table of tables) batchTables.set(tableIdOf(table), table);
    if (first) invite?.();
    // The statement of the request that opened the batch may hang on a dead connection, so the others limit their wait.
    return first || !this.#host.session().fingerprints
      ? answer
      : withFallbackIfSlow(this.#host.clock, answer, () => undefined);
  }

  async #send(signal: AbortSignal): Promise<BatchResult> {
    const { tables } = this.#batch as PendingBatch;
    this.#batch = undefined;
    const list = [...tables.values()];
    const batched = list.length > 1 ? this.#host.session().joint : undefined;
    const versions = await (batched ? this.#askTogether(batched, list) : this.#host.ask(list, signal));
    if (!versions && (batched || signal.aborted)) return undefined;
    return new Map([...tables.keys()].map((id, i) => [id, versions?.[i]]));
  }

  /** A failure is not reported, as its cause may be no more than a lock on a table that no caller needs. */
  #askTogether(batched: BatchedChecks, tables: readonly TableName[]): Promise<string[] | undefined> {
    const overdue = new AbortController();
    const reading = batched.read(tables, this.#host.queryUntil(overdue.signal));
    return withDeadline(this.#host.clock, MAX_SHARED_WAIT_MS, reading, () => overdue.abort()).catch(() => undefined);
  }
}
