import { AsyncLocalStorage } from 'node:async_hooks';
import { LockMode, RawQueryFragment, RequestContext, raw, ref, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates } from '../../src/aggregates.ts';
import { isMissing } from '../support/databases.ts';
import { failure } from '../support/failure.ts';
import { likesWorld } from '../support/likes.ts';
import { marketWorld, saleId } from '../support/market.ts';
import { addFilter } from '../support/version.ts';

const MEASURES = { productCount: { count: 'products' }, revenue: { sum: 'products.sales.total' } };

async function shops(options) {
  const world = await marketWorld(options);
  const counted = (shop, where) => world.plain().count(world.Product, { shop, ...where });
  return { ...world, stats: aggregates(world.Shop, MEASURES), counted };
}

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  describe.skipIf(database !== 'postgres' && isMissing(database))(`on ${database}`, () => {
    test('an owner is an entity, a Ref or a key as people type it, and each gets its own object', async () => {
      const { stats, plain, Shop, sentPlainly } = await shops({ database });
      const em = plain();
      const shop = await em.findOneOrFail(Shop, 2);
      const owners = [shop, ref(shop), plain().getReference(Shop, 2), 2, '2', ' 02 ', 2n];
      let found;
      const sent = await sentPlainly(async () => {
        found = await stats.load(em, new Set([...owners, 99, 'two', 2.5, '9'.repeat(19), '9'.repeat(30)]));
      });
      expect(found[0].productCount).toBe((await shop.products.load()).length);
      expect(found).toEqual([...owners.map(() => found[0]), ...Array(5).fill({ productCount: 0, revenue: '0.000' })]);
      expect([new Set(found).size, sent.length]).toEqual([found.length, 2]);
    });

    test('keys are equal as the database has them', async () => {
      const { plain, Brand, Aisle, Sale, Product } = await shops({ database });
      const em = plain(4);
      const codes = ['b1', 'B1', 'b1 ', 'b2', "b'?", '\0', 1];
      const counts = [];
      for (const code of codes)
        counts.push({ n: code === '\0' ? 0 : await em.count(Product, { brand: String(code) }) });
      expect(await aggregates(Brand, { n: { count: 'products' } }).load(em, codes)).toEqual(counts);
      expect(counts[1].n > 0).toBe(database === 'mariadb');

      const [aisle] = await em.find(Aisle, { shop: 1, code: 'a1' });
      const spellings = [aisle, [1, 'a1'], ['1', 'a1'], { shop: aisle.shop, code: 'a1' }, ['x', 'a1']];
      const n = (await aisle.products.load()).length;
      expect(await aggregates(Aisle, { n: { count: 'products' } }).load(em, spellings)).toEqual(
        [n, n, n, n, 0].map((n) => ({ n })),
      );

      const [sale] = await em.find(Sale, {}, { orderBy: { id: 'asc' } });
      const siblings = { n: await em.count(Sale, { product: sale.product }) };
      const ids = [sale.id, sale.id.toUpperCase(), 'nonsense', saleId(999)];
      const expected = [siblings, database === 'sqlite' ? { n: 0 } : siblings, { n: 0 }, { n: 0 }];
      expect(await aggregates(Sale, { n: { count: 'product.sales' } }).load(em, ids)).toEqual(expected);
    });

    test('owners are split below the limit on parameters', async () => {
      const { stats, plain, Aisle, sentPlainly } = await shops({ database });
      const descending = (length) => Array.from({ length }, (_, i) => length - i);
      const few = await stats.load(plain(), descending(8), ['productCount']);
      const sent = await sentPlainly(async () => {
        expect((await stats.load(plain(), descending(70_000), ['productCount'])).slice(-8)).toEqual(few);
      });
      expect(sent).toHaveLength(3);
      const aisles = aggregates(Aisle, { n: { count: 'products' } });
      const keys = descending(17_000).map((shop) => [shop, 'a1']);
      const more = await sentPlainly(async () => {
        expect((await aisles.load(plain(), keys)).slice(-4)).toEqual(await aisles.load(plain(), keys.slice(-4)));
      });
      expect(more).toHaveLength(database === 'mariadb' ? 10 : 3);
      expect(Math.max(...[...sent, ...more].map((text) => text.match(/\?|\$\d/g)?.length ?? 0))).toBeLessThan(32_766);
    });

    test('a condition with raw SQL, quotes or a question mark serves again and again', async () => {
      const { plain, Shop, counted } = await shops({ database });
      // Version 6 holds each raw key until a query has used it.
      const held = () => RawQueryFragment.checkCacheSize?.();
      const before = held();
      const stats = aggregates(Shop, {
        odd: { count: 'products', where: { [raw((alias) => `upper(${alias}.name)`)]: { $in: ['WHAT?', "O'AK"] } } },
        label: { max: 'products.name', where: { name: { $ne: 'yew' } }, default: "what?'" },
      });
      const odd = await counted(1, { name: ['what?', "o'ak"] });
      for (let turn = 0; turn < 3; turn++) {
        expect((await stats.get(plain(), 1)).odd).toBe(odd);
        const where = { odd: { $gte: '0' }, [raw((alias) => `${alias}.id + ?`, [1])]: { $gt: 8 }, label: "what?'" };
        const orderBy = [{ label: 'desc' }, { [raw((alias) => `lower(${alias}.name)`)]: 'asc' }];
        const [found, count] = await stats.findAndCount(plain(), where, { orderBy });
        expect([found.map(({ id }) => id), count]).toEqual([[8], 1]);
      }
      expect(held()).toBe(before);
    });

    test('find() takes measures in any group of a condition, and beside properties in an order', async () => {
      const { stats, plain } = await shops({ database });
      const all = await stats.find(plain(), {}, { orderBy: { id: 'asc' } });
      const ids = async (where, options) => (await stats.find(plain(), where, options)).map(({ id }) => id);
      const those = (keep) => all.filter(keep).map(({ id }) => id);
      const [{ productCount: n, revenue }] = all;
      expect(await ids({ $or: [{ productCount: [n, 0] }, { id: 2 }] })).toEqual(
        those((one) => [n, 0].includes(one.productCount) || one.id === 2),
      );
      expect(await ids([{ revenue }, { id: 8 }])).toEqual([1, 8]);
      expect(await ids({ $and: [{ id: { $gt: 1 } }, { $not: { productCount: { $gt: 0, $nin: [] } } }] })).toEqual(
        those((one) => one.productCount === 0),
      );
      expect(await ids({ revenue: { $not: { $lte: Number(revenue) }, $exists: true } })).toEqual(
        those((one) => +one.revenue > +revenue),
      );
      const sorted = all.toSorted(
        (a, b) => b.name.localeCompare(a.name) || a.productCount - b.productCount || a.id - b.id,
      );
      expect(await ids({}, { orderBy: { name: 'DESC', productCount: 1 }, limit: '3', offset: 1 })).toEqual(
        sorted.slice(1, 4).map(({ id }) => id),
      );
      expect(await ids({ productCount: { $gte: 0 } }, { limit: 0 })).toEqual([]);
      expect(await ids([2, 1], { orderBy: { id: 'desc' } })).toEqual([2, 1]);
    });
  });
}

