// Runs a finder's lookups once its table is known. A bypass from the layers below is caught here, and SQL is sent.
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
import {
  type FinderTarget,
  KEY_LOOKUP,
  LIST_LOOKUP,
  type LookupKind,
  snapshotForCaller,
  TABLE_LOOKUP,
} from './lookup-kinds.ts';
import { compareLookupLater } from './lookup-replay.ts';

const NO_ROWS: SharedRows = Object.freeze([]);

/** Returns the row for a key if a fresh snapshot has it. Never loads, checks or waits. */
export function peekRow(target: FinderTarget, em: EntityManager | undefined, key: unknown): object | undefined {
  const { table, spec } = target;
  const values = spec.toColumnValues(key);
  const rows = values && table.entryNow(em)?.fresh()?.peek(spec, { key, values });
  const row = rows && spec.singleRow(key, rows);
  if (!row) return undefined;
  table.monitor.hit();
  if (table.sampler?.shouldSample()) {
    compareLookupLater(target, KEY_LOOKUP, {
      caller: table.callers.resolve(em),
      givenKeys: [{ key, values }],
      found: [rows],
      from: 'memory',
    });
  }
  return row;
}

/** Returns the rows for each key, from memory or else from SQL. A key that no row can have costs no query. */
export async function lookUpKeys(
  target: FinderTarget,
  em: EntityManager | undefined,
  keys: readonly unknown[],
): Promise<SharedRows[]> {
  const { table, spec } = target;
  const results = keys.map(() => NO_ROWS);
  const declared = spec.fields.map(table.declaredCodecs);
  const possible = new Map<number, GivenKey>();
  for (const [at, key] of keys.entries()) {
    const values = spec.toColumnValues(key);
    if (values && (spec.compute || castKey(declared, values) !== NO_MATCH)) possible.set(at, { key, values });
  }
  if (possible.size === 0) return results;
  return assignAt(results, possible.keys(), await tracedLookup(target, em, KEY_LOOKUP, [...possible.values()]));
}

export async function lookUpList(target: FinderTarget, em: EntityManager | undefined): Promise<SharedRows> {
  requireWhole(target.table, LIST_LOOKUP.call);
  return tracedLookup(target, em, LIST_LOOKUP, []);
}

/** Returns the whole table as the caller sees it, for `snapshot()`. */
export async function lookUpTable(target: FinderTarget, em: EntityManager | undefined): Promise<IndexedRows> {
  requireWhole(target.table, TABLE_LOOKUP.call);
  return tracedLookup(target, em, TABLE_LOOKUP, []);
}

function tracedLookup<T>(
  target: FinderTarget,
  em: EntityManager | undefined,
  kind: LookupKind<T>,
  givenKeys: readonly GivenKey[],
) {
  return atCallSite(() => traceRead(() => runLookup(target, em, kind, givenKeys)));
}

/**
 * Answers from memory or SQL, and makes `orm.close()` wait meanwhile. If the primary fails, the lookup is tried on a
 * replica, which is where an uncached `em.find` would have gone.
 */
async function runLookup<T>(
  target: FinderTarget,
  em: EntityManager | undefined,
  kind: LookupKind<T>,
  givenKeys: readonly GivenKey[],
) {
  const { table, spec } = target;
  const caller = table.callers.resolve(em);
  const inFlight = table.database.reads.begin();
  try {
    const snapshot = await snapshotForCaller(table, caller, kind.needs(spec));
    const fromMemory =
      snapshot instanceof Bypass ? undefined : await kind.inMemory(target, caller, givenKeys, snapshot);
    const found = fromMemory ?? (await kind.inSql(target, caller, givenKeys));
    if (fromMemory) noteOutcome(table.name, undefined);
    if (fromMemory ? table.sampler?.shouldSample() : snapshot === IN_SHADOW) {
      compareLookupLater(target, kind, { caller, givenKeys, found, from: fromMemory ? 'memory' : 'sql' });
    }
    return found;
  } catch (error) {
    const isOwn = error instanceof FinderCacheError || error instanceof TypeError;
    if (isOwn || caller.transaction || !readsFromReplicas(table.orm)) throw error;
    table.monitor.loadFailed(error, 'the lookup goes to a replica');
    table.monitor.bypassed(PRIMARY_UNAVAILABLE);
    return await kind.inSql(target, { ...caller, replica: true }, givenKeys);
  } finally {
    inFlight.end();
  }
}

/** Awaited after a table is warmed. Named rows add theirs, as they need the table even where the cache is off. */
export const afterWarming: ((table: CachedTable, em: EntityManager | undefined) => unknown)[] = [];

/** Loads the caller's snapshot. Rejects if the table is too large, but skips one that this caller reads from SQL. */
export async function warmForFinders(table: CachedTable, em: EntityManager | undefined): Promise<void> {
  const caller = table.callers.resolve(em);
  let entry: TableEntry | undefined;
  try {
    entry = await ignoringShadow(table, () => table.entrySelector.for(caller, 'load'));
    await (caller.transaction ? entry.read(caller.transaction, 'whole') : entry.warm());
  } catch (caught) {
    const { error } = bypassOrRethrow(caught);
    if (entry && error) throw error;
  }
  for (const load of afterWarming) await load(table, em);
}

function requireWhole({ rowsMode, name }: CachedTable, call: string): void {
  if (!rowsMode) return;
  const message = `${call} needs the whole table, and mode: 'rows' holds only the rows that were asked for. Use findMany(), findAll(key) or em.find().`;
  throw new FinderCacheError('UNSUPPORTED', message, { entity: name, value: call });
}
