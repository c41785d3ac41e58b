// For `handWritten: true`. A select that the application wrote, and whose result cached tables alone decide, is sent
// once. Its result is kept in the statement cache of those tables' snapshots.
import { LRUCache } from 'lru-cache';
import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { Bypass, bypassOrRethrow, NOT_FRESH_IN_TRANSACTION, REFRESH_TOO_SLOW } from '../../base/bypass.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import type { TableName } from '../../base/sql-types.ts';
import { catalogUnreadableError } from '../../database/catalog/catalog-cache.ts';
import type { CatalogFacts } from '../../database/catalog/catalog-facts.ts';
import { PurityJudge } from '../../database/catalog/purity.ts';
import { isKnownVolatile } from '../../database/catalog/read-dependencies.ts';
import { queryInBackground } from '../../database/connection-provider.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import { parseSelect, type SelectParts } from '../../database/sql/select-parser.ts';
import { NotUnderstood } from '../../database/sql/token-tree.ts';
import { effectiveSchemaOf } from '../../mikro-orm/table-names.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { Caller, CallerGate } from '../../tables/context/caller-gate.ts';
import type { StatementCache } from '../../tables/snapshot/answer-caches.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import { ApplicationCall, type PinnedSnapshot } from './application-call.ts';
import type { ReadHost } from './driver-read.ts';
import { SelectThrottle } from './select-throttle.ts';
import { servedTableNamed } from './statement-cache.ts';

/** A longer statement is not parsed, as few such would fit in the statement cache. */
const MAX_LENGTH = 100_000;
const MAX_SCHEMAS = 10_000;
/** How long the catalog is left alone after it could not be read. */
const REST_MS = 10_000;

export const handWrittenBypass = (cause: string, remedy = 'Use em.find(), em.count() or a finder') =>
  new Bypass('hand-written', cause, { remedy });

export const uncachedTableBypass = (name: string) =>
  handWrittenBypass(
    `'handWritten' needs every table cached whole for the EntityManager, and '${name}' is not`,
    'Cache it, or read it separately',
  );

const unkeptBypass = (what: string) => handWrittenBypass(`'handWritten' keeps no select with ${what}`);

const impureBypass = (what: string) =>
  new Bypass('volatile', `the select uses ${what}, so 'handWritten' cannot tell that its tables alone decide it`, {
    remedy: 'Work that part out in JavaScript, and pass it as a parameter',
  });

const ALWAYS_CHECKED = handWrittenBypass("with 'ttl: 0', each check would drop what 'handWritten' has kept");
const NO_CATALOG = new Bypass('unavailable', "the database's catalog could not be confirmed", { transient: true });

/** One call of `Connection.execute`. */
export interface SelectCall {
  /** The statement with its values written in. */
  readonly sql: string;
  readonly method: string;
  /** MikroORM's transaction context. */
  readonly context: object | undefined;
}

/** Where a select's result is kept. */
export interface SelectSlot {
  readonly results: StatementCache;
  readonly key: string;
  readonly sources: readonly (PinnedSnapshot & { readonly snapshot: TableSnapshot })[];
}

interface SelectHost extends ReadHost {
  readonly database: PrimaryDatabase;
  readonly callers: CallerGate;
}

interface SelectedTable {
  readonly table: CachedTable;
  readonly schema: string | undefined;
}

interface OpenedSelect {
  readonly parts: SelectParts;
  readonly selected: readonly SelectedTable[];
  readonly sources: SelectSlot['sources'];
}

/** Decides which of one ORM's hand-written selects may be kept, and where. */
export class SelectSlots {
  readonly throttle = new SelectThrottle();
  readonly #host: SelectHost;
  readonly #schemas = new LRUCache<string, true>({ max: MAX_SCHEMAS });
  #refreshing: Promise<unknown> | undefined = undefined;

  constructor(host: SelectHost) {
    this.#host = host;
    host.callers.onSchema = (schema) => this.#schemas.set(schema, true);
  }

