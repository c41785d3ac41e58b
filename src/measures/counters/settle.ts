// Reports each ledger value that differs from what was last reported of it.
import type { EntityManager } from '@mikro-orm/core';
import type { Data } from '../../base/sql.ts';
import { joined } from '../../base/sql-text.ts';
import { literal } from '../../database/postgres/text.ts';
import type { Counter } from './counter.ts';
import { numberOf, type Site } from './site.ts';
import { isValue, onHead } from './sql/ledger-table.ts';
import { keyOf, namesOf } from './sql/plan.ts';
import { equal, list, toSql } from './sql/text.ts';
import type { Tally } from './tally.ts';
import { atomically, onPrimary, run } from './transactions.ts';

function changedValues(site: Site, em: EntityManager, counters: readonly Counter[]): Promise<Data[]> {
  const { plan, names } = site;
  const value = list(keyOf(plan), 'name');
  const wanted = namesOf(plan, site.slotsOf(counters));
  const changed = `select ${value} from ${names.ledger} where name = any(${wanted})
    group by ${value} having sum(amount) <> coalesce(max(settled), 0)`;
  const owners = site.table && ` join ${site.table} on ${equal(site.key, keyOf(plan, 'l.'))}`;
  const from = ` from ${site.gate(counters)}, (${changed}) l${owners} order by ${list(site.key, 'l.name')}`;
  return onPrimary(em).run(joined([joined([toSql('select l.name'), ...site.selectKey(site.key)]), toSql(from)], ''));
}

/** The report and the hook's own writes commit together. Returns false if another process has it, or has had it. */
async function deliver(site: Site, em: EntityManager, counter: Counter, row: Data): Promise<boolean> {
  const { plan, names } = site;
  const [key, name] = [site.literalsOf(row), literal(counter.name)];
  const id = `hashtextextended(concat_ws(' ', ${list(`${literal(names.ledger)}::regclass::oid`, key, name)}), 0)`;
  const [{ free }] = await run(em, `select pg_try_advisory_xact_lock(${id}) as free`);
  if (!free) return false;
  const [{ before }] = await run(
    em,
    `insert into ${names.ledger} values (${list(key, name)}, 0, true, 0)
    ${onHead(plan)} do update set folded = true returning settled::text as before`,
  );
  const [moved] = await run(
    em,
    `update ${names.ledger} l set settled = t.total from (select ${names.of('total')}(${list(name, key)})) t(total)
    where ${isValue(plan, 'l.', key, name)} and settled <> t.total returning settled::text as after`,
  );
  if (!moved) return false;
  const change = { from: numberOf(counter, before), to: numberOf(counter, moved.after) };
  await counter.onChange?.(em, plan.owner ? { owner: site.ownerOf(row), ...change } : change);
  return true;
}

/** One hook's failure keeps no other change back. The first is thrown at the end. */
export async function settle(tally: Tally, em: EntityManager): Promise<number> {
  const counters = tally.slots.filter(({ onChange }) => onChange);
  if (counters.length === 0) return 0;
  const site = await tally.siteIn(em, em.schema);
  const failures: unknown[] = [];
  let delivered = 0;
  for (const row of await changedValues(site, em, counters)) {
    const counter = site.named(row.name);
    try {
      if (await atomically(em, (within) => deliver(site, within, counter, row))) delivered++;
    } catch (error) {
      if (failures.length === 0) failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
  return delivered;
}