describe('load() and get()', () => {
  test('read only the measures that are named, and nothing for no owners', async () => {
    const { stats, plain, counted, sentPlainly } = await shops();
    const productCount = await counted(1);
    const sent = await sentPlainly(async () => {
      expect(await stats.load(plain(), [1], ['productCount', 'productCount'])).toEqual([{ productCount }]);
      expect(await stats.load(plain(), [1], [])).toEqual([{}]);
      expect(await stats.load(plain(), [])).toEqual([]);
    });
    expect(sent).toHaveLength(1);
  });

  test('gets of one tick compute each measure for the owners that it is asked of, and no others', async () => {
    const { User, fork, sent } = await likesWorld();
    const stats = aggregates(User, {
      n: { count: 'likes' },
      stars: { sum: 'likes.stars' },
      top: { max: 'likes.stars' },
    });
    const em = fork();
    /** The values, and for each statement its functions and its number of owners. */
    const read = async (...calls) => {
      const values = [];
      const all = await sent(async () =>
        values.push(...(await Promise.all(calls.map((call) => stats.get(em, ...call))))),
      );
      return [
        values,
        all.map((text) => `${text.match(/(count|sum|max)(?=\()/g)} ${/ in \((.*)\)/.exec(text)[1].split(',').length}`),
      ];
    };
    expect(await read([1, ['n']], [1, ['top', 'top']], [2, []])).toEqual([[{ n: 2 }, { top: 5 }, {}], ['count,max 1']]);
    expect(await read([1, ['n']], [2, ['stars', 'n']])).toEqual([
      [{ n: 2 }, { n: 1, stars: 4 }],
      ['count 2', 'sum 1'],
    ]);
    expect(await Promise.all([1, 2].map(stats.get.bind(stats, em)))).toEqual(await stats.load(em, [1, 2]));
    const settled = await Promise.allSettled([stats.get(em, 1, ['m']), stats.get(em, 1, ['n'])]);
    expect(settled).toMatchObject([
      { reason: { code: 'UNKNOWN_PROPERTY', entity: 'User', value: 'm' } },
      { value: { n: 2 } },
    ]);
  });

  test("the calls of one tick share their queries, at any depth of promises and through the request's context", async () => {
    const { stats, plain, oracle, sentPlainly } = await shops();
    const expected = await stats.load(plain(), [1, 2, 1, 4]);
    const later = async (id) => stats.get(oracle.em, await await id);
    const request = () => Promise.all([stats.get(oracle.em, 1), stats.get(oracle.em, 2), later(1), later(4)]);
    const sent = await sentPlainly(async () => expect(await RequestContext.create(plain(), request)).toEqual(expected));
    expect(sent).toHaveLength(2);
    await expect(stats.get(oracle.em, 1)).rejects.toThrow('global EntityManager');
  });

  test('callers whose filters differ share nothing, even in one EntityManager', async () => {
    const { stats, plain, Product, counted, sentPlainly } = await shops();
    const [em, request] = [plain(), new AsyncLocalStorage()];
    addFilter(em, 'fresh', () => ({ fresh: request.getStore() }), Product);
    const expected = await Promise.all([true, false, true].map((fresh) => counted(1, { fresh })));
    const sent = await sentPlainly(async () => {
      const found = await Promise.all([true, false, true].map((fresh) => request.run(fresh, () => stats.get(em, 1))));
      expect(found.map(({ productCount }) => productCount)).toEqual(expected);
    });
    expect([sent.length, expected[0] === expected[1]]).toEqual([4, false]);
  });

  test('a failure reaches all of its tick, and the next starts afresh', async () => {
    const { stats, fork, failNext, counted } = await shops();
    const [em, error] = [fork(), failNext(/count/)];
    expect(await Promise.allSettled([stats.get(em, 1), stats.get(em, 2)])).toEqual(
      Array(2).fill({ status: 'rejected', reason: expect.objectContaining({ message: error.message }) }),
    );
    expect((await stats.get(em, 1)).productCount).toBe(await counted(1));
  });
});

