// Compiled, never run.
import { PrimaryKeyProp, QueryOrder, type Ref, raw } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { expectTypeOf } from 'vitest';
import { calculate } from '../../src/aggregates.ts';

class Money {
  cents!: number;
}
class Product {
  id!: number;
  name!: string;
}
class Shelf {
  [PrimaryKeyProp]?: ['site', 'code'];
  site!: number;
  code!: string;
}
class Sale {
  id!: number;
  at!: Date;
  sentAt?: Date;
  state!: 'new' | 'sent';
  paid!: boolean;
  total!: string;
  fee!: Money;
  product!: Ref<Product>;
  shelf!: Shelf | null;
}
declare const em: EntityManager;
declare const [product, ref, shelf, fee]: [Product, Ref<Product>, Shelf, Money];
declare const [page, direction]: [number | undefined, 'asc' | 'desc'];

const values = { n: { count: '*' } } as const;

expectTypeOf(
  await calculate(em, Sale, {
    groupBy: ['product'],
    values: { n: { count: '*' } },
    having: { n: { $lt: 40 } },
    orderBy: { n: 'desc' },
    limit: 3,
  }),
).toEqualTypeOf<{ product: number; n: number }[]>();

await calculate(em, Sale, {
  groupBy: ['product', 'product.name', 'shelf', 'state', 'paid', 'fee', { hour: { by: 'at', period: 'hour' } }],
  values: { revenue: { sum: 'total' }, last: { max: 'at' }, spread: { sql: raw('max(id) - min(id)') } },
  having: {
    $or: [{ product: [1, '2', product, ref] }, { shelf: [1, 'a'] }, { shelf: { $in: [shelf, [1, 'a']] } }],
    $and: [{ shelf: null }, { fee }],
    $not: { state: 'new', paid: true, 'product.name': { $gte: 'm' } },
    hour: { $gte: '2026-03-01', $lt: new Date() },
    revenue: { $gt: 10, $lte: '99.5' },
    last: { $exists: true },
    spread: 3,
  },
  orderBy: [{ revenue: 'desc nulls last', hour: direction }, { 'product.name': QueryOrder.ASC }, { shelf: -1 }],
  limit: '10',
  offset: page,
});

// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'product', having: { m: 1 } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'product', having: { n: 1, state: 'new' } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'product', having: { $or: [{ n: 1 }, { m: 1 }] } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'product', having: { n: { $gt: 'many' } } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'state', having: { state: 'lost' } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: { day: { by: 'at', period: 'day' } }, having: { day: 3 } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'product', orderBy: { n: 'asc', total: 'asc' } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: 'product', orderBy: [{ n: 'up' }] });
// @ts-expect-error
await calculate(em, Sale, { values, having: { n: 1 } });
// @ts-expect-error
await calculate(em, Sale, { values, limit: 1 });

declare const [period, either]: ['day' | 'week', 'day' | 'dayOfWeek'];
expectTypeOf(
  await calculate(em, Sale, {
    values,
    groupBy: {
      minute: { by: 'at', period: 'minute' },
      week: { by: 'at', period: 'week', weekStart: 'sunday' },
      day: { by: 'at', period: 'dayOfWeek', weekStart: 'Saturday', timeZone: 'Europe/Oslo' },
      hour: { by: 'sentAt', period: 'hourOfDay' },
      month: { by: 'at', period: 'monthOfYear', from: '2026-01-01' },
      chosen: { by: 'at', period },
      either: { by: 'at', period: either },
    },
    having: { day: { $in: [6, '7'] } },
  }),
).toEqualTypeOf<
  {
    minute: Date;
    week: Date;
    day: number;
    hour: number | null;
    month: number;
    chosen: Date;
    either: Date | number;
    n: number;
  }[]
>();
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: { week: { by: 'at', period: 'week', weekStart: 'sun' } } });
// @ts-expect-error
await calculate(em, Sale, { values, groupBy: { month: { by: 'at', period: 'month', weekStart: 'sunday' } } });
