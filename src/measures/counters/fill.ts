// `fill`: the counting that an online `up` has left. `database/counters/online.ts` has the other half.
import type { EntityManager } from '@mikro-orm/core';
import { show } from '../../base/errors.ts';
import { unique } from '../../base/lists.ts';
import { checkOptions, rules } from '../../base/option-rules.ts';
import type { Data } from '../../base/sql.ts';
import { literal, oidOf } from '../../database/postgres/text.ts';
import { mend, mendRest, type Wrong } from './mend.ts';
import { OwnerScan } from './owner-scan.ts';
import type { Site } from './site.ts';
import { lockedKeys } from './sql/climb.ts';
import { type Side, shortened } from './sql/foreign-keys.ts';
import { addingLocks } from './sql/locks.ts';
import { PROGRESS } from './sql/online.ts';
import { tablesOf } from './sql/plan.ts';
import { list, textArray, toSql } from './sql/text.ts';
import type { Tally } from './tally.ts';
import { atomically, run } from './transactions.ts';
import type { FillOptions } from './types.ts';

const LOCK_NOT_AVAILABLE = '55P03';
const LOCKS_AT_ONCE = 2000;

/** Gives the batch's last key. A writer may be adding one of these locks, and others must not queue behind that wait. */
async function addLocks(site: Site, em: EntityManager, joint: [string, Side], after?: string[]) {
  const adding = async (within: EntityManager) => {
    const [{ was }] = await run(
      within,
      `select current_setting('lock_timeout') as was, set_config('lock_timeout', '50', true)`,
    );
    const [last] = await run(within, addingLocks(site.plan.schema, joint, after, LOCKS_AT_ONCE));
    await run(within, `select set_config('lock_timeout', ${literal(was as string)}, true)`);
    return last?.key as string[] | undefined;
  };
  while (true) {
    try {
      return await atomically(em, adding);
    } catch (error) {
      if ((error as { code?: string }).code !== LOCK_NOT_AVAILABLE) throw error;
    }
  }
}

async function addAllLocks(site: Site, em: EntityManager): Promise<void> {
  const short = shortened(site.plan);
  const isShort = short && (await run(em, `select where ${short.relied(oidOf)}`)).length > 0;
  for (const joint of lockedKeys(isShort ? short.plan : site.plan, site.names)) {
    let after = await addLocks(site, em, joint);
    while (after) after = await addLocks(site, em, joint, after);
  }
}

function refuseNaN(wrong: readonly Wrong[]): void {
  const { counter, actual } = wrong.find((one) => /NaN|Infinity/.test(one.actual as string)) ?? {};
  if (counter) throw counter.subject.error('UNSUPPORTED', `adds up to ${actual}. Store null or a number.`, actual);
}

/** An owner's trigger can undo the update. Those that another process has filled meanwhile are not wrong any more. */
async function refuseUndone(site: Site, em: EntityManager, found: readonly Wrong[]): Promise<void> {
  async function onBatch([wrong]: Wrong[]) {
    if (!wrong) return;
    const owner = site.ownerOf(wrong.row);
    const predicate = `cannot be filled for ${show(owner)}, as a trigger undoes the update. Have it let the counter change.`;
    throw wrong.counter.subject.error('UNSUPPORTED', predicate, owner);
  }
  const keys = found.map(({ row }) => toSql(site.tupleOf(row)));
  await new OwnerScan(site, em, unique(found.map(({ counter }) => counter)), { filling: true, onBatch }).these(keys);
}

/** It would fill the owners that it sees, from the rows that it sees, and call that all. */
async function refusePolicies({ plan, slots }: Site, em: EntityManager): Promise<void> {
  const tables = `unnest(array[${list(tablesOf(plan).map(oidOf))}]) t`;
  const [hidden] = await run(em, `select t::text as name from ${tables} where row_security_active(t)`);
  if (!hidden) return;
  const predicate = `needs every row of ${hidden.name}, and row-level security applies. Fill it as the role that migrates.`;
  throw slots[0].subject.error('UNSUPPORTED', predicate, hidden.name);
}

export async function fill(tally: Tally, em: EntityManager, given: unknown): Promise<void> {
  const allowed = { batchSize: rules.count, onProgress: rules.fn };
  const options = checkOptions('fill()', (given ?? {}) as FillOptions, allowed, tally.owners?.meta.className);
  const site = await tally.siteIn(em, em.schema);
  const [table, filling] = [site.names.of(PROGRESS), { filling: true }];
  const named = oidOf({ schema: site.plan.schema, name: site.names.own + PROGRESS });
  const [{ id }] = await run(em, `select ${named}::oid::text as id from ${site.gate([], filling)}`);
  // A restore of data can bring a second row.
  const [state] = id ? await run(em, `select * from ${table} order by done desc limit 1`) : [];
  if (!state || state.done) return;
  await refusePolicies(site, em);
  // Another `up` makes a new table, and what this call has done says nothing of that.
  const note = async (change: string) =>
    (await run(em, `update ${table} set ${change} where tableoid = ${id} returning 1`)).length > 0;
  const { pending, after } = state as { pending: string[]; after: string[] | null };
  const counters = site.slots.filter((_, slot) => pending.includes(site.plan.slots[slot].signature));
  async function onBatch(wrong: Wrong[], last: Data) {
    refuseNaN(wrong);
    const mended = await mend(site, em, wrong, filling);
    if (mended.length < wrong.length) await refuseUndone(site, em, wrong);
    await note(`after = ${textArray(site.key.map((_, i) => last[`t${i}`] as string))}`);
  }
  if (counters.length > 0)
    await new OwnerScan(site, em, counters, { ...options, ...filling, onBatch }).everyOwner(after?.map(literal));
  await mendRest(site, em, counters, filling);
  await addAllLocks(site, em);
  if (!(await note('done = true'))) await fill(tally, em, given);
}
