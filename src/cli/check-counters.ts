import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { messageOf } from '../base/errors.ts';
import type { Query } from '../base/sql-types.ts';
import { countersRegisteredFor, type RegisteredCounters } from '../measures/counters/registry.ts';
import { readInstallations, tablesWithoutTriggers, unindexedKeys } from '../measures/counters/sql/inspect.ts';
import { DefinitionNames } from '../measures/counters/sql/names.ts';
import type { CounterPlan } from '../measures/counters/sql/plan.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { countersOwnedBy, ownerName } from './counters.ts';
import type { CheckFindings, ReportFinding } from './findings.ts';

const RUN_UP = "Run what 'counters sql' prints";

async function checkDefinition(
  orm: MikroORM,
  { counters, planFor }: RegisteredCounters,
  query: Query,
  report: ReportFinding,
): Promise<CounterPlan> {
  const plan = await planFor(orm.em.fork());
  try {
    await counters.verify(orm.em.fork(), { names: [] });
  } catch (error) {
    report('error', 'counters', messageOf(error).replace(/^\w+: /, ''));
    return plan;
  }
  for (const table of await tablesWithoutTriggers(plan, query)) {
    report('warning', 'counters', `${table} came after the counters' triggers, and has only some or none. ${RUN_UP}.`);
  }
  for (const key of await unindexedKeys(plan, query)) {
    report('warning', 'index', `Counters search by ${key}, which has no index. Add one.`);
  }
  return plan;
}

/** Checks the counters that `entities` own against the database, or all counters if the list is empty. */
export async function checkCounters(
  orm: MikroORM,
  entities: readonly EntityMetadata[],
  findings: CheckFindings,
): Promise<void> {
  const query: Query = (sql) => orm.em.getConnection('write').execute(sql);
  const all = entities.length > 0 ? countersOwnedBy(orm, entities) : countersRegisteredFor(orm);
  const plans: CounterPlan[] = [];
  for (const defined of all) {
    const report = findings.about(ownerName(defined) ?? 'counters');
    await checkDefinition(orm, defined, query, report).then(
      (plan) => plans.push(plan),
      (error) => report('error', 'counters', messageOf(error).replace(/^\w+: /, '')),
    );
  }
  if (entities.length > 0 || dialectOf(orm.driver.getPlatform()).syntax !== 'postgres') return;
  // A connection error is ignored here, as the other checks report it.
  for (const { prefix, names } of await readInstallations([undefined], query).catch(() => [])) {
    if (plans.some((plan) => new DefinitionNames(plan).prefix === prefix)) continue;
    if (all.some((one) => one.names.some((name) => names.includes(name)))) continue;
    const message = `The counters ${names.join(', ')} are installed, but not defined. Have the config import them, or run their 'down'.`;
    findings.about('counters')('warning', 'counters', message);
  }
}
