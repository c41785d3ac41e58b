import { raw } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates } from '../../../src/aggregates.ts';
import { memo, memoList } from '../../../src/derived.ts';
import { disable, memoryStore, testing } from '../../../src/index.ts';
import { isMissing } from '../../support/databases.ts';
import { failure } from '../../support/failure.ts';
import { LIKE_ROWS, likeEntities, likesWorld } from '../../support/likes.ts';
import { Money, marketWorld } from '../../support/market.ts';
import { plainly } from '../../support/measure-oracle.ts';
import { diceFrom } from '../../support/random.ts';
import { OWNERS, randomMeasures } from '../../support/random-measures.ts';
import { VERSION } from '../../support/version.ts';
import { createWorld } from '../../support/world.ts';

const TTL = 1000;
const isGrouped = (statement) => statement.includes('fc_group0');

async function market(measures, cache = true, options = {}) {
  const world = await marketWorld({ cache: { ttl: TTL }, ...options });
  const [stats, uncached] = [aggregates(world.Shop, measures, { cache }), aggregates(world.Shop, measures)];
  /** Checks the values, and gives the number of grouped statements that they took. */
  const cost = async (owners, names) => {
    const expected = plainly(await uncached.load(world.plain(), owners, names));
    const sent = await world.sent(async () =>
      expect(plainly(await stats.load(world.fork(), owners, names))).toEqual(expected),
    );
    return sent.filter(isGrouped).length;
  };
  return { ...world, stats, uncached, cost };
}

const MEASURES = {
  n: { count: 'products' },
  last: { max: 'products.listedAt' },
  sold: { sum: 'products.sales.quantity' },
};

