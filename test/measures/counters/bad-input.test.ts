import { raw } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { isMissing } from '../../support/databases.ts';
import { failure } from '../../support/failure.ts';
import { stallWorld } from '../../support/stall.ts';
import { stallEntities } from '../../support/stall-model.ts';
import { createWorld } from '../../support/world.ts';

test.each([
  [{}, 'INVALID_ARGUMENT', 'one or more'],
  [{ a: 5 }, 'INVALID_OPTION', 'count, sum, manual'],
  [{ a: { max: 'products.stock' } }, 'UNSUPPORTED', 'aggregates()'],
  [{ a: { count: 'products.title', distinct: true } }, 'UNSUPPORTED', 'distinct'],
  [{ a: { count: 'products', storage: 'redis' } }, 'INVALID_OPTION', "'redis'"],
  [{ a: { count: 'products', onChange() {} } }, 'INVALID_OPTION', "storage: 'ledger'"],
  [{ a: { count: 'products', manual: true } }, 'INVALID_OPTION', "'manual'"],
  [{ a: { manual: true, storage: 'column' } }, 'INVALID_OPTION', "'column'"],
  [{ a: { from: ['b'], compute() {} } }, 'UNKNOWN_PROPERTY', "'b'"],
  [{ a: { from: ['b'], compute() {} }, b: { from: ['a'], compute() {} } }, 'INVALID_OPTION', 'a, b, a'],
  [{ a: { from: ['a'] } }, 'INVALID_OPTION', 'from and compute'],
  [{ toString: { manual: true } }, 'INVALID_OPTION', 'reserved'],
])('a definition of the wrong shape is refused at once: %j', (definitions, code, text) => {
  expect(() => counters(stallEntities().Category, definitions)).toThrow(failure(code, text));
});

test('so is a wrong owner, or none for a measure', () => {
  expect(() => counters('Category', { a: { manual: true } })).toThrow(failure('INVALID_ARGUMENT', 'entity class'));
  expect(() => counters({ a: { count: 'products' } })).toThrow(failure('INVALID_OPTION', 'no owner'));
  expect(() => counters(stallEntities().Category)).toThrow(failure('INVALID_ARGUMENT', 'one or more'));
});

test('what a trigger could not keep exact is refused before any SQL', async () => {
  const category = {
    weight: { type: 'double', nullable: true },
    twice: { type: 'integer', formula: (t) => `${t}.id * 2` },
  };
  const { orm, log, Category, fork, Product } = await stallWorld({ install: false, category });
  const where = (condition, count = 'products') => ({ a: { count, where: condition, storage: 'ledger' } });
  const from = log.length;
  for (const [definitions, code, text] of [
    [where({ category: { name: 'x' } }), 'UNSUPPORTED', 'reads Category'],
    [where({ $or: [{ total: 1 }, { product: { stock: 1 } }] }, 'products.sales'), 'UNSUPPORTED', 'reads Product'],
    [where({ products: { stock: 1 } }, 'products.tags'), 'UNSUPPORTED', 'reads Product'],
    [where({ product: { category: { name: 'x' } } }, 'products.sales'), 'UNSUPPORTED', 'reads Category'],
    [where({ reviews: { $some: {} } }), 'UNSUPPORTED', 'reads Review'],
    [where({ id: { $in: fork().createQueryBuilder(Product).select('id') } }), 'UNSUPPORTED', 'aggregates()'],
    [where({ twice: 2 }, 'children'), 'UNSUPPORTED', 'formula'],
    [where({ at: { $lt: raw('now()') } }, 'products.sales'), 'UNSUPPORTED', 'now()'],
    [where({ at: { $lt: raw('current_date') } }, 'products.sales'), 'UNSUPPORTED', 'current_date'],
    [where({ at: { $lt: 'today' } }, 'products.sales'), 'UNSUPPORTED', "'today'"],
    [where({ $or: [{ at: '2026-01-01 10:00' }] }, 'products.sales'), 'UNSUPPORTED', 'fixed Date'],
    [where({ [raw(`current_setting('app.user')`)]: 'x' }), 'UNSUPPORTED', 'session'],
    [where({ stock: raw('(select max(stars) from review)') }), 'UNSUPPORTED', "'review'"],
    [where({ title: 'a\0b' }), 'INVALID_OPTION', 'zero byte'],
    [where({ colour: 1 }), 'UNKNOWN_PROPERTY', 'colour'],
    [{ a: { sum: 'children.weight', storage: 'ledger' } }, 'UNSUPPORTED', 'float'],
    [{ a: { sum: 'children.twice', storage: 'ledger' } }, 'UNSUPPORTED', 'formula'],
    [{ a: { count: 'products' } }, 'UNKNOWN_PROPERTY', "storage: 'ledger'"],
    [{ id: { count: 'products' } }, 'UNKNOWN_PROPERTY', 'no column of its own'],
    [{ name: { count: 'products' } }, 'INVALID_OPTION', 'an integer'],
    [{ units: { sum: 'products.sales.total' } }, 'INVALID_OPTION', 'a scale of 2'],
    [{ units: { sum: 'children.units' } }, 'UNSUPPORTED', 'same definition'],
    [{ units: { manual: true } }, 'INVALID_OPTION', 'stored property'],
  ]) {
    const refusal = counters(Category, definitions).sql(orm);
    await expect(refusal, text).rejects.toEqual(failure(code, text));
    await expect(refusal).rejects.toMatchObject({ entity: 'Category' });
  }
  expect(log.slice(from)).toEqual([]);
});

