// Compiled, never run.
import { type Collection, defineEntity, p } from '@mikro-orm/core';
import type { EntityManager, MikroORM } from '@mikro-orm/postgresql';
import { expectTypeOf } from 'vitest';
import { counters } from '../../src/counters.ts';

declare const em: EntityManager;
declare const orm: MikroORM;

class Category {
  id!: number;
  name!: string;
  productCount!: number;
  products!: Collection<Product>;
}
class Product {
  id!: number;
  stock!: number;
  sales!: Collection<Sale>;
}
class Sale {
  id!: number;
  total!: string;
}

const tallies = counters(Category, {
  productCount: { count: 'products' },
  inStock: { count: 'products', where: { stock: { $gt: 0 } } },
  revenue: {
    sum: 'products.sales.total',
    storage: 'ledger',
    onChange(manager, change) {
      manager.clear();
      expectTypeOf(change).toExtend<{ owner: number; from: string; to: string }>();
    },
  },
  visits: { manual: true, onChange: async (_, { to }) => to.toFixed() },
  perVisit: { from: ['revenue', 'visits'], compute: (revenue, visits) => Number(revenue.trim()) / visits },
  label: { from: ['productCount'], compute: (count) => count.toFixed() },
  double: { from: ['perVisit'], compute: (each: number) => each * 2 },
});

expectTypeOf(await tallies.get(em, 1)).toEqualTypeOf<{
  productCount: number;
  inStock: number;
  revenue: string;
  visits: number;
  perVisit: number;
  label: string;
  double: number;
}>();
expectTypeOf(await tallies.sql(orm, { schema: 'acme' })).toEqualTypeOf<{ up: string; down: string }>();
const [found] = await tallies.find(
  em,
  { revenue: { $gt: 5 }, name: 'a' },
  { orderBy: { productCount: 'desc', visits: 'asc' } },
);
expectTypeOf(found.perVisit).toEqualTypeOf<number>();
const [drift] = await tallies.repair(em, {
  owners: [1, found],
  names: ['revenue'],
  onProgress: ({ done }) => done + 1,
});
expectTypeOf(drift.owner).toEqualTypeOf<number>();
if (drift.name === 'revenue') expectTypeOf(drift.actual).toEqualTypeOf<string>();
await tallies.increment(em, found, 'visits', 2);
// @ts-expect-error
await tallies.increment(em, 1, 'revenue');
// @ts-expect-error
await tallies.find(em, {}, { orderBy: { perVisit: 'asc' } });
// @ts-expect-error
counters(Category, { a: { count: 'product' } });
// @ts-expect-error
counters(Category, { a: { max: 'products.stock' } });
// @ts-expect-error
counters(Category, { a: { count: 'products', where: { colour: 1 } } });
// @ts-expect-error
counters(Category, { a: { count: 'products', storage: 'redis' } });
// @ts-expect-error
counters(Category, { a: { manual: true }, b: { from: ['c'], compute: () => 1 } });

const site = counters({ signups: { manual: true }, half: { from: ['signups'], compute: (signups) => signups / 2 } });
expectTypeOf(await site.get(em)).toEqualTypeOf<{ signups: number; half: number }>();
expectTypeOf(await site.get(em, ['half'])).toEqualTypeOf<{ half: number }>();
export const wrapped: typeof site = { ...site, get: (own) => site.get(own.fork()) };
await site.increment(em, 'signups');
// @ts-expect-error
await site.reset(em, 'half');
// @ts-expect-error
counters({ a: { count: 'products' } });

const Team = defineEntity({
  name: 'Team',
  properties: { id: p.uuid().primary(), size: p.integer(), members: () => p.oneToMany(Member).mappedBy('team') },
});
const Member = defineEntity({
  name: 'Member',
  properties: { id: p.integer().primary(), team: () => p.manyToOne(Team) },
});
expectTypeOf(await counters(Team, { size: { count: 'members' } }).get(em, 'a')).toEqualTypeOf<{ size: number }>();