describe('keeping values', () => {
  test('keeps each owner, and reads those that are missing together', async () => {
    const { stats, cost, fork, sent, Shop, cache } = await market(MEASURES);
    expect([await cost([1, 2]), await cost([2, '1']), await cost([1, 4, 5, 6]), await cost([6, 2], ['sold'])]).toEqual([
      2, 0, 2, 0,
    ]);
    expect([await cost([8], ['n']), await cost([8], ['n']), await cost([8])]).toEqual([1, 0, 2]);
    const em = fork();
    const shop = await em.findOneOrFail(Shop, 1);
    expect(
      await sent(() => Promise.all([stats.get(em, shop), stats.get(em, '2'), stats.populate(em, [shop])])),
    ).toEqual([]);
    expect(cache.stats('derived')).toEqual({ 'aggregates(Shop)': { hits: 9, misses: 7, bypasses: {}, size: 6 } });
  });

  test('computes only the named measures that an owner lacks, and keeps them as one value', async () => {
    const { stats, uncached, cost, fork, plain, sent, cache } = await market(MEASURES, { max: 2 });
    const computed = async (work) =>
      (await sent(work)).filter(isGrouped).flatMap((text) => text.match(/(count|max|sum)(?=\((fc|\*))/g));
    expect(await computed(() => stats.load(fork(), [1, 2], ['last']))).toEqual(['max']);
    expect(await computed(() => stats.get(fork(), 1, ['n', 'last']))).toEqual(['count']);
    const crowd = () => Promise.all([1, 2, 3].map(() => stats.load(fork(), [1, 2])));
    expect((await computed(crowd)).sort()).toEqual(['count', 'sum']);
    expect([await cost([1, 2]), await cost([2], ['sold', 'n']), await cost([4], [])]).toEqual([0, 0, 0]);
    expect(Object.entries(await stats.get(fork(), 2))).toEqual(Object.entries(await uncached.get(plain(), 2)));
    expect(cache.stats('derived')['aggregates(Shop)'].size).toBe(2);
  });

  test('a warm get gives only what is named, and a transaction reads only what is missing', async () => {
    const { User, fork, sent } = await likesWorld();
    const stats = aggregates(User, { n: { count: 'likes' }, stars: { sum: 'likes.stars' } }, { cache: true });
    await stats.load(fork(), [1, 2], ['n']);
    expect(await stats.get(fork(), 2)).toEqual({ n: 1, stars: 4 });
    expect(await sent(async () => expect(await stats.get(fork(), 2, ['stars'])).toEqual({ stars: 4 }))).toEqual([]);
    await expect(stats.get(fork(), 2, ['star'])).rejects.toEqual(failure('UNKNOWN_PROPERTY', "'stars'"));
    await fork().transactional(async (em) => {
      const statements = await sent(async () => expect(await stats.get(em, 1)).toEqual({ n: 2, stars: 8 }));
      expect(statements).toEqual([expect.not.stringContaining('count(')]);
    });
  });

  test('parts of a value last past ttl only if they are of one state of the tables', async () => {
    const { cost, sql, clock } = await market(MEASURES);
    await cost([1, 2], ['n']);
    await cost([1], ['sold']);
    await sql('update sale set quantity = quantity + 1');
    await cost([2], ['sold']);
    await sql('update sale set quantity = quantity - 1');
    clock.advance(TTL);
    expect(await cost([2], ['sold'])).toBe(1);
    await cost([2], ['n']);
    clock.advance(TTL);
    expect(await cost([2], ['n', 'sold'])).toBe(0);
  });

  test("a part that a flush of its owner's rows has overtaken is not kept", async () => {
    const { User, Like, fork, pauseAfter } = await likesWorld();
    const cache = { dependsOn: [{ entity: Like, by: 'user' }] };
    const stats = aggregates(User, { n: { count: 'likes' }, stars: { sum: 'likes.stars' } }, { cache });
    await stats.get(fork(), 1, ['n']);
    const [em, paused] = [fork(), pauseAfter(/fc_group0/)];
    const early = stats.get(fork(), 1);
    await paused.reached;
    await em.remove(await em.findOneOrFail(Like, 1)).flush();
    paused.resume();
    expect([await early, await stats.get(fork(), 1)]).toEqual([
      { n: 2, stars: 8 },
      { n: 1, stars: 5 },
    ]);
  });

  test('misses of one tick share their queries, and callers at once share a miss', async () => {
    const { stats, fork, sent } = await market(MEASURES);
    const em = fork();
    const together = () => Promise.all([1, 2, 4, 5].map((id) => stats.get(em, id)));
    expect((await sent(together)).filter(isGrouped)).toHaveLength(2);
    const crowd = () => Promise.all(Array.from({ length: 30 }, () => stats.load(fork(), [6, 8])));
    expect((await sent(crowd)).filter(isGrouped)).toHaveLength(2);
  });

  test('each reader gets values of its own', async () => {
    const { stats, cost, fork } = await market({
      ...MEASURES,
      fees: { sum: 'products.fee' },
      all: { sql: raw('array_agg(id)'), over: 'tags', default: [] },
    });
    for (const values of await stats.load(fork(), [1, 99])) {
      expect(values.fees).toBeInstanceOf(Money);
      values.last?.setFullYear(1999);
      values.all.push(0);
      values.n = -1;
    }
    expect(await cost([1, 99])).toBe(0);
  });

  test('is bounded by max, and keeps no failure', async () => {
    const { stats, cost, fork, failNext } = await market({ n: MEASURES.n }, { max: 2 });
    const error = failNext(/fc_group0/);
    await expect(stats.load(fork(), [1, 2])).rejects.toThrow(error.message);
    expect([await cost([1, 2, 4, 5]), await cost([4, 5]), await cost([1])]).toEqual([1, 0, 1]);
  });

  test('find() reads afresh, so that its values agree with its order', async () => {
    const { stats, cost, fork, sql } = await market(MEASURES);
    await cost([1]);
    await sql('update product set hidden = true');
    expect(await stats.find(fork(), 1)).toMatchObject([{ n: 0 }]);
  });

  test('needs a FinderCache', async () => {
    const { stats, plain, cache } = await market(MEASURES);
    await expect(stats.get(plain(), 1)).rejects.toEqual(failure('NOT_REGISTERED', 'Shop'));
    expect(cache.stats('derived')['aggregates(Shop)'].misses).toBe(0);
  });
});

describe('dependencies', () => {
  test('follow from the paths and the conditions, and from nothing else', async () => {
    const { cost, fork } = await market({
      tagged: { count: 'tags', where: { aisles: { width: { $gt: 3 } } } },
      age: { max: 'tags.id', where: { [raw((alias) => `${alias}.id < (select max(age) from person)`)]: [] } },
    });
    await cost([1, 2]);
    const costs = {};
    for (const table of ['tag', 'shop_tags', 'aisle', 'aisle_tags', 'person', 'sale', 'job', 'brand']) {
      await fork().execute(`delete from ${table} where false`);
      costs[table] = await cost([1, 2]);
    }
    expect(costs).toEqual({ tag: 1, shop_tags: 1, aisle: 1, aisle_tags: 1, person: 1, sale: 0, job: 0, brand: 0 });
  });

  test("a write to the owner's table expires nothing that does not read it", async () => {
    const { User, Like, fork, sent } = await likesWorld();
    const stats = aggregates(User, { n: { count: 'likes' } }, { cache: true });
    const { n } = await stats.get(fork(), 1);
    await fork().insert(User, { id: 9 });
    expect((await sent(() => stats.get(fork(), 1))).filter(isGrouped)).toEqual([]);
    expect(n).toBe(await fork().count(Like, { user: 1 }));
  });

  test("another process's write is seen within ttl", async () => {
    const { stats, cost, fork, sql, clock } = await market(MEASURES);
    const before = await stats.get(fork(), 1);
    clock.advance(TTL);
    expect(await cost([1])).toBe(0);
    await sql('update sale set quantity = quantity + 1');
    expect(await stats.get(fork(), 1)).toEqual(before);
    clock.advance(TTL);
    expect(await cost([1])).toBe(2);
  });

  test('a process that only writes announces the tables of an aggregate that was defined before it started', async () => {
    const [{ entities, User, Like }, twin] = [likeEntities(), likeEntities()];
    const stats = aggregates(User, { n: { count: 'likes' } }, { cache: true });
    const cache = { ttl: TTL, store: memoryStore() };
    const { orm, spawn, clock } = await createWorld({
      entities,
      oracleEntities: twin.entities,
      seed: LIKE_ROWS,
      cache,
    });
    const writer = await spawn();
    expect(await stats.get(orm.em.fork(), 1)).toEqual({ n: 2 });
    await writer.orm.em.fork().nativeDelete(Like, 1);
    clock.advance(TTL);
    expect(await stats.get(orm.em.fork(), 1)).toEqual({ n: 1 });
  });

  test.skipIf(VERSION < 6.6)('a filter that only a relation switches on is read each time', async () => {
    const like = { filters: { known: { name: 'known', cond: { movie: { title: 'Alien' } } } } };
    const { entities, User } = likeEntities({ like });
    entities[0].meta.properties.likes.filters = { known: true };
    const { orm, cache } = await createWorld({ entities, oracleEntities: likeEntities().entities, seed: LIKE_ROWS });
    const stats = aggregates(User, { n: { count: 'likes' } }, { cache: true });
    expect(await stats.get(orm.em.fork(), 1)).toEqual({ n: 1 });
    await orm.em.fork().execute("update movie set title = 'Alien'");
    expect(await stats.get(orm.em.fork(), 1)).toEqual({ n: 2 });
    expect(cache.stats('derived')['aggregates(User)'].bypasses).toEqual({ filter: 2 });
  });

  test('values that a commit has overtaken are not kept', async () => {
    const { stats, cost, fork, pauseAfter, Product } = await market({ n: MEASURES.n }, { store: memoryStore() });
    const paused = pauseAfter(/fc_group0/);
    const early = stats.load(fork(), [1, 2]);
    await paused.reached;
    await fork().nativeUpdate(Product, {}, { hidden: true });
    paused.resume();
    expect((await early)[0].n).toBeGreaterThan(0);
    expect(await cost([1, 2])).toBe(1);
  });

  test("with `by`, a flush expires only its rows' owners, unless another path reads those rows", async () => {
    const { User, Like, fork, sent } = await likesWorld();
    const cache = { dependsOn: [{ entity: Like, by: 'user' }] };
    const own = aggregates(User, { n: { count: 'likes' } }, { cache });
    const shared = aggregates(User, { n: { count: 'likes.user.likes' } }, { cache });
    const joining = aggregates(
      User,
      { n: { count: 'likes', where: { user: { likes: { id: { $gt: 0 } } } } } },
      { cache },
    );
    const costs = async (stats) => {
      const all = [];
      for (const id of [1, 2]) all.push((await sent(() => stats.get(fork(), id))).filter(isGrouped).length);
      return all;
    };
    for (const stats of [own, shared, joining]) await costs(stats);
    const em = fork();
    await em.remove(await em.findOneOrFail(Like, { user: 1 })).flush();
    expect([await costs(own), await costs(shared), await costs(joining)]).toEqual([
      [1, 0],
      [1, 1],
      [1, 1],
    ]);
    expect((await own.get(fork(), 1)).n).toBe(await fork().count(Like, { user: 1 }));
  });

  test('what the tables alone do not decide is read each time', async () => {
    const world = await marketWorld();
    const builder = world.fork().qb(world.Job).select('shop');
    const subquery = builder.getKnexQuery?.() ?? builder;
    const measures = [
      { count: 'products', where: { listedAt: { $lt: raw('now()') } } },
      { count: 'products', where: { listedAt: { $lt: 'today' } } },
      { sql: raw('max(id * random())'), over: 'products' },
      { count: 'products', where: { shop: { $in: subquery } } },
    ];
    const reasons = [];
    world.cache.on('bypass', ({ reason }) => reasons.push(reason));
    for (const measure of measures) {
      const stats = aggregates(world.Shop, { measure }, { cache: true });
      await stats.get(world.fork(), 1);
      expect((await world.sent(() => stats.get(world.fork(), 1))).filter(isGrouped)).toHaveLength(1);
    }
    expect(reasons).toEqual([...Array(6).fill('volatile'), 'condition', 'condition']);
  });

  for (const database of ['postgres', 'mariadb', 'sqlite']) {
    test.skipIf(database !== 'postgres' && isMissing(database))(
      `on ${database}, random measures follow a write to any table`,
      async () => {
        const world = await marketWorld({ database });
        const dice = diceFrom(3);
        const keys = {
          Shop: [1, 2, 4],
          Aisle: [
            [1, 'a1'],
            [2, 'a0'],
          ],
          Brand: ['b1', 'b2'],
          Tag: [1, 2],
          Person: [1n, 2n],
          Book: [1, 2, 3, 4, 5, 6],
        };
        const all = Array.from({ length: 12 }, () => dice.pick(OWNERS.filter((name) => keys[name]))).map((name) => {
          const { measures } = randomMeasures(dice, name);
          return [keys[name], aggregates(world[name], measures, { cache: true }), aggregates(world[name], measures)];
        });
        const writes = [
          'update product set hidden = not hidden, stock = stock + 1 where id % 3 = 0',
          'update sale set quantity = quantity + 1, total = total + 1',
          'update shop set closed = not closed where id in (2, 3)',
          'update brand set rank = 5 - rank',
          'update aisle set width = 8 - width',
          'update person set age = age + 1',
          "update tag set name = 'yew' where id < 3",
          'delete from shop_tags where tag_id = 1',
          'delete from aisle_tags where tag_id = 2',
          'delete from job where id % 2 = 0',
        ];
        for (const write of ['select 1', ...writes]) {
          await world.fork().execute(write, [], 'run');
          for (const [owners, cached, uncached] of all) {
            expect(plainly(await cached.load(world.fork(), owners)), write).toEqual(
              plainly(await uncached.load(world.plain(), owners)),
            );
          }
        }
        const counts = Object.values(world.cache.stats('derived'));
        expect(counts.filter(({ hits }) => hits > 0).length).toBeGreaterThan(8);
      },
    );
  }
});

describe('contexts', () => {
  test('each set of filter parameters has its own values', async () => {
    const { stats, uncached, fork, plain, sent } = await market({ n: { count: 'products.brand' } });
    const expected = await Promise.all([1, 4].map((rank) => uncached.get(plain(rank), 1)));
    const both = async () =>
      expect(await Promise.all([1, 4].map((rank) => stats.get(fork(rank), 1)))).toEqual(expected);
    await both();
    expect([await sent(both), expected[0].n < expected[1].n]).toEqual([[], true]);
  });

  test('a transaction gets what is ready, until it writes or has something to flush', async () => {
    const { User, Like, fork, sent, cache } = await likesWorld();
    const stats = aggregates(User, { n: { count: 'likes' } }, { cache: { name: 'likes' } });
    const { n } = await stats.get(fork(), 1);
    const rolledBack = fork().transactional(async (em) => {
      expect(await sent(() => stats.get(em, 1))).toEqual([]);
      expect(await sent(() => stats.load(em, [1, 2]))).toHaveLength(1);
      em.persist(em.create(Like, { id: 99, user: 1, movie: 1, stars: 1 }));
      expect(await stats.get(em, 1)).toEqual({ n: n + 1 });
      expect(await stats.get(em, 1)).toEqual({ n: n + 1 });
      throw new Error('undo');
    });
    await expect(rolledBack).rejects.toThrow('undo');
    expect(await stats.get(fork(), 1)).toEqual({ n });
    expect(cache.stats('derived').likes).toMatchObject({ bypasses: { transaction: 3 }, size: 1 });
  });

  test('disable() and testing() hold, even within one tick', async () => {
    const { User, fork, sql } = await likesWorld();
    const stats = aggregates(User, { n: { count: 'likes' } }, { cache: true });
    const [em, { n }] = [fork(), await stats.get(fork(), 1)];
    await sql('delete from likes');
    const get = () => stats.get(em, 1);
    const all = await Promise.all([get(), disable(get), disable(User, get), testing(get), get()]);
    expect(all.map((values) => values.n)).toEqual([n, 0, 0, 0, n]);
  });
});

test("stats('derived') counts memos and lists too, and stats() stays as it was", async () => {
  const { Like, Movie, cache } = await likesWorld();
  const before = cache.stats();
  const count = (em, id) => em.count(Like, { movie: id });
  const [first, second] = [memo({ dependsOn: [Like] }, count), memo({ dependsOn: [Like, Movie] }, count)];
  const bytes = memo({ dependsOn: [Like], name: 'bytes' }, () => Buffer.from('a'));
  const list = memoList(Like, (user) => ({ user }));
  for (const id of [1, 1, 2, 1]) await Promise.all([first(id), bytes(), list.count(id)]);
  await disable(() => second(1));
  expect(cache.stats('derived')).toEqual({
    'memo(Like)': { hits: 2, misses: 2, bypasses: {}, size: 2 },
    'memo(Like) 2': { hits: 0, misses: 0, bypasses: { disabled: 1 }, size: 0 },
    bytes: { hits: 3, misses: 1, bypasses: {}, size: 1 },
    'memoList(Like)': { hits: 2, misses: 2, bypasses: {}, size: 2 },
  });
  expect(cache.stats()).toEqual(before);
  await cache.invalidate(Like);
  expect(cache.stats('derived').bytes.size).toBe(0);
});
