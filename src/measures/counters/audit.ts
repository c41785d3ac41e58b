// `verify` and `repair`.
import type { EntityManager } from '@mikro-orm/core';
import { checkOptions, isObject, type Rule, rules } from '../../base/option-rules.ts';
import type { Data } from '../../base/sql.ts';
import { joined, sql } from '../../base/sql-text.ts';
import { distinctKeys, type OwnerKey, type Owners } from '../owners.ts';
import { mend, mendRest } from './mend.ts';
import { OwnerScan } from './owner-scan.ts';
import { numberOf } from './site.ts';
import { storedBases } from './stored.ts';
import type { Tally } from './tally.ts';
import { run } from './transactions.ts';
import type { AuditOptions, Drift } from './types.ts';

type Options = AuditOptions<unknown, string>;

const RULES: Record<string, Rule> = {
  owners: ['an array of owners or of their keys', (v) => isObject(v) && Symbol.iterator in v],
  names: ["an array of counters' names", rules.names[1]],
  sample: rules.count,
  batchSize: rules.count,
  onProgress: rules.fn,
};

const tuplesOf = (owners: Owners, keys: readonly OwnerKey[]) =>
  distinctKeys(keys).flatMap(({ values }) => (values ? sql`(${joined(owners.literals(values))})` : []));

export async function audit(tally: Tally, em: EntityManager, given: unknown, { mends }: { mends: boolean }) {
  const { owners } = tally;
  const options = checkOptions(
    mends ? 'repair()' : 'verify()',
    (given ?? {}) as Options,
    RULES,
    owners?.meta.className,
  );
  const bases = storedBases(tally.named(options.names));
  const counters = tally.counters.filter((one) => one.terms.length > 0 && bases.includes(one));
  const chosen = options.owners && [...options.owners];
  const site = await tally.siteIn(em, em.schema ?? owners?.schemaOf(chosen?.[0]));
  if (!owners || counters.length === 0) {
    await run(em, `select from ${site.gate(bases)}`);
    return [];
  }
  const drifts: Drift<unknown, Data>[] = [];
  const pass = new OwnerScan(site, em, counters, {
    batchSize: options.batchSize,
    onProgress: options.onProgress && ((progress) => options.onProgress?.({ ...progress, wrong: drifts.length })),
    async onBatch(wrong) {
      for (const { row, counter, stored, actual } of mends ? await mend(site, em, wrong) : wrong) {
        const values = { stored: numberOf(counter, stored), actual: numberOf(counter, actual) };
        drifts.push({ owner: site.ownerOf(row), name: counter.name, ...values });
      }
    },
  });
  const keys =
    chosen &&
    tuplesOf(
      owners,
      chosen.map((owner) => owners.keyOf(owner)),
    );
  const listed = options.sample ? await pass.sample(options.sample, keys) : keys;
  await (listed ? pass.these(listed) : pass.everyOwner());
  if (mends && !listed) await mendRest(site, em, counters);
  return drifts;
}
