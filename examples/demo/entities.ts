import { defineEntity, p } from '@mikro-orm/core';
import { cached } from 'mikro-orm-finder-cache';
import { namedRows } from 'mikro-orm-finder-cache/named-rows';

export const Country = cached(
  defineEntity({
    name: 'Country',
    properties: {
      id: p.integer().primary(),
      code: p.string().unique(),
      name: p.string(),
      subdivisions: () => p.oneToMany(Subdivision).mappedBy('country'),
    },
  }),
  { caseInsensitive: ['code'] },
);

export const Subdivision = cached(
  defineEntity({
    name: 'Subdivision',
    properties: {
      id: p.integer().primary(),
      code: p.string().unique(),
      name: p.string(),
      country: () => p.manyToOne(Country),
    },
  }),
);

const lookup = (name) =>
  cached(defineEntity({ name, properties: { id: p.integer().primary(), code: p.string().unique() } }));

export const Status = lookup('Status');
export const statuses = namedRows(Status, 'code', { new: {}, paid: {}, packed: {}, sent: {}, returned: {} });
export const Currency = lookup('Currency');
export const Plan = cached(
  defineEntity({
    name: 'Plan',
    properties: {
      id: p.integer().primary(),
      code: p.string().unique(),
      orderCount: p.integer().default(0),
      orders: () => p.oneToMany(Order).mappedBy('plan'),
    },
  }),
);

/** Each of its reads is compared with SQL afterwards. An application would choose a share such as 0.01. */
export const Carrier = cached(
  defineEntity({
    name: 'Carrier',
    properties: { id: p.integer().primary(), code: p.string().unique(), days: p.integer() },
  }),
  { verify: 1, ttl: 600_000 },
);

/** Not cached: it is large and often written. */
export const Order = defineEntity({
  name: 'Order',
  tableName: 'orders',
  properties: {
    id: p.integer().primary(),
    status: () => p.manyToOne(Status).ref(),
    currency: () => p.manyToOne(Currency).ref(),
    plan: () => p.manyToOne(Plan).ref(),
    country: () => p.manyToOne(Country).ref(),
    subdivision: () => p.manyToOne(Subdivision).ref(),
  },
});

export const entities = [Country, Subdivision, Status, Currency, Plan, Carrier, Order];
export const ORDER_REFERENCES = ['status', 'currency', 'plan', 'country', 'subdivision'];
