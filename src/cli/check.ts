// The `check` command: compares the declared tables, keys, stores and counters with the database.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { bypassOrRethrow } from '../base/bypass.ts';
import { messageOf, showValue } from '../base/errors.ts';
import { unique } from '../base/lists.ts';
import type { RowData } from '../base/sql-types.ts';
import { structuralKey } from '../base/structural-key.ts';
import { hasUniqueIndex, readUniqueIndexes } from '../database/dialects/unique-indexes.ts';
import { regclassName } from '../database/postgres/quoting.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import { whyNotShareable } from '../database/shareable-rows.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import type { VersionStore } from '../freshness/store.ts';
import { NOTIFY_TRIGGER } from '../freshness/stores/trigger-sql.ts';
import { countersRegisteredFor } from '../measures/counters/registry.ts';
import { entitiesNamed } from '../mikro-orm/metadata.ts';
import { tablesInSchema, withExpressionTables } from '../mikro-orm/table-names.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { NO_FILTERS } from '../tables/context/filters.ts';
import type { PoolUniformity } from '../tables/context/pool-uniformity.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import type { RowSelection } from '../tables/row-fetcher.ts';
import { RowFetcher } from '../tables/row-fetcher.ts';
import { checkCounters } from './check-counters.ts';
import {
  type CommandOutcome,
  cachedOrmOf,
  cacheOf,
  entityNamed,
  NOT_CACHED,
  tablesOrFail,
  UsageError,
} from './command.ts';
import { counterOwners } from './counters.ts';
import { type CheckFinding, CheckFindings, type ReportFinding } from './findings.ts';
import { groupByStore, withStoreSession } from './store-session.ts';

