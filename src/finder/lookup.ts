// What a finder does once it knows its table. Each function here catches the bypasses below it, and sends the SQL.
import type { EntityManager } from '@mikro-orm/core';
import { asBypass, Bypass, NO_PRIMARY, SHADOW } from '../base/bypass.ts';
import { castKey, NEVER } from '../base/column-types/codec.ts';
import { FinderCacheError } from '../base/errors.ts';
import { fillIn } from '../base/lists.ts';
import { readsReplicas } from '../mikro-orm/replicas.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { pastShadow } from '../tables/context/scopes.ts';
import { atCallSite, noteOutcome, traced } from '../tables/context/trace.ts';
import type { TableKeeper } from '../tables/portion-keeper.ts';
import type { IndexedRows, SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { Sought } from '../tables/snapshot/key.ts';
import { type FinderKey, type Reading, snapshotFor } from './reading.ts';
import { BY_KEYS, LIST, WHOLE_TABLE } from './readings.ts';
import { compareLater } from './trial.ts';

const NO_ROWS: SharedRows = Object.freeze([]);

/** The row for a key, if memory has it now. */
export function lookUpNow(by: FinderKey, em: EntityManager | undefined, key: unknown): object | undefined {
  const { table, spec } = by;
  const values = spec.values(key);
  const rows = values && table.keeperNow(em)?.fresh()?.peek(spec, { key, values });
  const row = rows && spec.only(key, rows);
  if (!row) return undefined;
  table.monitor.hit();
  if (table.sampler?.picks()) {
    compareLater(by, BY_KEYS, {
      caller: table.callers.resolve(em),
      sought: [{ key, values }],
      found: [rows],
      from: 'memory',
    });
  }
  return row;
}

/** The rows for each key: from memory where it can vouch for them, else from the database. */
export async function lookUp(
  by: FinderKey,
  em: EntityManager | undefined,
  keys: readonly unknown[],
): Promise<SharedRows[]> {
  const { table, spec } = by;
  const results = keys.map(() => NO_ROWS);
  const declared = spec.fields.map(table.declaredCodecs);
  const possible = new Map<number, Sought>();
  for (const [at, key] of keys.entries()) {
    const values = spec.values(key);
    if (values && (spec.compute || castKey(declared, values) !== NEVER)) possible.set(at, { key, values });
  }
  if (possible.size === 0) return results;
  return fillIn(results, possible.keys(), await read(by, em, BY_KEYS, [...possible.values()]));
}

export async function listAll(by: FinderKey, em: EntityManager | undefined): Promise<SharedRows> {
  requireWhole(by.table, LIST.call);
  return read(by, em, LIST, []);
}

/** The whole table as the caller sees it. */
export async function wholeTable(by: FinderKey, em: EntityManager | undefined): Promise<IndexedRows> {
  requireWhole(by.table, WHOLE_TABLE.call);
  return read(by, em, WHOLE_TABLE, []);
}

function read<T>(by: FinderKey, em: EntityManager | undefined, reading: Reading<T>, sought: readonly Sought[]) {
  return atCallSite(() => traced(() => answer(by, em, reading, sought)));
}

/** Runs a lookup that `orm.close()` waits for. If the primary fails it, a replica is tried, as `em.find` would. */
async function answer<T>(by: FinderKey, em: EntityManager | undefined, reading: Reading<T>, sought: readonly Sought[]) {
  const { table, spec } = by;
  const caller = table.callers.resolve(em);
  const underWay = table.database.reads.begin();
  try {
    const snapshot = await snapshotFor(table, caller, reading.needs(spec));
    const held = snapshot instanceof Bypass ? undefined : await reading.inMemory(by, caller, sought, snapshot);
    const found = held ?? (await reading.inSql(by, caller, sought));
    if (held) noteOutcome(table.name, undefined);
    if (held ? table.sampler?.picks() : snapshot === SHADOW) {
      compareLater(by, reading, { caller, sought, found, from: held ? 'memory' : 'sql' });
    }
    return found;
  } catch (error) {
    const isOwn = error instanceof FinderCacheError || error instanceof TypeError;
    if (isOwn || caller.transaction || !readsReplicas(table.orm)) throw error;
    table.monitor.loadFailed(error, 'the lookup goes to a replica');
    table.monitor.bypassed(NO_PRIMARY);
    return await reading.inSql(by, { ...caller, replica: true }, sought);
  } finally {
    underWay.end();
  }
}

/** Loads the caller's snapshot. Rejects if the table is too large; one that goes to SQL by design is skipped. */
export async function warm(table: CachedTable, em: EntityManager | undefined): Promise<void> {
  const caller = table.callers.resolve(em);
  let keeper: TableKeeper | undefined;
  try {
    keeper = await pastShadow(table, () => table.keepers.for(caller, 'load'));
    await (caller.transaction ? keeper.read(caller.transaction, 'whole') : keeper.warm());
  } catch (caught) {
    const { error } = asBypass(caught);
    if (keeper && error) throw error;
  }
}

function requireWhole({ byRows, name }: CachedTable, call: string): void {
  if (!byRows) return;
  const message = `${call} needs the whole table, and mode: 'rows' holds only the rows that were asked for. Use findMany(), findAll(key) or em.find().`;
  throw new FinderCacheError('UNSUPPORTED', message, { entity: name, value: call });
}
