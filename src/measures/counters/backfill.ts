// Implements `fill`, which does the counting that an online `up` has left out. `sql/online.ts` has the other half.
import type { EntityManager } from '@mikro-orm/core';
import { showValue } from '../../base/errors.ts';
import { unique } from '../../base/lists.ts';
import { checkOptions, optionRules } from '../../base/option-rules.ts';
import type { RowData } from '../../base/sql-types.ts';
import { quoteLiteral, tableOidSql } from '../../database/postgres/quoting.ts';
import type { CompiledCounters } from './compiled-counters.ts';
import { OwnerScan } from './owner-scan.ts';
import { repairRemainingKeys, repairValues, type WrongValue } from './repair.ts';
import type { SchemaCounters } from './schema-counters.ts';
import { shortenPlan, type TableColumns } from './sql/foreign-keys.ts';
import { lockBatchSql } from './sql/key-locks.ts';
import { PROGRESS_ROLE } from './sql/online.ts';
import { triggerTables } from './sql/plan.ts';
import { lockedKeys } from './sql/propagate.ts';
import { commaList, textArray, toSentSql } from './sql/text.ts';
import { inTransactionOrSavepoint, runOnPrimary } from './transactions.ts';
import type { FillOptions } from './types.ts';

const LOCK_NOT_AVAILABLE = '55P03';
const LOCKS_AT_ONCE = 2000;

/**
 * Inserts the lock rows of a join step's next keys, and returns the last key. A writer may be inserting one of the same
 * rows, and others must not queue behind our wait for it. So the batch gives up after 50 ms, and starts again.
 */
async function addLockBatch(
  installed: SchemaCounters,
  em: EntityManager,
  joinStep: [string, TableColumns],
  after?: string[],
) {
  const insertBatch = async (within: EntityManager) => {
    const [{ was }] = await runOnPrimary(
      within,
      `select current_setting('lock_timeout') as was, set_config('lock_timeout', '50', true)`,
    );
    const [last] = await runOnPrimary(within, lockBatchSql(installed.plan.schema, joinStep, after, LOCKS_AT_ONCE));
    await runOnPrimary(within, `select set_config('lock_timeout', ${quoteLiteral(was as string)}, true)`);
    return last?.key as string[] | undefined;
  };
  while (true) {
    try {
      return await inTransactionOrSavepoint(em, insertBatch);
    } catch (error) {
      if ((error as { code?: string }).code !== LOCK_NOT_AVAILABLE) throw error;
    }
  }
}

/** Inserts a lock row for each key of each join step, as an ordinary `up` would have. */
async function addAllLocks(installed: SchemaCounters, em: EntityManager): Promise<void> {
  const short = shortenPlan(installed.plan);
  const isShort = short && (await runOnPrimary(em, `select where ${short.foreignKeysExist(tableOidSql)}`)).length > 0;
  for (const joinStep of lockedKeys(isShort ? short.plan : installed.plan, installed.names)) {
    let after = await addLockBatch(installed, em, joinStep);
    while (after) after = await addLockBatch(installed, em, joinStep, after);
  }
}

function assertFinite(wrong: readonly WrongValue[]): void {
  const { counter, actual } = wrong.find((one) => /NaN|Infinity/.test(one.actual as string)) ?? {};
  if (counter) throw counter.subject.error('UNSUPPORTED', `adds up to ${actual}. Store null or a number.`, actual);
}

/**
 * Looks again at values that were not all repaired, and throws if one is still wrong: a trigger on the owner undoes the
 * update. Values that another process has filled meanwhile are right by now, and pass.
 */
async function assertNotUndone(
  installed: SchemaCounters,
  em: EntityManager,
  found: readonly WrongValue[],
): Promise<void> {
  async function onBatch([wrong]: WrongValue[]) {
    if (!wrong) return;
    const owner = installed.ownerOf(wrong.row);
    const predicate = `cannot be filled for ${showValue(owner)}, as a trigger undoes the update. Have it let the counter change.`;
    throw wrong.counter.subject.error('UNSUPPORTED', predicate, owner);
  }
  const keys = found.map(({ row }) => toSentSql(installed.keyTupleOf(row)));
  await new OwnerScan(installed, em, unique(found.map(({ counter }) => counter)), { filling: true, onBatch }).scanKeys(
    keys,
  );
}

/**
 * Under row-level security, `fill` would count only the rows and owners that it sees, and then report that it is done.
 */
async function assertNoRowSecurity({ plan, slots }: SchemaCounters, em: EntityManager): Promise<void> {
  const tables = `unnest(array[${commaList(triggerTables(plan).map(tableOidSql))}]) t`;
  const [hidden] = await runOnPrimary(em, `select t::text as name from ${tables} where row_security_active(t)`);
  if (!hidden) return;
  const predicate = `needs every row of ${hidden.name}, and row-level security applies. Fill it as the role that migrates.`;
  throw slots[0].subject.error('UNSUPPORTED', predicate, hidden.name);
}

/** Repairs the pending counters from where the last call stopped, adds the lock rows, and marks the fill as done. */
export async function backfill(compiled: CompiledCounters, em: EntityManager, given: unknown): Promise<void> {
  const allowed = { batchSize: optionRules.count, onProgress: optionRules.fn };
  const options = checkOptions('fill()', (given ?? {}) as FillOptions, allowed, compiled.owners?.meta.className);
  const installed = await compiled.inSchema(em, em.schema);
  const [table, filling] = [installed.names.objectName(PROGRESS_ROLE), { filling: true }];
  const progressOid = tableOidSql({ schema: installed.plan.schema, name: installed.names.prefix + PROGRESS_ROLE });
  const [{ id }] = await runOnPrimary(
    em,
    `select ${progressOid}::oid::text as id from ${installed.readyGate([], filling)}`,
  );
  // A data-only restore can add a second row.
  const [state] = id ? await runOnPrimary(em, `select * from ${table} order by done desc limit 1`) : [];
  if (!state || state.done) return;
  await assertNoRowSecurity(installed, em);
  // Returns false if another `up` has replaced the table meanwhile. Our progress says nothing about the new one.
  const updateProgress = async (change: string) =>
    (await runOnPrimary(em, `update ${table} set ${change} where tableoid = ${id} returning 1`)).length > 0;
  const { pending, after } = state as { pending: string[]; after: string[] | null };
  const counters = installed.slots.filter((_, slot) => pending.includes(installed.plan.slots[slot].signature));
  async function onBatch(wrong: WrongValue[], last: RowData) {
    assertFinite(wrong);
    const repaired = await repairValues(installed, em, wrong, filling);
    if (repaired.length < wrong.length) await assertNotUndone(installed, em, wrong);
    await updateProgress(`after = ${textArray(installed.ownerKey.map((_, i) => last[`t${i}`] as string))}`);
  }
  if (counters.length > 0)
    await new OwnerScan(installed, em, counters, { ...options, ...filling, onBatch }).scanAll(after?.map(quoteLiteral));
  await repairRemainingKeys(installed, em, counters, filling);
  await addAllLocks(installed, em);
  if (!(await updateProgress('done = true'))) await backfill(compiled, em, given);
}