describe('populate()', () => {
  test('sets each value, which a declared property serialises, and leaves nothing to flush', async () => {
    const { stats, plain, Shop, counted, sentPlainly } = await shops();
    const em = plain();
    const found = await em.find(Shop, [1, 2], { orderBy: { id: 'asc' } });
    const given = [found[0], ref(found[1]), em.getReference(Shop, 4)];
    expect(await stats.populate(em, given)).toBe(given);
    expect(found.map((shop) => wrap(shop).toJSON().productCount)).toEqual([await counted(1), await counted(2)]);
    expect(given[2].revenue).toBe((await stats.get(em, 4)).revenue);
    expect(await sentPlainly(() => em.flush())).toEqual([]);
    const one = await em.findOneOrFail(Shop, 5);
    expect(await stats.populate(em, one, ['productCount'])).toBe(one);
    expect([one.productCount, one.revenue]).toEqual([await counted(5), undefined]);
  });

  test('refuses a shared row, which load() takes', async () => {
    const { fork, cache, Tag } = await shops({ cache: { entities: ['Tag'] } });
    const stats = aggregates(Tag, { n: { count: 'shops' } });
    const row = await cache.finder(Tag).using(fork()).find(1);
    expect(await stats.load(fork(), [row])).toEqual([await stats.get(fork(), 1)]);
    await expect(stats.populate(fork(), [row])).rejects.toEqual(failure('READ_ONLY', 'Use load()'));
  });
});