  /**
   * Checks or loads the select's tables, and finds its slot. Gives a `Bypass` if it must be sent, and not kept. In a
   * transaction it never waits, as the transaction's later statements would overtake the select.
   */
  slotFor(select: SelectCall): MaybeAsync<SelectSlot | Bypass> {
    const { callers, database } = this.#host;
    const parts = partsOf(select.sql);
    if (parts instanceof Bypass) return parts;
    const selected = this.#tablesOf(parts);
    if (selected instanceof Bypass) return selected;
    const caller = callers.ofRead(callers.managerOf(undefined), select.context);
    const call = this.#pin(selected, caller);
    if (call instanceof Bypass) return call;
    const loading = call.load(caller.transaction);
    if (loading && caller.transaction) return NOT_FRESH_IN_TRANSACTION;
    return andThen(loading, () => {
      for (const { snapshot } of call.pinned) if (snapshot instanceof Bypass) return snapshot;
      const confirming = database.catalog.trusted ? undefined : this.#confirmCatalog(caller.transaction);
      const sources = call.pinned as SelectSlot['sources'];
      return andThen(confirming, (obstacle) => obstacle ?? this.#slotIfPure(select, { parts, selected, sources }));
    });
  }

  #pin(selected: readonly SelectedTable[], caller: Caller): ApplicationCall | Bypass {
    const call = new ApplicationCall();
    try {
      for (const { table, schema } of selected) {
        const caches = this.#host.callers.admit(caller, table);
        if (caches instanceof Bypass) return caches;
        const { entry, snapshot } = call.pin({ table, caches, transaction: caller.transaction }, schema);
        if (entry.versions.fingerprints && table.settings.ttl === 0) return ALWAYS_CHECKED;
        const obstacle = !snapshot && entry.loadObstacle();
        if (obstacle) return obstacle;
      }
      return call;
    } catch (caught) {
      return bypassOrRethrow(caught);
    }
  }

  #slotIfPure({ sql, method }: SelectCall, { parts, selected, sources }: OpenedSelect): SelectSlot | Bypass {
    const descriptions = selected.map(({ table, schema }) => table.lastDescription(schema)?.description);
    if (descriptions.includes(undefined)) return NO_CATALOG;
    const judge = PurityJudge.of(this.#host.database.catalog.facts as CatalogFacts);
    const impurity = judge.impurityIn(parts, (name) =>
      descriptions.flatMap((one) => one?.columns.get(name)?.type ?? []),
    );
    if (impurity !== undefined) return impureBypass(impurity);
    // A fingerprint can come back, so a result may hold rows that came and went between two checks. A token cannot.
    const all = sources.map(
      ({ snapshot, entry }) => snapshot.statementCache({ lasting: !entry.versions.fingerprints }) as StatementCache,
    );
    return { results: all[0], key: `${method} ${judge.id} ${all.map(({ id }) => id)} ${sql}`, sources };
  }

  #tablesOf({ tables }: SelectParts): SelectedTable[] | Bypass {
    const selected: SelectedTable[] = [];
    for (const name of tables) {
      const table = servedTableNamed(this.#host, name);
      if (!table || !this.#isOwnSchema(table, name)) return uncachedTableBypass(name.name);
      selected.push({ table, schema: name.schema });
    }
    return selected.length > 0 ? selected : unkeptBypass('no table');
  }

  /** Whether the entity is read in that schema. In any other, a table of the same name may be something else. */
  #isOwnSchema({ orm, meta }: CachedTable, { schema }: TableName): boolean {
    if (schema === undefined || this.#schemas.get(schema)) return true;
    return meta.schema === '*' || schema === (effectiveSchemaOf(orm, meta, undefined) ?? 'public');
  }

  /** A function may have been redefined while no table changed. Callers share one question about that. */
  #confirmCatalog(transaction: object | undefined): MaybeAsync<Bypass | undefined> {
    const { database } = this.#host;
    const allowNext = () => {
      this.#refreshing = undefined;
    };
    this.#refreshing ??= queryInBackground(database, (query) => database.catalog.refresh(query)).then(
      allowNext,
      (error) => {
        if (!(error instanceof Bypass) && !database.closed) database.report(catalogUnreadableError(error));
        database.clock.after(REST_MS, allowNext);
      },
    );
    if (transaction) return NOT_FRESH_IN_TRANSACTION;
    const verdict = this.#refreshing.then(() => (database.catalog.trusted ? undefined : NO_CATALOG));
    return withFallbackIfSlow(database.clock, verdict, () => REFRESH_TOO_SLOW);
  }
}

/** Refuses what the text alone rules out, so that no table is loaded for it. */
function partsOf(sql: string): SelectParts | Bypass {
  const parts = sql.length > MAX_LENGTH ? new NotUnderstood('so long a text') : parseSelect(sql);
  if (parts instanceof NotUnderstood) return unkeptBypass(parts.what);
  const call = [...parts.calls].find(isKnownVolatile);
  const volatile = parts.volatile ?? (call && `${call}()`);
  return volatile ? impureBypass(volatile) : parts;
}
