import { LRUCache } from 'lru-cache';
import { MAX_SHARED_WAIT_MS, withFallbackIfSlow } from '../../base/bounded-wait.ts';
import type { Clock } from '../../base/clock.ts';
import { FinderCacheError, messageOf } from '../../base/errors.ts';
import { getOrInsert } from '../../base/maps.ts';
import type { Query } from '../../base/sql-types.ts';
import type { CatalogFacts, CatalogReader } from './catalog-facts.ts';
import { viewDependenciesOf } from './read-dependencies.ts';

interface CatalogCacheOptions {
  readonly clock: Clock;
  readonly reader: CatalogReader;
  /** How long the facts are trusted after they were last confirmed, in milliseconds. */
  lifetime(): number;
  /** Called when the catalog turns out to have changed since it was read. */
  changed(): void;
}

const LIFETIME_PER_COST = 50;
const MAX_STRETCHED_LIFETIME_MS = 60_000;
const MAX_NAMES = 10_000;
/** The most schemas whose catalogs are read. Tenants' schemas are alike, so the first few stand for the rest. */
const MAX_SCHEMAS = 20;

export function catalogUnreadableError(cause: unknown): FinderCacheError {
  const message = `The database's catalog could not be read: ${messageOf(cause)}. Until it can, each write makes every cached table due. Let this role read it.`;
  return new FinderCacheError('LOAD_FAILED', message, { cause });
}

/**
 * Caches what was read from the database's catalog, so that most statements can be analysed without a query. It also
 * knows whether those facts are recent enough to trust.
 */
export class CatalogCache {
  facts: CatalogFacts | undefined = undefined;
  /** Grows whenever the analysis of a statement might give another result than before. */
  revision = 0;
  #stamp: string | undefined = undefined;
  #confirmedAt = -Infinity;
  /** Counts the calls of `markStale`. A query that was sent before the latest call cannot confirm the facts. */
  #staleMarks = 0;
  /** The shortest time, in milliseconds, that confirming unchanged facts has taken. */
  #confirmMs = 0;
  #piggybacking = false;
  #lastSent = 0;
  #lastAnswered = 0;
  #firstLoad: Promise<CatalogFacts> | undefined = undefined;
  #viewsByTable: Map<string, Set<string>> | undefined = undefined;
  /** Names that the catalog was found to lack, such as aliases, temporary tables and MySQL's built-in functions. */
  readonly #absent = new LRUCache<string, true>({ max: MAX_NAMES });
  readonly #schemas = new Set<string>();
  readonly #options: CatalogCacheOptions;

  constructor(options: CatalogCacheOptions) {
    this.#options = options;
  }

  get trusted(): boolean {
    return this.#isYoungerThan(this.#lifetime);
  }

  /** The configured lifetime, stretched for a catalog so large that checking it that often would be a burden. */
  get #lifetime(): number {
    return Math.max(this.#options.lifetime(), Math.min(this.#confirmMs * LIFETIME_PER_COST, MAX_STRETCHED_LIFETIME_MS));
  }

  isAbsent(name: string): boolean {
    return this.#absent.has(name);
  }

  markStale(): void {
    this.#staleMarks++;
    this.#confirmedAt = -Infinity;
    this.revision++;
  }

  /** Adds a schema to those that are read, for a database whose catalog is read one schema at a time. */
  includeSchema(schema: string): void {
    if (!this.#options.reader.bySchema || this.#schemas.has(schema) || this.#schemas.size >= MAX_SCHEMAS) return;
    this.#schemas.add(schema);
    this.markStale();
  }

  /** Lists the views that read a table, directly or through other views. */
  viewsReading(table: string): Iterable<string> {
    if (!this.facts) return [];
    this.#viewsByTable ??= viewsByTable(this.facts);
    return this.#viewsByTable.get(table) ?? [];
  }

  /** Returns the facts, however old they are. Tables that load at the same time share the first read of the catalog. */
  async getOrLoad(query: Query): Promise<CatalogFacts> {
    if (this.facts) return this.facts;
    const load = () => this.refresh(query);
    if (this.#firstLoad)
      return withFallbackIfSlow(this.#options.clock, this.#firstLoad, () => undefined).then(
        (facts) => facts ?? load(),
        load,
      );
    this.#firstLoad = load().finally(() => {
      this.#firstLoad = undefined;
    });
    return this.#firstLoad;
  }

  /**
   * Confirms the facts, or reads them again if the catalog has changed. `missingNames` were met before this call and
   * are not in the facts. They are remembered as absent, so that they cause no further query.
   */
  async refresh(query: Query, missingNames: readonly string[] = []): Promise<CatalogFacts> {
    const { reader, clock } = this.#options;
    const [sequence, staleMarks, sentAt] = [++this.#lastSent, this.#staleMarks, clock.now()];
    const stamp = this.facts && reader.stampSql && (await query(`select ${reader.stampSql} as stamp`))[0].stamp;
    const read = stamp && stamp === this.#stamp ? undefined : await reader.read(query, [...this.#schemas]);
    // The answer is dropped if that of a later query has already arrived.
    if (sequence > this.#lastAnswered) {
      this.#lastAnswered = sequence;
      if (read && read.stamp !== this.#stamp) this.#install(read.stamp, read.facts());
      else this.#confirmMs = Math.min(this.#confirmMs || Infinity, clock.now() - sentAt);
      if (staleMarks === this.#staleMarks) this.#confirmedAt = sentAt;
    }
    for (const name of missingNames) this.#absent.set(name, true);
    this.revision++;
    return this.facts as CatalogFacts;
  }

  /**
   * Lets another statement confirm the facts once they are half expired, which saves a round trip. The caller selects
   * `sql` in its statement, and passes the value to `saw`.
   */
  piggybackCheck(): { readonly sql: string; saw(stamp: unknown): void } | undefined {
    const { reader, clock } = this.#options;
    if (!this.facts || !reader.stampSql || this.#piggybacking || this.#isYoungerThan(this.#lifetime / 2))
      return undefined;
    // Only one statement carries the check at a time, unless that statement fails or is slow.
    this.#piggybacking = true;
    const arrived = () => {
      this.#piggybacking = false;
    };
    const cancel = clock.after(MAX_SHARED_WAIT_MS, arrived);
    const [staleMarks, sentAt, expected] = [this.#staleMarks, clock.now(), this.#stamp];
    const saw = (stamp: unknown) => {
      cancel();
      arrived();
      if (expected !== this.#stamp || staleMarks !== this.#staleMarks) return;
      if (stamp === expected) this.#confirmedAt = sentAt;
      else {
        this.markStale();
        this.#options.changed();
      }
    };
    return { sql: reader.stampSql, saw };
  }

  #isYoungerThan(ms: number): boolean {
    const age = this.#options.clock.now() - this.#confirmedAt;
    return age >= 0 && age < ms;
  }

  #install(stamp: string, facts: CatalogFacts): void {
    const replaced = this.facts !== undefined;
    this.facts = facts;
    this.#stamp = stamp;
    this.#viewsByTable = undefined;
    this.#absent.clear();
    if (replaced) this.#options.changed();
  }
}

function viewsByTable(facts: CatalogFacts): Map<string, Set<string>> {
  const views = new Map<string, Set<string>>();
  for (const [view, { definitions }] of facts.relations) {
    for (const table of definitions.length > 0 ? viewDependenciesOf(view, facts).tables : []) {
      getOrInsert(views, table, () => new Set()).add(view);
    }
  }
  return views;
}
