import { wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { memoryStore } from '../../../src/index.ts';
import { secondCopy } from '../../support/bare-orms.ts';
import { failure } from '../../support/failure.ts';
import { stallWorld, unseen } from '../../support/stall.ts';
import { addFilter } from '../../support/version.ts';

async function mixedWorld(options) {
  const world = await stallWorld({ install: false, ...options });
  const tallies = counters(world.Category, {
    productCount: { count: 'products' },
    takings: { sum: 'products.sales.total', storage: 'ledger' },
    visits: { manual: true },
    perVisit: { from: ['takings', 'visits'], compute: (takings, visits) => Number(takings) / visits },
    label: { from: ['perVisit', 'productCount'], compute: (each, count) => `${each} for ${count}` },
  });
  await world.up(tallies);
  for (const owner of [1, 2, 3]) await tallies.increment(world.fork(), owner, 'visits', owner === 2 ? 1 : 5);
  return { ...world, tallies };
}

const FIRST = { productCount: 2, takings: '10.75', visits: 5, perVisit: 2.15, label: '2.15 for 2' };
const ids = (entities) => entities.map(({ id }) => id);

test('load is one statement, and so are the gets of one tick', async () => {
  const { tallies, fork, sent, Product } = await mixedWorld();
  const em = fork();
  addFilter(em, 'hidden', { id: 0 }, Product);
  let values;
  expect(
    await sent(async () => {
      values = await tallies.load(em, [1, 77, '1']);
    }),
  ).toHaveLength(1);
  expect(values).toEqual([
    FIRST,
    { productCount: 0, takings: '0.00', visits: 0, perVisit: NaN, label: 'NaN for 0' },
    FIRST,
  ]);
  expect(await sent(() => Promise.all([1, 2, 3].map((id) => tallies.get(em, id))))).toHaveLength(1);
  expect(await tallies.load(em, [2], ['label'])).toEqual([{ label: '99.99 for 1' }]);
  const named = await sent(async () => expect(await tallies.get(em, 1, ['productCount'])).toEqual({ productCount: 2 }));
  expect(named).toEqual([expect.not.stringMatching(/takings|visits/)]);
});

test('find and count take stored counters beside properties, and no computed one', async () => {
  const { tallies, fork } = await mixedWorld();
  expect(ids(await tallies.find(fork(), {}, { orderBy: { takings: 'desc' } }))).toEqual([2, 1, 3]);
  expect(ids(await tallies.find(fork(), { parent: 1 }, { orderBy: { productCount: 'asc' }, limit: 1 }))).toEqual([3]);
  const [found, total] = await tallies.findAndCount(
    fork(),
    { $or: [{ visits: 1 }, { productCount: { $gt: 1 } }] },
    { limit: 1 },
  );
  expect([found, total]).toMatchObject([[{ id: 1, ...FIRST }], 2]);
  expect(await tallies.count(fork(), { takings: 0 })).toBe(1);
  await expect(tallies.find(fork(), {}, { orderBy: { perVisit: 'asc' } })).rejects.toEqual(
    failure('UNSUPPORTED', 'takings, visits'),
  );
  await expect(tallies.count(fork(), { label: 'x' })).rejects.toEqual(failure('UNSUPPORTED', "'label'"));
});

test('a default is for no rows, not for rows that add up to 0', async () => {
  const { fork, up, Category, sql } = await stallWorld({ install: false });
  const tallies = counters(Category, {
    units: { sum: 'products.stock', default: -1 },
    takings: { sum: 'products.sales.total', storage: 'ledger', default: null },
    productCount: { count: 'products', default: 9 },
  });
  await up(tallies);
  await sql('update product set stock = 0 where id = 3; update sale set total = null where id = 3');
  expect(await tallies.load(fork(), [2, 3])).toEqual([
    { units: 0, takings: null, productCount: 1 },
    { units: -1, takings: null, productCount: 9 },
  ]);
  expect(ids(await tallies.find(fork(), { takings: null }, { orderBy: { units: 'asc' } }))).toEqual([3, 2]);
  expect(await tallies.verify(fork())).toEqual([]);
});

test.each([
  ['this copy of the package', async () => counters],
  ['a second copy', async () => (await secondCopy()) && (await import('../../../src/counters.ts')).counters],
])('a cached owner is expired when another process has only just run up, for counters of %s', async (_, load) => {
  const { cache, fork, up, Category, Product } = await stallWorld({
    install: false,
    cache: (model) => ({ entities: [model.Category] }),
  });
  await cache.warm();
  await fork().insert(Product, { id: 8, category: 1 });
  await up((await load())(Category, { productCount: { count: 'products' } }));
  await fork().insert(Product, { id: 9, category: 1 });
  expect((await cache.finder(Category).find(1)).productCount).toBe(4);
});

test('the cache still answers after up, repair and down have gone through its ORM', async () => {
  const { cache, orm, fork, sent, sql, tallies, warnings, Category } = await stallWorld({
    install: false,
    cache: (model) => ({ entities: [model.Category] }),
  });
  const count = async () => (await cache.finder(Category).find(1)).productCount;
  const { up, down } = await tallies.sql(orm);
  expect(await count()).toBe(0);
  await fork().execute(up);
  expect(await count()).toBe(2);
  await sql(unseen('delete from product where id = 2'));
  await tallies.repair(fork());
  expect([await count(), await sent(count)]).toEqual([1, []]);
  await fork().execute(down);
  expect([await count(), await sent(count), warnings]).toEqual([1, [], []]);
});

describe('the owner', () => {
  const category = {
    version: { type: 'integer', version: true },
    updatedAt: { type: 'datetime', nullable: true, onUpdate: () => new Date() },
    productCount: { type: 'bigint', default: 0 },
  };

  test('populate freshens a column in its own type, and leaves nothing to flush', async () => {
    const { tallies, fork, sql, sent, Category } = await mixedWorld({ category });
    const em = fork();
    const owners = [await em.findOneOrFail(Category, 1), em.getReference(Category, 2)];
    await sql('insert into product (id, category_id) values (9, 1)');
    await tallies.populate(em, owners);
    expect(owners).toMatchObject([{ productCount: 3n, visits: 5 }, { productCount: 1n }]);
    expect(await sent(() => em.flush())).toEqual([]);
  });

  test('a count changes neither its version nor its time, so a stale entity can be saved', async () => {
    const { tallies, fork, sql, Category, Product } = await mixedWorld({ category });
    const em = fork();
    const stale = await em.findOneOrFail(Category, 1);
    await fork().insert(Product, { id: 9, category: 1 });
    expect(await sql('select version, updated_at from category where id = 1')).toEqual([
      { version: 1, updated_at: null },
    ]);
    stale.name = 'saved';
    await em.flush();
    expect([stale.version, (await tallies.get(fork(), 1)).productCount]).toEqual([2, 3]);
  });

  test('nobody overwrites its column', async () => {
    const { tallies, fork, sql, Category } = await mixedWorld();
    const em = fork();
    const stale = await em.findOneOrFail(Category, 1);
    await sql('insert into product (id, category_id) values (9, 1)');
    await fork().upsert(Category, { id: 1, name: 'a', productCount: wrap(stale).toObject().productCount });
    await fork().upsertMany(Category, [
      { id: 2, productCount: 50 },
      { id: 8, productCount: 50 },
    ]);
    stale.productCount += 10;
    em.create(Category, { id: 9, productCount: 50 });
    await em.flush();
    await fork().nativeUpdate(Category, 3, { productCount: 50 });
    await sql('update category set product_count = product_count + 1');
    expect((await sql('select product_count as n from category order by id')).map(({ n }) => n)).toEqual([
      3, 1, 0, 0, 0,
    ]);
    expect(await tallies.verify(fork())).toEqual([]);
  });

  test.each([
    ['PostgreSQL', () => undefined],
    ['memory', memoryStore],
  ])('as a cached table on the %s store, it is expired by the writes that change its columns', async (_, store) => {
    const { cache, fork, sent, Category, Product, Sale, Review, tallies } = await mixedWorld({
      cache: (model) => ({ entities: [model.Category, model.Review], store: store() }),
    });
    const count = async () => (await cache.finder(Category).find(1)).productCount;
    await cache.warm();
    await fork().insert(Product, { id: 9, category: 1 });
    expect(await count()).toBe(3);
    await fork().transactional(async (em) => {
      await em.execute('delete from product where id = 2');
      expect((await em.findOneOrFail(Category, 1)).productCount).toBe(2);
    });
    expect(await count()).toBe(2);
    await cache.warm();
    await fork().insert(Product, { id: 10, category: 1 });
    expect(await sent(() => cache.finder(Review).find(1))).toEqual([]);
    await count();
    await fork().insert(Sale, { id: 9, product: 1, total: '1' });
    await tallies.increment(fork(), await cache.finder(Category).find(1), 'visits');
    expect(await sent(count)).toEqual([]);
  });
});
