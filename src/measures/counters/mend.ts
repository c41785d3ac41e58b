// Puts wrong values right, beside other writers and other repairs.
import type { EntityManager } from '@mikro-orm/core';
import { unique } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import type { Counter } from './counter.ts';
import type { Site } from './site.ts';
import { STORING, STORING_HERE } from './sql/apply.ts';
import { closingGaps, GAP, hasNoOwner, ledgerGaps, MENDED, mendColumns, unreported } from './sql/gaps.ts';
import { onHead } from './sql/ledger-table.ts';
import type { Among } from './sql/measure.ts';
import { keyOf } from './sql/plan.ts';
import { equal, list, numbered } from './sql/text.ts';
import { atomically, run } from './transactions.ts';

export interface Wrong {
  /** With the owner's key. */
  readonly row: Data;
  readonly counter: Counter;
  readonly stored: unknown;
  readonly actual: unknown;
}

const texts = (key: readonly string[]) => list(key.map((column, i) => `${column}::text as t${i}`));
const slotsOf = (site: Site, wrong: readonly Wrong[]) => site.slotsOf(unique(wrong.map(({ counter }) => counter)));

const among = (site: Site, rows: readonly Data[]) => (key: readonly string[]) =>
  `(${list(key)}) in (${list(unique(rows.map((row) => site.tupleOf(row))))})`;

/** Returns what it has changed. */
async function mendOwners(
  site: Site,
  em: EntityManager,
  rows: readonly Data[],
  slots: readonly number[],
  unlocked: boolean,
) {
  const { plan, names, key, table } = site;
  if (!unlocked) await run(em, `select from ${table} where ${among(site, rows)(key)} for no key update`);
  const cells = slots.map((slot) => `s${slot}::text, v${slot}::text, s${slot} is distinct from v${slot} as w${slot}`);
  const storing = (now: string, before: string) =>
    run(em, `select set_config(${STORING}, ${now}, true), set_config(${names.oldStoring}, ${before}, true)`);
  await storing(STORING_HERE, 'pg_trigger_depth()::text');
  const gaps = await run(
    em,
    `${mendColumns(plan, slots, among(site, rows), { unlocked })} select ${texts(numbered('k', key))}, ${list(cells)} from ${MENDED}`,
  );
  await storing(`'done'`, `''`);
  return gaps.flatMap((row) =>
    slots.flatMap((slot) =>
      row[`w${slot}`] ? { row, counter: site.slots[slot], stored: row[`s${slot}`], actual: row[`v${slot}`] } : [],
    ),
  );
}

/** It waits for an owner only while it holds no other, so it is in no deadlock. */
async function mendInColumns(site: Site, em: EntityManager, wrong: readonly Wrong[]): Promise<Wrong[]> {
  const [rows, slots] = [unique(wrong.map(({ row }) => row)), slotsOf(site, wrong)];
  const changed = await atomically(em, (within) => mendOwners(site, within, rows, slots, true));
  const done = new Set(changed.map(({ row }) => site.tupleOf(row)));
  for (const row of rows.filter((one) => !done.has(site.tupleOf(one)))) {
    changed.push(...(await atomically(em, (within) => mendOwners(site, within, [row], slots, false))));
  }
  return changed;
}

/** Gives the rows of `select`, which reads the gaps. Two repairs would each close them, so they take turns at the heads. */
function closeGaps(
  { plan, names }: Site,
  em: EntityManager,
  slots: readonly number[],
  within: Among | undefined,
  select: string,
) {
  const [gaps, value] = [ledgerGaps(plan, names.ledger, slots, within), list(keyOf(plan), 'name')];
  const heads = `insert into ${names.ledger} select ${value}, 0, true, 0 from ${GAP} order by ${value} ${onHead(plan)} do update set folded = true`;
  return atomically(em, async (own) => {
    const locked = await run(own, `${gaps} ${heads} returning 1`);
    return locked.length > 0 ? run(own, `${gaps}${closingGaps(plan, names.ledger)} ${select}`) : [];
  });
}

async function mendInLedger(
  site: Site,
  em: EntityManager,
  wrong: readonly Wrong[],
  filling: boolean,
): Promise<Wrong[]> {
  const owners = among(site, unique(wrong.map(({ row }) => row)));
  const select = `${filling ? unreported(site.plan, site.names.ledger) : ''} select ${texts(site.key)}, gap.name, gap.stored::text, gap.actual::text
    from ${GAP} join ${site.table} on ${equal(site.key, keyOf(site.plan, 'gap.'))}`;
  const gaps = await closeGaps(site, em, slotsOf(site, wrong), owners, select);
  return gaps.map((row) => ({ row, counter: site.named(row.name), stored: row.stored, actual: row.actual }));
}

/**
 * Rows can come before their owner, who then finds its value in the ledger. There is nobody to report these for.
 * While it is `filling`, an owner can also go and come back around its batch, so no key is left out.
 */
export async function mendRest(site: Site, em: EntityManager, counters: readonly Counter[], { filling = false } = {}) {
  const [{ owner }, slots] = [site.plan, site.slotsOf(counters.filter(({ column }) => !column))];
  if (!owner || slots.length === 0) return;
  if (filling) await closeGaps(site, em, slots, undefined, `${unreported(site.plan, site.names.ledger)} select`);
  else await closeGaps(site, em, slots, (key) => hasNoOwner(owner, key), 'select');
}

/** Those of them that were still wrong, as they were when they were mended. */
export async function mend(
  site: Site,
  em: EntityManager,
  wrong: readonly Wrong[],
  { filling = false } = {},
): Promise<Wrong[]> {
  const [inColumns, inLedger] = [
    wrong.filter(({ counter }) => counter.column),
    wrong.filter(({ counter }) => !counter.column),
  ];
  const changed = [
    ...(inColumns.length > 0 ? await mendInColumns(site, em, inColumns) : []),
    ...(inLedger.length > 0 ? await mendInLedger(site, em, inLedger, filling) : []),
  ];
  const idOf = ({ row, counter }: Wrong) => site.tupleOf(row) + counter.name;
  const byId = new Map(changed.map((one) => [idOf(one), one]));
  return wrong.flatMap((one) => {
    const mended = byId.get(idOf(one));
    return mended ? { ...mended, row: one.row } : [];
  });
}
