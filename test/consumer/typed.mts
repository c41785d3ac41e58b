import { type Collection, defineEntity, type EntityManager, p, type Ref } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { cached, FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { aggregates, calculate } from 'mikro-orm-finder-cache/aggregates';
import { counters } from 'mikro-orm-finder-cache/counters';
import { namedRows } from 'mikro-orm-finder-cache/named-rows';

export class Plan {
  static finderCache = finderCache();
  id!: number;
  code!: string;
  tags!: string[];
  limits!: { seats: number[] };
  parent?: Plan;
  children!: Collection<Plan>;
}
export const Unit = cached(
  defineEntity({ name: 'Unit', properties: { id: p.integer().primary(), symbol: p.string() } }),
);

export async function use(): Promise<string> {
  await MikroORM.init({ dbName: 'app', entities: [Plan, Unit], extensions: [new FinderCache()] });
  // @ts-expect-error
  Plan.finderCache('colour');
  // @ts-expect-error
  Unit.finderCache('colour');
  const [plan, unit] = [await Plan.finderCache('code').findOrFail('a'), await Unit.finderCache().findOrFail(1)];
  // @ts-expect-error
  plan.code = 'b';
  return plan.code + unit.symbol;
}

// With `declaration` on, the compiler must be able to name each inferred type.
export const finders = [Plan.finderCache(), Plan.finderCache(['code', 'parent']), Unit.finderCache('symbol')] as const;
export const tagsOf = async (code: string) => (await Plan.finderCache('code').findOrFail(code)).tags;
export const limitsOf = async (code: string) => ({ ...(await Plan.finderCache('code').findOrFail(code)) });
export const named = finderCache({ finders: { live: { by: 'code' } } });

export class City {
  static finderCache = finderCache({ populate: ['twin'] });
  id!: number;
  twin!: Ref<City>;
}
export class Port {
  id!: number;
  city!: Ref<City>;
}

export const cities = City.finderCache();
export const configured = new FinderCache({ entities: ['Tax', [Port, { populate: ['city'] }]] });
export const ports = configured.finder(Port);
export const twinOf = (id: number): number | undefined => cities.peek(id)?.twin.$.id;
export const cityOf = (id: number) => cities.findOrFail(id);
export const plans = namedRows(Plan, 'code', { free: { tags: [] }, team: { parent: 'free' } });
export const freePlan = () => [plans.rows.free, plans.ref('free')] as const;
export const planDrift = (em: EntityManager) => plans.diff(em);
export const planStats = aggregates(Plan, { size: { count: 'children' }, last: { max: 'children.code' } });
export const largest = (em: EntityManager) => planStats.find(em, { size: { $gt: 1 } }, { orderBy: { size: 'desc' } });
export const byParent = (em: EntityManager) =>
  calculate(em, Plan, { groupBy: ['parent'], values: { n: { count: '*' } } });
export const planTallies = counters(Plan, {
  size: { count: 'children', storage: 'ledger' },
  visits: { manual: true },
  each: { from: ['visits', 'size'], compute: (visits, size) => visits / size },
});
export const busiest = (em: EntityManager) => planTallies.find(em, {}, { orderBy: { visits: 'desc' } });
export const drifts = (em: EntityManager) => planTallies.verify(em);
export const siteTallies = counters({ signups: { manual: true } });