test('raw SQL is taken if the database finds that it reads the row alone', async () => {
  const { up, fork, Category, sql } = await stallWorld({ install: false });
  const tallies = counters(Category, {
    a: {
      count: 'products',
      where: { [raw('abs(stock - id)')]: { $gt: 3 }, $or: [{ title: null }, { title: 'now' }] },
      storage: 'ledger',
    },
    b: {
      count: 'products.sales',
      where: { at: { $gte: new Date('2026-01-01Z'), $lt: '2027-01-01T00:00+01:00' } },
      storage: 'ledger',
    },
  });
  await up(tallies);
  await sql(
    `set timezone = 'Asia/Tokyo'; update product set stock = -9 where id = 2; update sale set at = '2026-01-01 08:00'::timestamptz + id * interval '30 min'`,
  );
  expect(await tallies.get(fork(), 1)).toEqual({ a: 2, b: 1 });
  const byZone = counters(Category, {
    c: { count: 'products.sales', where: { [raw('at::date')]: '2026-01-01' }, storage: 'ledger' },
  });
  await expect(up(byZone)).rejects.toThrow('Use aggregates');
});

test('a wrong argument is named, and nothing is sent', async () => {
  const { orm, fork, Category, sent } = await stallWorld({ install: false });
  const tallies = counters(Category, { productCount: { count: 'products' }, visits: { manual: true } });
  const calls = [
    [() => tallies.increment(fork(), 1, 'productCount'), 'INVALID_ARGUMENT', 'not manual'],
    [() => tallies.reset(fork(), 1, 'visit'), 'UNKNOWN_PROPERTY', "'visit'"],
    [() => tallies.increment(fork(), 1), 'UNKNOWN_PROPERTY', 'undefined'],
    [() => tallies.increment(fork(), 1, 'visits', NaN), 'INVALID_ARGUMENT', 'NaN'],
    [() => tallies.increment(fork(), 1, 'visits', '1); --'), 'INVALID_ARGUMENT', 'finite number'],
    [() => tallies.increment(fork(), {}, 'visits'), 'INVALID_KEY', 'owner'],
    [() => tallies.verify(fork(), { sample: 0 }), 'INVALID_OPTION', 'sample'],
    [() => tallies.repair(fork(), { names: ['x'] }), 'UNKNOWN_PROPERTY', "'x'"],
    [() => tallies.settle(undefined), 'INVALID_ARGUMENT', 'EntityManager'],
    [() => tallies.sql(), 'INVALID_ARGUMENT', 'the ORM'],
    [() => tallies.sql(orm, { schema: 5 }), 'INVALID_OPTION', 'schema'],
  ];
  expect(
    await sent(async () => {
      for (const [call, code, text] of calls) await expect(call(), text).rejects.toEqual(failure(code, text));
    }),
  ).toEqual([]);
});

test.skipIf(isMissing('sqlite'))('another database is pointed to aggregates', async () => {
  const { Category, entities } = stallEntities();
  const { orm } = await createWorld({ entities, database: 'sqlite' });
  const tallies = counters(Category, { productCount: { count: 'products' } });
  for (const call of [
    tallies.sql(orm),
    tallies.get(orm.em.fork(), 1),
    counters({ a: { manual: true } }).increment(orm.em.fork(), 'a'),
  ]) {
    await expect(call).rejects.toEqual(failure('UNSUPPORTED', 'aggregates()'));
  }
});
