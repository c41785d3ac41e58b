import { AsyncLocalStorage } from 'node:async_hooks';
import { RequestContext, raw, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import * as listing from '../../src/finder/query-listing.ts';
import { QueryRun } from '../../src/finder/query-run.ts';
import { cachedOnly, disable, explain } from '../../src/index.ts';
import { failure } from '../support/failure.ts';
import { codes, gazetteer, TIMES } from '../support/gazetteer.ts';
import { spy } from '../support/spy.ts';
import { VERSION } from '../support/version.ts';

const BY_ID = { orderBy: { id: 'asc' } };

/** Repeats a query, and expects the JSON of uncached `em.find`. `as` is that read, where it has other arguments. */
async function expectAsFind({ finder, oracle, twin }, args, as = args) {
  const expected = JSON.stringify(await oracle.em.fork().find(twin.Country, as[0] ?? {}, structuredClone(as[1])));
  for (let i = 0; i < TIMES; i++) expect(JSON.stringify(await finder.query(...args))).toBe(expected);
  return codes(JSON.parse(expected));
}

describe('query', () => {
  test.each([
    ['no arguments', []],
    ['a key', [2]],
    ['keys', [[3, 1], BY_ID]],
    ['operators', [{ $or: [{ name: { $ilike: '%AN%' } }, { rank: { $lt: 2 } }] }, { orderBy: { name: 'desc' } }]],
    ['a page', [{}, { orderBy: [{ rank: 'desc' }, { code: 'asc' }], limit: 2, offset: 1 }]],
    ['a relation', [{ continent: { name: 'Europe' } }, BY_ID]],
    ['a populated relation', [{ rank: 2 }, { populate: ['continent'] }]],
    ['a populated collection', [{ code: 'no' }, { populate: ['continent.countries'] }]],
    ['what only the database can compare', [{ name: { $re: '^[JN]' } }, BY_ID]],
    ['no match', [{ rank: 9 }]],
  ])('gives the JSON of em.find, and then sends nothing: %s', async (_, args) => {
    const world = await gazetteer();
    await expectAsFind(world, args);
    expect(await world.sent(() => expectAsFind(world, args))).toEqual([]);
    expect(Object.isFrozen(await world.finder.query(...args))).toBe(true);
  });

  test('gives the rows that lookups give, and makes no entity', async () => {
    let made = 0;
    const { finder, orm, Country } = await gazetteer({ hooks: { onInit: [() => made++] } });
    const rows = await finder.all();
    const before = made;
    await RequestContext.create(orm.em, async () => {
      for (const rank of [0, 1, 2, 3]) {
        const found = await Country.finderCache().query({ rank: { $lte: rank } });
        expect(found.every((row) => rows.includes(row))).toBe(true);
      }
      expect(orm.em.getUnitOfWork().getIdentityMap().values()).toEqual([]);
    });
    expect(made).toBe(before);
  });

  test("one caller's populate never shows in another's rows", async () => {
    const world = await gazetteer();
    const { finder } = world;
    const plain = await finder.find(1);
    const text = JSON.stringify(plain);
    const [populated] = await finder.query(1, { populate: ['continent.countries'] });
    expect(codes(populated.continent.countries.getItems())).toBe('no,se,dk');
    expect([JSON.stringify(plain), wrap(plain.continent).isInitialized()]).toEqual([text, false]);
    expect((await finder.query(1))[0]).toBe(plain);
    await expectAsFind(world, [1, { populate: ['continent'] }]);
    expect(() => Object.assign(populated.continent, { name: 'Mine' })).toThrow(TypeError);
    expect(() => populated.continent.countries.removeAll()).toThrow(failure('READ_ONLY', 'countries'));
    // Before 6.6, memory does not answer this read, and so it is not kept.
    if (VERSION >= 6.6) expect((await finder.query(1, { populate: ['continent.countries'] }))[0]).toBe(populated);
  });

  test('a populated row can be assigned to a relation', async () => {
    const { finder, fork, Visit, sql } = await gazetteer();
    const [country] = await finder.query(3, { populate: ['continent.countries'] });
    const em = fork();
    em.create(Visit, { id: 2, country });
    await em.flush();
    expect(await sql('select country_id from visit where id = 2')).toEqual([{ country_id: 3 }]);
  });

  test("has the table's scope, and a named finder's", async () => {
    const finders = { first: { by: 'code', where: { rank: 1 } } };
    const table = { where: { code: { $ne: 'dk' } }, orderBy: { name: 'asc' }, populate: ['continent'], finders };
    const world = await gazetteer({ table });
    const scoped = (where, orderBy) => [{ $and: [table.where, where] }, { orderBy, populate: table.populate }];
    expect(await expectAsFind(world, [], scoped({}, table.orderBy))).toBe('jp,no,se');
    expect(await expectAsFind(world, [[1, 2, 5], BY_ID], scoped({ id: [1, 2, 5] }, BY_ID.orderBy))).toBe('no,se');
    const first = world.cache.finder(world.Country, 'first');
    expect([codes(await first.query()), await first.count(), await world.finder.count()]).toEqual(['se', 1, 3]);
  });

  test('works on a table that serves no EntityManager reads, or is in rows mode', async () => {
    for (const table of [{ entityManager: false }, { mode: 'rows' }]) {
      const world = await gazetteer({ table });
      expect(await expectAsFind(world, [{ rank: 1 }, BY_ID])).toBe('se,dk');
      await expectAsFind(world, [{ code: 'jp' }]);
      expect(await world.sent(() => expectAsFind(world, [{ code: 'jp' }]))).toEqual([]);
    }
  });

  test('reads a relation that is not cached, and raw SQL, from the database each time', async () => {
    const world = await gazetteer();
    const visited = [{ code: 'no' }, { populate: ['visits'] }];
    await expectAsFind(world, visited);
    await world.sql('insert into visit values (2, 1)');
    await expectAsFind(world, visited);
    const byRaw = async () => expect(codes(await world.finder.query({ [raw('upper(code)')]: 'JP' }))).toBe('jp');
    for (let i = 0; i < TIMES; i++) expect(await world.sent(() => cachedOnly(byRaw))).toHaveLength(1);
  });

  test('reads its arguments when it is called', async () => {
    const { finder } = await gazetteer();
    const where = { rank: 1 };
    for (const [rank, expected] of [
      [1, 'se,dk'],
      [2, 'no,jp'],
      [1, 'se,dk'],
    ]) {
      where.rank = rank;
      const reading = finder.query(where, BY_ID);
      where.rank = 9;
      expect(codes(await reading)).toBe(expected);
    }
  });

  test.each([
    [{ limt: 1 }, "Did you mean 'limit'"],
    [{ fields: ['name'] }, "no option 'fields'"],
    [{ limit: '5' }, 'a whole number'],
    [{ offset: -1 }, 'a whole number'],
    [{ populate: 'continent' }, 'an array of property paths'],
    [null, 'an object of options'],
  ])('refuses the options %j', async (options, text) => {
    const { finder } = await gazetteer();
    for (const rank of [1, 2, 3]) await finder.query({ rank });
    await expect(finder.query({ rank: 1 }, options)).rejects.toEqual(failure('INVALID_OPTION', text));
  });

  test("rejects with MikroORM's error for a wrong name", async () => {
    const { finder } = await gazetteer();
    await expect(finder.query({ nmae: 'x' })).rejects.toThrow('nmae');
    await expect(finder.query({}, { populate: ['contnent'] })).rejects.toThrow('contnent');
  });
});

describe("the caller's context", () => {
  test('a write, another process, a transaction and disable', async () => {
    const { finder, fork, Country, Continent, sql, clock, sent } = await gazetteer();
    const asia = async (on = finder) => {
      const where = { continent: { name: 'Asia' } };
      for (let i = 0; i < TIMES; i++) await on.query(where, BY_ID);
      return [codes(await on.query(where, BY_ID)), await on.count(where)].join(' ');
    };
    expect(await asia()).toBe('jp 1');
    await fork().nativeUpdate(Country, 2, { continent: 2 });
    expect(await asia()).toBe('se,jp 2');
    const em = fork();
    await em.begin();
    await em.nativeUpdate(Continent, 1, { name: 'Asia' });
    expect([await asia(finder.using(em)), await asia()]).toEqual(['no,se,jp,dk 4', 'se,jp 2']);
    await em.rollback();
    await sql('update country set deleted_at = now() where id = 3');
    expect([await disable(asia), await asia()]).toEqual(['se 1', 'se,jp 2']);
    expect(await sent(() => disable(() => finder.query()))).toHaveLength(1);
    clock.advance(60_000);
    expect(await asia()).toBe('se 1');
  });

  test("filters' parameters, also those of a populated relation", async () => {
    const ranked = { cond: ({ rank }) => ({ rank }), default: true };
    const { cache, fork, Continent, finder } = await gazetteer({ filters: { country: { ranked } } });
    for (let i = 0; i < TIMES; i++) {
      for (const [rank, expected] of [
        [1, 'se,dk'],
        [2, 'no'],
      ]) {
        const em = fork();
        em.setFilterParams('ranked', { rank });
        const reading = cache
          .finder(Continent)
          .using(em)
          .query(1, { populate: ['countries'] });
        const own = finder.using(em).query({ name: { $nin: ['Japan', `${i}`] } });
        // Too late for both.
        em.setFilterParams('ranked', { rank: 3 - rank });
        expect([codes((await reading)[0].countries.getItems()), codes(await own)]).toEqual([expected, expected]);
      }
    }
  });

  test('a schema', async () => {
    const { finder, orm, sql } = await gazetteer();
    await sql(`create schema acme; create table acme.continent as table continent;
      create table acme.country as select * from country where id = 3`);
    for (let i = 0; i < TIMES; i++) {
      const [ours, theirs] = [undefined, 'acme'].map((schema) => finder.using(orm.em.fork({ schema })));
      expect([codes(await ours.query({ rank: 2 })), codes(await theirs.query({ rank: 2 }))]).toEqual(['no,jp', 'jp']);
    }
  });

  test.each(['onInit', 'onLoad'])("an %s hook leaves nothing of one request in another's rows", async (event) => {
    const request = new AsyncLocalStorage();
    const hooks = { [event]: [({ entity }) => Object.assign(entity, { madeFor: request.getStore() })] };
    const { finder } = await gazetteer({ hooks });
    for (const name of ['first', 'second']) {
      const [{ madeFor }] = await request.run(name, () => finder.query(1, { populate: ['continent'] }));
      expect(madeFor).toBe(event === 'onInit' ? undefined : name);
    }
  });

  test("neither MikroORM's result cache nor a pending change", async () => {
    const { finder, fork, Country } = await gazetteer({
      orm: { resultCache: { global: 600_000 }, flushMode: 'always' },
    });
    const names = async (on) => (await on.query(1, { populate: ['continent'] }))[0].name;
    await names(finder);
    const em = fork();
    (await em.findOne(Country, 1)).name = 'Norge';
    expect(await names(finder.using(em))).toBe('Norway');
    await em.flush();
    expect(await names(finder)).toBe('Norge');
  });
});

describe('new values for one shape', () => {
  const since = (time, options) => [{ since: { $lte: new Date(time) } }, { orderBy: { rank: 'asc' }, ...options }];
  async function listed(options) {
    const world = await gazetteer(options);
    for (const year of [2030, 2031]) await world.finder.query(...since(`${year}-01-01`));
    return world;
  }

  test('are answered from a list of the rows, with ties, pages and microseconds as in SQL', async () => {
    const world = await listed();
    const runs = spy(QueryRun.prototype, 'read');
    const answers = [];
    for (const args of [
      since('2020-01-01T00:00:00.000Z'),
      since('2020-01-01T00:00:00.001Z'),
      since('2040-01-01'),
      since('2040-01-01', { limit: 2, offset: 1 }),
      [{ $not: { name: { $like: '%a%' } } }, since(0)[1]],
    ])
      answers.push(await expectAsFind(world, args));
    expect(answers).toEqual(['', 'no', 'se,dk,no,jp', 'dk,no', 'se']);
    expect([runs.mock.calls.length, world.cache.stats().Country.hits]).toEqual([0, 2 + 5 * TIMES]);
  });

  test('are left to the usual path where a list would not do', async () => {
    const world = await listed();
    const order = since(0)[1];
    for (const where of [{ name: { $re: 'a' } }, { name: undefined }, { rank: [2] }, { continent: 2 }, { rank: '2' }])
      await expectAsFind(world, [where, order]);
    await expect(world.finder.query({ rank: 'x' }, order)).rejects.toThrow('integer');
    await world.sql(`insert into country (id, code, name, rank, since) values (6, 'fi', 'Finland', 1, now())`);
    expect(await expectAsFind(world, [{ code: 'fi' }, order])).toBe('fi');
    expect(await expectAsFind(world, since('2040-01-01'))).toBe('se,dk,fi,no,jp');
  });

  test('are verified as they are given', async () => {
    const world = await listed({ cache: { verify: 1 } });
    await world.finder.query(...since('2032-01-01'));
    await world.compared();
    expect(world.mismatches).toEqual([]);
    const { narrow } = listing;
    spy(listing, 'narrow').mockImplementation((table, list) =>
      narrow(table, list, { method: 'find', where: { rank: 1 } }),
    );
    await world.finder.query(...since('2033-01-01'));
    await world.compared();
    expect(world.mismatches).toMatchObject([{ kind: 'value' }]);
  });
});

describe('monitoring', () => {
  const reads = {
    query: (finder) => finder.query({ rank: 1 }, BY_ID).then(codes),
    populated: (finder) => finder.query({ rank: 1 }, { ...BY_ID, populate: ['continent'] }).then(codes),
    count: (finder) => finder.count({ rank: 1 }),
  };

  describe.each(Object.keys(reads))('%s', (name) => {
    test.each(['shadow', 'verify'])('%s reports a stale answer', async (mode) => {
      const world = await gazetteer({ cache: mode === 'shadow' ? { shadow: true } : { verify: 1 } });
      const before = await reads[name](world.finder);
      for (let i = 0; i < TIMES; i++) await reads[name](world.finder);
      await world.compared();
      expect([world.mismatches, world.cache.stats().Country.verified > 0]).toEqual([[], true]);
      await world.sql('update country set rank = 2 where id = 5');
      expect((await reads[name](world.finder)) === before).toBe(mode === 'verify');
      await world.compared();
      expect(world.mismatches).toMatchObject([{ entity: 'Country', kind: 'stale' }]);
    });
  });

  test('explain shows where it was answered, and from which line', async () => {
    const { finder } = await gazetteer();
    await reads.query(finder);
    const { reads: shown } = await explain(async () => {
      await finder.query({ rank: 1 }, BY_ID);
      await disable(() => finder.count());
    });
    const site = expect.stringContaining('query.test.ts');
    expect(shown).toMatchObject([
      { entity: 'Country', source: 'memory', site },
      { entity: 'Country', source: 'sql', reason: 'disabled', site },
    ]);
  });
});
