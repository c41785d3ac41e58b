// Corrects wrong counter values for `repair` and `fill`, safely beside concurrent writers and other repairs.
import type { EntityManager } from '@mikro-orm/core';
import { unique } from '../../base/lists.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import type { SchemaCounters } from './schema-counters.ts';
import type { OwnerKeyFilter } from './sql/actual-values.ts';
import { NEXT_TRIGGER_DEPTH, STORING_SETTING } from './sql/apply.ts';
import {
  closeColumnGaps,
  closeLedgerGaps,
  GAP_ROWS,
  hasNoOwner,
  ledgerGaps,
  markGapsSettled,
  REPAIRED_ROWS,
} from './sql/gaps.ts';
import { onHeadConflict } from './sql/ledger-table.ts';
import { ledgerKey } from './sql/plan.ts';
import { allEqual, commaList, numberedNames } from './sql/text.ts';
import { inTransactionOrSavepoint, runOnPrimary } from './transactions.ts';

/** A stored value that differs from the actual one. Both are text, as the database gave them. */
export interface WrongValue {
  /** A result row that holds the owner's key: see `SchemaCounters.selectKey`. */
  readonly row: RowData;
  readonly counter: ResolvedCounter;
  readonly stored: unknown;
  readonly actual: unknown;
}

/** Reads rows that have three columns for each slot: `s` is stored, `v` is actual, and `w` is true if they differ. */
export const wrongValuesIn = (installed: SchemaCounters, rows: readonly RowData[], slots: readonly number[]) =>
  rows.flatMap((row) =>
    slots.flatMap((slot): WrongValue | [] =>
      row[`w${slot}`] ? { row, counter: installed.slots[slot], stored: row[`s${slot}`], actual: row[`v${slot}`] } : [],
    ),
  );

const keyAsText = (key: readonly string[]) => commaList(key.map((column, i) => `${column}::text as t${i}`));
const slotsOf = (installed: SchemaCounters, wrong: readonly WrongValue[]) =>
  installed.slotsOf(unique(wrong.map(({ counter }) => counter)));

const ownerFilter = (installed: SchemaCounters, rows: readonly RowData[]) => (key: readonly string[]) =>
  `(${commaList(key)}) in (${commaList(unique(rows.map((row) => installed.keyTupleOf(row))))})`;

/**
 * Recounts and updates these owners' columns, and returns the values that it changed. It must run in a transaction.
 * With `unlocked`, it skips the owners that others hold or write meanwhile; otherwise it waits for their locks.
 */
async function repairOwners(
  installed: SchemaCounters,
  em: EntityManager,
  rows: readonly RowData[],
  slots: readonly number[],
  unlocked: boolean,
) {
  const { plan, names, ownerKey, ownerTable } = installed;
  if (!unlocked)
    await runOnPrimary(
      em,
      `select from ${ownerTable} where ${ownerFilter(installed, rows)(ownerKey)} for no key update`,
    );
  const cells = slots.map((slot) => `s${slot}::text, v${slot}::text, s${slot} is distinct from v${slot} as w${slot}`);
  // Lets our update past the guard trigger, of either version.
  const storing = (now: string, before: string) =>
    runOnPrimary(
      em,
      `select set_config(${STORING_SETTING}, ${now}, true), set_config(${names.storingSettingV1}, ${before}, true)`,
    );
  await storing(NEXT_TRIGGER_DEPTH, 'pg_trigger_depth()::text');
  const gaps = await runOnPrimary(
    em,
    `${closeColumnGaps(plan, slots, ownerFilter(installed, rows), { unlocked })} select ${keyAsText(numberedNames('k', ownerKey))}, ${commaList(cells)} from ${REPAIRED_ROWS}`,
  );
  await storing(`'done'`, `''`);
  return wrongValuesIn(installed, gaps, slots);
}

/**
 * First repairs all owners that need no waiting, then each other one in a transaction of its own. It so waits for an
 * owner only while it holds no other, and cannot deadlock.
 */
