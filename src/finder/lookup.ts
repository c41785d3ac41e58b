// What a finder does once it knows its table. Each function here catches the bypasses below it, and sends the SQL.
import type { EntityManager } from '@mikro-orm/core';
import { Bypass, bypassOrRethrow, IN_SHADOW, PRIMARY_UNAVAILABLE } from '../base/bypass.ts';
import { castKey, NO_MATCH } from '../base/column-types/codec.ts';
import { FinderCacheError } from '../base/errors.ts';
import { assignAt } from '../base/lists.ts';
import { readsFromReplicas } from '../mikro-orm/replicas.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { ignoringShadow } from '../tables/context/scopes.ts';
import { atCallSite, noteOutcome, traceRead } from '../tables/context/trace.ts';
import type { IndexedRows, SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { GivenKey } from '../tables/snapshot/lookup-keys.ts';
import type { TableEntry } from '../tables/tenant-view-entry.ts';
import { type FinderTarget, type LookupKind, snapshotForCaller } from './finder-target.ts';
import { KEY_LOOKUP, LIST_LOOKUP, TABLE_LOOKUP } from './lookup-kinds.ts';
import { compareLookupLater } from './lookup-replay.ts';

const NO_ROWS: SharedRows = Object.freeze([]);

/** The row for a key, if memory has it now. */
export function peekRow(by: FinderTarget, em: EntityManager | undefined, key: unknown): object | undefined {
  const { table, spec } = by;
  const values = spec.toColumnValues(key);
  const rows = values && table.entryNow(em)?.fresh()?.peek(spec, { key, values });
  const row = rows && spec.singleRow(key, rows);
  if (!row) return undefined;
  table.monitor.hit();
  if (table.sampler?.shouldSample()) {
    compareLookupLater(by, KEY_LOOKUP, {
      caller: table.callers.resolve(em),
      sought: [{ key, values }],
      found: [rows],
      from: 'memory',
    });
  }
  return row;
}

/** The rows for each key: from memory where it can vouch for them, else from the database. */
export async function lookUpKeys(
  by: FinderTarget,
  em: EntityManager | undefined,
  keys: readonly unknown[],
): Promise<SharedRows[]> {
  const { table, spec } = by;
  const results = keys.map(() => NO_ROWS);
  const declared = spec.fields.map(table.declaredCodecs);
  const possible = new Map<number, GivenKey>();
  for (const [at, key] of keys.entries()) {
    const values = spec.toColumnValues(key);
    if (values && (spec.compute || castKey(declared, values) !== NO_MATCH)) possible.set(at, { key, values });
  }
  if (possible.size === 0) return results;
  return assignAt(results, possible.keys(), await tracedLookup(by, em, KEY_LOOKUP, [...possible.values()]));
}

export async function lookUpList(by: FinderTarget, em: EntityManager | undefined): Promise<SharedRows> {
  requireWhole(by.table, LIST_LOOKUP.call);
  return tracedLookup(by, em, LIST_LOOKUP, []);
}

/** The whole table as the caller sees it. */
export async function lookUpTable(by: FinderTarget, em: EntityManager | undefined): Promise<IndexedRows> {
  requireWhole(by.table, TABLE_LOOKUP.call);
  return tracedLookup(by, em, TABLE_LOOKUP, []);
}

function tracedLookup<T>(
  by: FinderTarget,
  em: EntityManager | undefined,
  reading: LookupKind<T>,
  sought: readonly GivenKey[],
) {
  return atCallSite(() => traceRead(() => runLookup(by, em, reading, sought)));
}

/** Runs a lookup that `orm.close()` waits for. If the primary fails it, a replica is tried, as `em.find` would. */
async function runLookup<T>(
  by: FinderTarget,
  em: EntityManager | undefined,
  reading: LookupKind<T>,
  sought: readonly GivenKey[],
) {
  const { table, spec } = by;
  const caller = table.callers.resolve(em);
  const underWay = table.database.reads.begin();
  try {
    const snapshot = await snapshotForCaller(table, caller, reading.needs(spec));
    const held = snapshot instanceof Bypass ? undefined : await reading.inMemory(by, caller, sought, snapshot);
    const found = held ?? (await reading.inSql(by, caller, sought));
    if (held) noteOutcome(table.name, undefined);
    if (held ? table.sampler?.shouldSample() : snapshot === IN_SHADOW) {
      compareLookupLater(by, reading, { caller, sought, found, from: held ? 'memory' : 'sql' });
    }
    return found;
  } catch (error) {
    const isOwn = error instanceof FinderCacheError || error instanceof TypeError;
    if (isOwn || caller.transaction || !readsFromReplicas(table.orm)) throw error;
    table.monitor.loadFailed(error, 'the lookup goes to a replica');
    table.monitor.bypassed(PRIMARY_UNAVAILABLE);
    return await reading.inSql(by, { ...caller, replica: true }, sought);
  } finally {
    underWay.end();
  }
}

/** Loads the caller's snapshot. Rejects if the table is too large; one that goes to SQL by design is skipped. */
export async function warmForFinders(table: CachedTable, em: EntityManager | undefined): Promise<void> {
  const caller = table.callers.resolve(em);
  let keeper: TableEntry | undefined;
  try {
    keeper = await ignoringShadow(table, () => table.entrySelector.for(caller, 'load'));
    await (caller.transaction ? keeper.read(caller.transaction, 'whole') : keeper.warm());
  } catch (caught) {
    const { error } = bypassOrRethrow(caught);
    if (keeper && error) throw error;
  }
}

function requireWhole({ rowsMode: byRows, name }: CachedTable, call: string): void {
  if (!byRows) return;
  const message = `${call} needs the whole table, and mode: 'rows' holds only the rows that were asked for. Use findMany(), findAll(key) or em.find().`;
  throw new FinderCacheError('UNSUPPORTED', message, { entity: name, value: call });
}