describe('find()', () => {
  test("passes MikroORM's options on, and gives managed entities", async () => {
    const { stats, plain, Shop } = await shops();
    const em = plain();
    const own = await em.findOneOrFail(Shop, 1);
    const where = { productCount: { $gt: 0 }, products: { fresh: true } };
    const orderBy = [{ productCount: 'desc' }, { products: { id: 'desc' } }];
    const found = await stats.find(em, where, {
      orderBy,
      populate: ['products'],
      populateWhere: 'infer',
      strategy: 'joined',
    });
    expect(found).toContain(own);
    expect(found.map(({ productCount }) => productCount)).toEqual(
      found.map(({ productCount }) => productCount).sort((a, b) => b - a),
    );
    for (const { products } of found) {
      expect(products.map(({ fresh }) => fresh)).not.toContain(false);
      expect(products.getIdentifiers()).toEqual(products.getIdentifiers().sort((a, b) => b - a));
    }
    const [partial] = await stats.find(plain(), { productCount: { $gt: 0 } }, { fields: ['name'], limit: 1 });
    expect([partial.closed, partial.productCount]).toEqual([undefined, own.productCount]);
    const locked = () =>
      plain().transactional((tx) =>
        stats.find(tx, { productCount: 0 }, { lockMode: LockMode.PESSIMISTIC_WRITE, filters: false }),
      );
    expect((await locked()).map(({ id }) => id)).toContain(8);
  });

  test('shows the values that it sorted by, and leaves out a row that has gone meanwhile', async () => {
    const { stats, fork, sql, pauseAfter } = await shops();
    const find = async () =>
      (await stats.find(fork(), {}, { orderBy: { productCount: 'desc' } })).map(({ id, productCount }) => [
        id,
        productCount,
      ]);
    const before = await find();
    const paused = pauseAfter(/order by/);
    const finding = find();
    await paused.reached;
    await sql('update product set hidden = true; update shop set closed = true where id = 8');
    paused.resume();
    expect(await finding).toEqual(before.filter(([id]) => id !== 8));
  });

  test('adds up the rows of the owners that the rest of the condition leaves, or else all', async () => {
    const { User, fork, sql, sent } = await likesWorld();
    await sql(
      'insert into users select generate_series(4, 6000); insert into likes values (4, 1100, 1, 1), (5, 1100, 2, 1)',
    );
    const stats = aggregates(User, { n: { count: 'likes' } });
    const top = async (where) => {
      let found;
      const statements = await sent(async () => {
        found = await stats.find(fork(), where, { orderBy: { n: 'desc' }, limit: 2 });
      });
      const chooser = statements.find((one) => one.includes('fc_group0'));
      return [found.map(({ id }) => id), statements.length, /fc_0 in \((select|)/.exec(chooser)?.[1]];
    };
    expect(await top({})).toEqual([[1, 1100], 2, undefined]);
    expect(await top([3, '2', 1100])).toEqual([[1100, 2], 2, '']);
    expect(await top({ id: { $gt: 1, $lt: 900 } })).toEqual([[2, 3], 3, '']);
    expect(await top({ id: { $gt: 1, $lt: 1200 } })).toEqual([[1100, 2], 4, 'select']);
    expect(await top({ id: { $gt: 1 } })).toEqual([[1100, 2], 4, undefined]);
    expect(await top({ id: { $lt: 0 } })).toEqual([[], 2, '']);
  });

  test('an owner that comes while it runs is never shown with no rows', async () => {
    const { User, fork, sql, pauseAfter } = await likesWorld();
    const paused = pauseAfter(/fc_count/);
    const finding = aggregates(User, { n: { count: 'likes' } }).find(fork(), { id: { $gt: 1 }, n: 0 });
    await paused.reached;
    await sql('insert into users values (4); insert into likes values (4, 4, 1, 1)');
    paused.resume();
    expect((await finding).map(({ id }) => id)).toEqual([3]);
  });

  test('owners that are named by key need one connection, and get their own values however they are spelt', async () => {
    const { User, fork, sent } = await likesWorld({ orm: { pool: { min: 0, max: 1 }, ignoreUndefinedInQuery: true } });
    const stats = aggregates(User, { n: { count: 'likes' } });
    const find = async (em, ...args) => (await stats.find(em, ...args)).map(({ id, n }) => [id, n]).join(' ');
    expect(await find(fork(), { id: ['02', 1, 9], n: undefined }, { orderBy: { id: 'asc' } })).toBe('1,2 2,1');
    expect(await find(fork(), { id: { $in: [1, 2, 3], $ne: 2 } }, { orderBy: { n: 'asc' } })).toBe('3,0 1,2');
    expect(await fork().transactional((em) => find(em, [1, 2], { orderBy: { n: 'asc' } }))).toBe('2,1 1,2');
    expect(await sent(() => find(fork(), [1, 2]))).toHaveLength(2);
  });

  test('takes a cached table from memory', async () => {
    const { fork, cache, Tag, sent } = await shops({ cache: { entities: ['Tag'] } });
    const stats = aggregates(Tag, { n: { count: 'shops' } });
    await cache.warm();
    expect(await sent(() => stats.find(fork(), {}, { orderBy: { n: 'desc' }, limit: 2 }))).toHaveLength(1);
  });
});