/** The keys to check, each with whether it must be unique. A named finder need not be, as it may serve `findAll`. */
function keysToCheck({ keys, options }: CachedTable, given: readonly string[]): Map<KeySpec, boolean> {
  const named = [...Object.keys(options.finders ?? {}), ...(options.caseInsensitive ?? [])];
  try {
    return new Map([
      ...named.map((name) => [keys.forFinder(name), false] as const),
      ...keys.unique.map((names) => [keys.forFinder(names), true] as const),
      ...given.map((key) => [keys.forFinder(key.includes(',') ? key.split(',') : key), true] as const),
    ]);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

function duplicatesIn(rows: readonly RowData[], { fields }: KeySpec): unknown[] {
  const seen = new Set<unknown>();
  const repeated = new Map<unknown, unknown>();
  for (const row of rows) {
    const values = fields.map(({ read, fold }) => (fold ? (read(row) as string | null)?.toLowerCase() : read(row)));
    if (values.some((value) => value === null || value === undefined)) continue;
    const key = structuralKey(values);
    if (seen.has(key)) repeated.set(key, values.length === 1 ? values[0] : values);
    seen.add(key);
  }
  return [...repeated.values()];
}

/** The schema and filters with which a finder would load the table for the ORM's global EntityManager. */
async function selectionOf(table: CachedTable): Promise<RowSelection> {
  try {
    const entry = await table.entrySelector.for(table.callers.resolve(undefined));
    return 'loader' in entry ? entry.loader.selection : entry.selection;
  } catch (caught) {
    bypassOrRethrow(caught);
    return { schema: undefined, filters: NO_FILTERS, scoped: true };
  }
}

/** Reports anything that keeps the table from being cached at all. */
async function checkRefusals(
  table: CachedTable,
  fetcher: RowFetcher,
  connections: PoolUniformity,
  report: ReportFinding,
) {
  const { orm, database, loadSpec } = table;
  const sources = withExpressionTables(tablesInSchema(orm, loadSpec.sources, undefined), loadSpec.expressions);
  const { description } = await table.describe(fetcher.query, fetcher.schema, { sources });
  const byCatalog =
    description && (await whyNotShareable(database, fetcher.query, description, sources, loadSpec.expressions));
  const refusal = byCatalog ?? loadSpec.refusal ?? connections.obstacle();
  if (!refusal) return;
  const cause = refusal.cause.replace(/^\w/, (letter) => letter.toUpperCase());
  const check = refusal.reason === 'unavailable' ? 'load' : (refusal.reason as CheckFinding['check']);
  report('error', check, `${cause}, so nothing is cached.${refusal.remedy ? ` ${refusal.remedy}.` : ''}`);
}

function checkSize(
  { rowsMode: byRows, settings: { maxRows } }: CachedTable,
  rows: number,
  report: ReportFinding,
): void {
  if (byRows) return;
  const remedy = "Raise 'maxRows', narrow it with 'where', or use mode: 'rows'.";
  if (rows > maxRows) report('error', 'max-rows', `The table has more than ${maxRows} rows. ${remedy}`);
  else if (rows > maxRows * 0.8) {
    report('warning', 'max-rows', `The table has ${rows} of at most ${maxRows} rows. ${remedy}`);
  }
}

async function checkTable(
  table: CachedTable,
  keys: Map<KeySpec, boolean>,
  connections: PoolUniformity,
  report: ReportFinding,
) {
  const { maxRows } = table.settings;
  const fetcher = RowFetcher.forSelection(table, await selectionOf(table));
  await checkRefusals(table, fetcher, connections, report);
  const rounded = table.lastDescription(fetcher.schema)?.roundedProps;
  const { data } = await fetcher.rows({ limit: maxRows + 1, rounded });
  checkSize(table, data.length, report);

  const constraints = await readUniqueIndexes(table.database.dialect, fetcher.query, table.tableIn(undefined));
  for (const [spec, must] of keys) {
    if (spec.compute) continue;
    const key = `'${spec.names.join(', ')}'`;
    if (!table.meta.view && !hasUniqueIndex(constraints, spec.columns)) {
      report('warning', 'unique', `The key ${key} has no unique constraint. Add one, or look it up with findAll().`);
    }
    const rows = spec.where ? (await fetcher.rows({ where: spec.where, limit: maxRows, rounded })).data : data;
    const repeated = duplicatesIn(rows, spec);
    if (repeated.length === 0) continue;
    const message = `Several rows share the key ${key}, so find() throws for ${showValue(repeated)}. Mend them, or use findAll().`;
    report(must ? 'error' : 'warning', 'duplicates', message);
  }
}

async function checkStore(
  database: PrimaryDatabase,
  store: VersionStore,
  tables: CachedTable[],
  report: ReportFinding,
) {
  if (store.name === 'memory') {
    report(
      'warning',
      'store',
      "Other processes' writes are seen only after 'expiresIn'. With several, use redisStore().",
    );
  }
  const listens = await withStoreSession(database, store, async (session) => {
    const query = database.client.query;
    // Fingerprints are not read, as that would scan the tables. The table checks have reached the database already.
    if (!session.fingerprints)
      await session.read(
        tables.flatMap((table) => table.triggerTables),
        query,
      );
    return session.fingerprints && session.ready !== undefined;
  });
  for (const name of new Set(listens ? tables.flatMap((table) => table.triggerTables).map(regclassName) : [])) {
    const sql = `select 1 from pg_trigger where tgrelid = to_regclass(?) and tgname = ? and tgenabled in ('O', 'A')`;
    if ((await database.query(sql, [name, NOTIFY_TRIGGER])).length > 0) continue;
    report(
      'warning',
      'triggers',
      `${name} has no trigger, so outside writes are not pushed. See the 'triggers' command.`,
    );
  }
}

/** An entity to check, with the keys that the application looks it up by. */
interface CheckArgument {
  readonly meta: EntityMetadata;
  readonly keys: readonly string[];
}

/** Parses `Entity`, `Entity.key`, `schema.table` or `schema.table.key`. */
function parseArgument(orm: MikroORM, arg: string, among: readonly EntityMetadata[]): CheckArgument {
  const parts = arg.split('.');
  const isEntity = among.some(({ className }) => className === parts[0]);
  const length = !isEntity && entitiesNamed(orm, parts.slice(0, 2).join('.')).length > 0 ? 2 : 1;
  const meta = entityNamed(orm, parts.slice(0, length).join('.'), among, NOT_CACHED);
  return { meta, keys: parts.length > length ? [parts.slice(length).join('.')] : [] };
}

/** Checks the named tables, or all declared ones, and their stores. Returns the names of the entities checked. */
async function checkCache(
  cachedOrm: CachedOrm,
  args: readonly CheckArgument[],
  findings: CheckFindings,
): Promise<string[]> {
  const named = unique(args.flatMap(({ meta }) => cachedOrm.tables.all.filter((table) => table.meta === meta)));
  const tables = args.length > 0 ? named : cachedOrm.tables.declared;
  for (const table of tables) {
    const report = findings.about(table.name);
    const given = args.flatMap(({ meta, keys }) => (meta === table.meta ? keys : []));
    if (table.meta.schema === '*') report('warning', 'load', "Only the ORM's default schema is checked.");
    await checkTable(table, keysToCheck(table, given), cachedOrm.connections, report).catch((error) =>
      report('error', 'load', `The table could not be read: ${messageOf(error)}`),
    );
  }
  for (const [store, group] of groupByStore(args.length > 0 ? tables : cachedOrm.tables.all)) {
    const report = findings.about(`${store.name} store`);
    await checkStore(cachedOrm.database, store, group, report).catch((error) =>
      report('error', 'store', `It could not be reached: ${messageOf(error)}`),
    );
  }
  return tables.map(({ name }) => name);
}

/** Each argument is the name of an entity or its table, optionally followed by a dot and a key. */
export async function runCheck(orm: MikroORM, texts: readonly string[]): Promise<CommandOutcome> {
  const defined = countersRegisteredFor(orm);
  const owners = counterOwners(orm, defined);
  // A project with counters need not have a cache. In any other project, a missing cache is a usage error.
  const tables = defined.length > 0 ? cacheOf(orm)?.cachedOrm.tables.all : tablesOrFail(cachedOrmOf(orm));
  const cached = tables?.map(({ meta }) => meta) ?? [];
  const args = texts.map((text) => parseArgument(orm, text, [...cached, ...owners]));
  const keyless = args.find(({ meta, keys }) => keys.length > 0 && !cached.includes(meta));
  if (keyless) throw new UsageError(`'${keyless.meta.className}' ${NOT_CACHED}, so it has no key. Name it alone.`);
  const forCache = args.filter(({ meta }) => cached.includes(meta));
  const findings = new CheckFindings();
  const checksCache = (args.length > 0 ? forCache : cached).length > 0;
  const checked = checksCache ? await checkCache(cachedOrmOf(orm), forCache, findings) : [];
  const entities = args.map(({ meta }) => meta);
  await checkCounters(orm, entities, findings);
  const counted = owners.filter((meta) => args.length === 0 || entities.includes(meta));
  return findings.outcome(unique([...checked, ...counted.map(({ className }) => className)]));
}