async function repairInColumns(
  installed: SchemaCounters,
  em: EntityManager,
  wrong: readonly WrongValue[],
): Promise<WrongValue[]> {
  const [rows, slots] = [unique(wrong.map(({ row }) => row)), slotsOf(installed, wrong)];
  const changed = await inTransactionOrSavepoint(em, (within) => repairOwners(installed, within, rows, slots, true));
  const done = new Set(changed.map(({ row }) => installed.keyTupleOf(row)));
  for (const row of rows.filter((one) => !done.has(installed.keyTupleOf(one)))) {
    changed.push(
      ...(await inTransactionOrSavepoint(em, (within) => repairOwners(installed, within, [row], slots, false))),
    );
  }
  return changed;
}

/**
 * Closes the ledger's gaps, and returns the rows of `select`, which can read them. Two concurrent repairs would each
 * add the difference, so this first locks the values' head rows, and then finds the gaps again.
 */
function closeGaps(
  { plan, names }: SchemaCounters,
  em: EntityManager,
  slots: readonly number[],
  within: OwnerKeyFilter | undefined,
  select: string,
) {
  const [gaps, value] = [ledgerGaps(plan, names.ledger, slots, within), commaList(ledgerKey(plan), 'name')];
  const heads = `insert into ${names.ledger} select ${value}, 0, true, 0 from ${GAP_ROWS} order by ${value} ${onHeadConflict(plan)} do update set folded = true`;
  return inTransactionOrSavepoint(em, async (own) => {
    const locked = await runOnPrimary(own, `${gaps} ${heads} returning 1`);
    return locked.length > 0 ? runOnPrimary(own, `${gaps}${closeLedgerGaps(plan, names.ledger)} ${select}`) : [];
  });
}

async function repairInLedger(
  installed: SchemaCounters,
  em: EntityManager,
  wrong: readonly WrongValue[],
  filling: boolean,
): Promise<WrongValue[]> {
  const owners = ownerFilter(installed, unique(wrong.map(({ row }) => row)));
  const select = `${filling ? markGapsSettled(installed.plan, installed.names.ledger) : ''} select ${keyAsText(installed.ownerKey)}, gap.name, gap.stored::text, gap.actual::text
    from ${GAP_ROWS} join ${installed.ownerTable} on ${allEqual(installed.ownerKey, ledgerKey(installed.plan, 'gap.'))}`;
  const gaps = await closeGaps(installed, em, slotsOf(installed, wrong), owners, select);
  return gaps.map((row) => ({
    row,
    counter: installed.counterNamed(row.name),
    stored: row.stored,
    actual: row.actual,
  }));
}

/**
 * Repairs the ledger values whose key has no owner, and reports none of them. Rows can be written before their owner,
 * which then finds its value in the ledger. With `filling` it covers every key, because an owner can be deleted before
 * its batch and come back after it.
 */
export async function repairRemainingKeys(
  installed: SchemaCounters,
  em: EntityManager,
  counters: readonly ResolvedCounter[],
  { filling = false } = {},
) {
  const [{ owner }, slots] = [installed.plan, installed.slotsOf(counters.filter(({ column }) => !column))];
  if (!owner || slots.length === 0) return;
  if (filling)
    await closeGaps(
      installed,
      em,
      slots,
      undefined,
      `${markGapsSettled(installed.plan, installed.names.ledger)} select`,
    );
  else await closeGaps(installed, em, slots, (key) => hasNoOwner(owner, key), 'select');
}

/**
 * Repairs these values. Returns those that were still wrong, with the numbers that were found when they were repaired.
 */
export async function repairValues(
  installed: SchemaCounters,
  em: EntityManager,
  wrong: readonly WrongValue[],
  { filling = false } = {},
): Promise<WrongValue[]> {
  const [inColumns, inLedger] = [
    wrong.filter(({ counter }) => counter.column),
    wrong.filter(({ counter }) => !counter.column),
  ];
  const changed = [
    ...(inColumns.length > 0 ? await repairInColumns(installed, em, inColumns) : []),
    ...(inLedger.length > 0 ? await repairInLedger(installed, em, inLedger, filling) : []),
  ];
  const idOf = ({ row, counter }: WrongValue) => installed.keyTupleOf(row) + counter.name;
  const byId = new Map(changed.map((one) => [idOf(one), one]));
  return wrong.flatMap((one) => {
    const repaired = byId.get(idOf(one));
    return repaired ? { ...repaired, row: one.row } : [];
  });
}
