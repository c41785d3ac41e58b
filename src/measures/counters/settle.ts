// Implements `settle`, which calls `onChange` for each ledger value that differs from what was last reported.
import type { EntityManager } from '@mikro-orm/core';
import { sql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { quoteLiteral } from '../../database/postgres/quoting.ts';
import type { CompiledCounters } from './compiled-counters.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import { parseCounterValue, type SchemaCounters } from './schema-counters.ts';
import { isRowOfValue, onHeadConflict } from './sql/ledger-table.ts';
import { counterNamesArray, ledgerKey } from './sql/plan.ts';
import { allEqual, commaList, sentSql } from './sql/text.ts';
import { inTransactionOrSavepoint, onPrimary, runOnPrimary } from './transactions.ts';

/**
 * Lists the values whose total differs from their `settled`, as the counter's name and the key of an existing owner.
 */
function changedValues(
  installed: SchemaCounters,
  em: EntityManager,
  counters: readonly ResolvedCounter[],
): Promise<RowData[]> {
  const { plan, names } = installed;
  const value = commaList(ledgerKey(plan), 'name');
  const wanted = counterNamesArray(plan, installed.slotsOf(counters));
  const changed = `select ${value} from ${names.ledger} where name = any(${wanted})
    group by ${value} having sum(amount) <> coalesce(max(settled), 0)`;
  const owners =
    installed.ownerTable && ` join ${installed.ownerTable} on ${allEqual(installed.ownerKey, ledgerKey(plan, 'l.'))}`;
  const from = `${installed.readyGate(counters)}, (${changed}) l${owners}`;
  const columns = [sql`l.name`, ...installed.selectKey(installed.ownerKey)];
  return onPrimary(em).run(sentSql`select ${columns} from ${from} order by ${commaList(installed.ownerKey, 'l.name')}`);
}

/**
 * Updates one value's `settled` and calls its `onChange`. The caller's transaction commits both together. Returns false
 * if another process is reporting the value, or has just done so.
 */
async function reportChange(
  installed: SchemaCounters,
  em: EntityManager,
  counter: ResolvedCounter,
  row: RowData,
): Promise<boolean> {
  const { plan, names } = installed;
  const [key, name] = [installed.keyLiteralsOf(row), quoteLiteral(counter.name)];
  const id = `hashtextextended(concat_ws(' ', ${commaList(`${quoteLiteral(names.ledger)}::regclass::oid`, key, name)}), 0)`;
  const [{ free }] = await runOnPrimary(em, `select pg_try_advisory_xact_lock(${id}) as free`);
  if (!free) return false;
  const [{ before }] = await runOnPrimary(
    em,
    `insert into ${names.ledger} values (${commaList(key, name)}, 0, true, 0)
    ${onHeadConflict(plan)} do update set folded = true returning settled::text as before`,
  );
  const [moved] = await runOnPrimary(
    em,
    `update ${names.ledger} l set settled = t.total from (select ${names.objectName('total')}(${commaList(name, key)})) t(total)
    where ${isRowOfValue(plan, 'l.', key, name)} and settled <> t.total returning settled::text as after`,
  );
  if (!moved) return false;
  const change = { from: parseCounterValue(counter, before), to: parseCounterValue(counter, moved.after) };
  await counter.onChange?.(em, plan.owner ? { owner: installed.ownerOf(row), ...change } : change);
  return true;
}

/**
 * Returns the number of changes reported. A failing `onChange` stops no other, and the first error is thrown at the
 * end.
 */
export async function settleLedger(compiled: CompiledCounters, em: EntityManager): Promise<number> {
  const counters = compiled.slots.filter(({ onChange }) => onChange);
  if (counters.length === 0) return 0;
  const installed = await compiled.inSchema(em, em.schema);
  const failures: unknown[] = [];
  let reported = 0;
  for (const row of await changedValues(installed, em, counters)) {
    const counter = installed.counterNamed(row.name);
    try {
      if (await inTransactionOrSavepoint(em, (within) => reportChange(installed, within, counter, row))) reported++;
    } catch (error) {
      if (failures.length === 0) failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
  return reported;
}
