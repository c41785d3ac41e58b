import type { EntityManager } from '@mikro-orm/core';
import { checkOptions, isObject, type OptionRule, optionRules } from '../../base/option-rules.ts';
import { joinSql, sql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { distinctOwnerKeys, type OwnerKey, type OwnerKeys } from '../owner-keys.ts';
import type { CompiledCounters } from './compiled-counters.ts';
import { storedCountersOf } from './counter-source.ts';
import { OwnerScan } from './owner-scan.ts';
import { repairRemainingKeys, repairValues } from './repair.ts';
import { parseCounterValue } from './schema-counters.ts';
import { runOnPrimary } from './transactions.ts';
import type { AuditOptions, Drift } from './types.ts';

type UntypedAuditOptions = AuditOptions<unknown, string>;

const AUDIT_RULES: Record<string, OptionRule> = {
  owners: ['an array of owners or of their keys', (v) => isObject(v) && Symbol.iterator in v],
  names: ["an array of counters' names", optionRules.names[1]],
  sample: optionRules.count,
  batchSize: optionRules.count,
  onProgress: optionRules.fn,
};

const keyTuplesOf = (owners: OwnerKeys, keys: readonly OwnerKey[]) =>
  distinctOwnerKeys(keys).flatMap(({ values }) => (values ? sql`(${joinSql(owners.literals(values))})` : []));

/** Implements `verify` and, with `repairs`, `repair`. Returns the wrong values that it has found or repaired. */
export async function auditCounters(
  compiled: CompiledCounters,
  em: EntityManager,
  given: unknown,
  { repairs }: { repairs: boolean },
) {
  const { owners } = compiled;
  const options = checkOptions(
    repairs ? 'repair()' : 'verify()',
    (given ?? {}) as UntypedAuditOptions,
    AUDIT_RULES,
    owners?.meta.className,
  );
  const bases = storedCountersOf(compiled.countersNamed(options.names));
  const counters = compiled.counters.filter((one) => one.terms.length > 0 && bases.includes(one));
  const chosen = options.owners && [...options.owners];
  const installed = await compiled.inSchema(em, em.schema ?? owners?.schemaOf(chosen?.[0]));
  if (!owners || counters.length === 0) {
    await runOnPrimary(em, `select from ${installed.readyGate(bases)}`);
    return [];
  }
  const drifts: Drift<unknown, RowData>[] = [];
  const scan = new OwnerScan(installed, em, counters, {
    batchSize: options.batchSize,
    onProgress: options.onProgress && ((progress) => options.onProgress?.({ ...progress, wrong: drifts.length })),
    async onBatch(wrong) {
      for (const { row, counter, stored, actual } of repairs ? await repairValues(installed, em, wrong) : wrong) {
        const values = { stored: parseCounterValue(counter, stored), actual: parseCounterValue(counter, actual) };
        drifts.push({ owner: installed.ownerOf(row), name: counter.name, ...values });
      }
    },
  });
  const keys =
    chosen &&
    keyTuplesOf(
      owners,
      chosen.map((owner) => owners.keyOf(owner)),
    );
  const listed = options.sample ? await scan.sampleKeys(options.sample, keys) : keys;
  await (listed ? scan.scanKeys(listed) : scan.scanAll());
  if (repairs && !listed) await repairRemainingKeys(installed, em, counters);
  return drifts;
}
