// What a finder does once it knows its table. Each function here catches the bypasses below it, and sends the SQL.
import type { EntityManager } from '@mikro-orm/core';
import { asBypass, Bypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { fillIn } from '../base/lists.ts';
import type { Caller } from '../context/callers.ts';
import { castKey, NEVER } from '../keys/codec.ts';
import type { IndexedRows, SharedRows } from '../snapshot/indexed-rows.ts';
import type { Sought } from '../snapshot/key.ts';
import type { Snapshot } from '../snapshot/snapshot.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { ROWS_PER_STATEMENT } from '../tables/churn.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import type { TableKeeper } from '../tables/portion-keeper.ts';
import { findInSql, listInSql, readAllInSql } from './uncached.ts';

/** A finder's table and key in one ORM. */
export interface FinderKey {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

const NO_ROWS: SharedRows = Object.freeze([]);

/** The row for a key, if memory has it now. */
export function lookUpNow({ table, spec }: FinderKey, em: EntityManager | undefined, key: unknown): object | undefined {
  const values = spec.values(key);
  const rows = values && table.keeperNow(em)?.fresh()?.peek(spec, { key, values });
  const row = rows && spec.only(key, rows);
  if (row) table.monitor.hits++;
  return row;
}

/** The rows for each key: from memory where it can vouch for them, else from the database. */
export async function lookUp(
  { table, spec }: FinderKey,
  em: EntityManager | undefined,
  keys: readonly unknown[],
): Promise<SharedRows[]> {
  const results = keys.map(() => NO_ROWS);
  const declared = spec.fields.map(table.declaredCodecs);
  const possible = new Map<number, Sought>();
  for (const [at, key] of keys.entries()) {
    const values = spec.values(key);
    if (values && (spec.compute || castKey(declared, values) !== NEVER)) possible.set(at, { key, values });
  }
  if (possible.size === 0) return results;

  const sought = [...possible.values()];
  const caller = table.callers.resolve(em);
  const snapshot = await snapshotFor(table, caller, spec.compute && 'whole');
  // SQL would find them all in one statement.
  if (snapshot && !spec.compute) table.monitor.surplus -= (sought.length - 1) * (1 - 1 / ROWS_PER_STATEMENT);
  const found = await (snapshot?.find(spec, sought, caller.transaction) ?? findInSql(table, spec, caller, sought));
  return fillIn(results, possible.keys(), found);
}

export async function listAll({ table, spec }: FinderKey, em: EntityManager | undefined): Promise<SharedRows> {
  requireWhole(table, 'all()');
  const caller = table.callers.resolve(em);
  const rows = (await snapshotFor(table, caller, 'whole'))?.whole;
  if (!rows) return listInSql(table, spec, caller);
  table.monitor.hits++;
  return rows.list(spec.subset);
}

/** The whole table as the caller sees it. */
export async function wholeTable(table: CachedTable, em: EntityManager | undefined): Promise<IndexedRows> {
  requireWhole(table, 'snapshot()');
  const caller = table.callers.resolve(em);
  return (await snapshotFor(table, caller, 'whole'))?.whole ?? readAllInSql(table, caller);
}

/** Loads the caller's snapshot. Rejects if the table is too large; one that goes to SQL by design is skipped. */
export async function warm(table: CachedTable, em: EntityManager | undefined): Promise<void> {
  const caller = table.callers.resolve(em);
  let keeper: TableKeeper | undefined;
  try {
    keeper = await table.keepers.for(caller, 'load');
    await (caller.transaction ? keeper.read(caller.transaction, 'whole') : keeper.warm());
  } catch (caught) {
    const { error } = asBypass(caught);
    if (keeper && error) throw error;
  }
}

/** The caller's snapshot, loaded if need be; undefined if the read must go to SQL. */
async function snapshotFor(table: CachedTable, caller: Caller, need?: 'whole'): Promise<Snapshot | undefined> {
  try {
    const chosen = await table.keepers.choose(caller, 'read');
    const keeper = chosen instanceof Bypass || need === 'whole' ? chosen : (chosen.reluctance() ?? chosen);
    if (!(keeper instanceof Bypass)) return await keeper.read(caller.transaction, need);
    table.monitor.bypassed(keeper);
  } catch (caught) {
    table.monitor.bypassed(asBypass(caught));
  }
  return undefined;
}

function requireWhole({ byRows, name }: CachedTable, call: string): void {
  if (!byRows) return;
  const message = `${call} needs the whole table, and mode: 'rows' holds only the rows that were asked for. Use findMany(), findAll(key) or em.find().`;
  throw new FinderCacheError('UNSUPPORTED', message, { entity: name, value: call });
}
