import { RawQueryFragment, raw } from '@mikro-orm/core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { cachedOnly } from '../../../src/index.ts';
import { TTL } from '../../support/blog.ts';
import { catalog, ids, idsOf } from '../../support/catalog-world.ts';
import { isMissing, OTHER_DATABASES } from '../../support/databases.ts';
import { MAJOR, VERSION } from '../../support/version.ts';

const at = (time) => new Date(`2026-03-29T${time}Z`);
const unfiltered = { filters: false };

const EVERYWHERE = [
  ['Country', { rank: { $ne: 1 } }],
  ['Country', { rank: { $nin: [0, 2] } }],
  ['Country', { rank: { $nin: [0, null] } }],
  ['Country', { $not: { rank: { $in: [0, null] } } }],
  ['Country', { $not: { $or: [{ rank: 1 }, { active: false }] } }],
  ['Country', { $or: [{ rank: null }, { $not: { rank: { $gte: 1 } } }] }],
  ['Country', { rank: { $exists: false } }],
  ['Country', { id: { $gt: 2.5, $lte: 6 } }],
  ['Country', { code: { $like: 'c_' }, since: { $lt: new Date(Date.UTC(2020, 2, 1)) } }],
  ['Gauge', { price: { $gte: '9.99' } }],
  ['Gauge', { ratio: { $lt: 0.1 } }],
  ['Gauge', { seen: { $gt: at('10:00:00') } }],
  ['Gauge', { seen: at('10:00:00') }],
  ['Gauge', { day: { $lte: '2026-03-29' } }],
  ['Town', { country: { code: 'c7' } }],
  ['Gauge', { town: { country: { $or: [{ active: false }, { rank: null }] } } }],
  ['Gauge', { $not: { town: { tenant: 1 } } }],
  ['Country', { towns: { $some: { tenant: 0, id: { $gt: 8 } } } }],
  ['Country', { towns: { $none: {} } }],
  ['Country', { towns: { $some: { id: [1, 2] } } }],
  ['Tag', { country: { active: true } }],
  ['Tag', { country: { $in: [1, 2] } }],
];

const ON_POSTGRES = [
  ['Gauge', { big: { $gt: '9007199254740992' } }],
  ['Gauge', { amount: { $gt: 0.1 } }],
  ['Gauge', { amount: 'NaN' }],
  ['Gauge', { ratio: { $gt: 'Infinity' } }],
  ['Gauge', { narrow: { $lte: 0.1 } }],
  ['Gauge', { seen: { $lt: '2026-03-29T12:00:00.0005+02:00' } }],
  ['Gauge', { wall: { $gte: at('10:00:00.001') } }],
  ['Gauge', { day: { $gte: at('10:00:00') } }],
  ['Gauge', { opens: { $gt: '10:00' } }],
  ['Gauge', { label: { $like: '5\\_0' } }],
  ['Gauge', { label: { $like: '_ x' } }],
  ['Gauge', { padded: { $like: 'ab__' } }],
  ['Country', { name: { $ilike: '%PFEL' } }],
  ['Topic', { tags: { $every: { weight: { $lt: 4 } } } }],
  ['Topic', { children: { tags: { $some: { name: { $like: 'a%' } } } } }],
  ['Tag', { topics: 1 }],
];

describe.each(['postgres', ...OTHER_DATABASES])('on %s', (database) => {
  test.skipIf(isMissing(database))('a condition that has not been seen before sends nothing', async () => {
    const { same } = await catalog({ database });
    for (const [name, where] of [...EVERYWHERE, ...(database === 'postgres' ? ON_POSTGRES : [])]) {
      // Version 6.4 gives a pivot no key.
      if (VERSION < 6.5 && /tags|topics/.test(JSON.stringify(where))) continue;
      expect(await same(idsOf(name, where, unfiltered)), JSON.stringify(where)).toEqual([]);
    }
  });
});

describe('in one world', () => {
  let world;
  const closers = [];
  beforeAll(async () => {
    world = await catalog({ closeWith: (close) => closers.push(close) });
  });
  afterAll(async () => {
    for (const close of closers.reverse()) await close();
  });

  test.skipIf(VERSION < 6.6)('filters and populateWhere are conditions like any other', async () => {
    for (const strategy of ['joined', 'select-in']) {
      const populateWhere = { regions: { name: { $like: '%a%' }, code: { $ne: 'r1' } } };
      const options = { populate: ['regions'], populateWhere, strategy, orderBy: { id: 'asc' } };
      const regions = async (em, { Country }) =>
        (await em.find(Country, {}, options)).map((country) => country.regions.map(({ code }) => code).sort());
      expect(await world.same(regions)).toEqual([]);
    }
    // The filter of a tag is an $or with a range, and that of its status hides one.
    expect(await world.same(idsOf('Topic', { tags: { status: { name: { $ne: 'x' } } } }))).toEqual([]);
    expect(await world.same(idsOf('Tag', { status: { name: null } }))).toEqual([]);
  });

  describe.skipIf(VERSION < 6.6)("a join's value that the database refuses is refused", () => {
    const joined = { populateWhere: { tags: { name: { $re: '(' } } }, strategy: 'joined' };
    test.each([
      ['where nothing is populated by it', idsOf('Topic', {}, joined)],
      ['where there is no owner', idsOf('Topic', { id: { $lt: 0 } }, { ...joined, populate: ['tags'] })],
    ])('%s', async (_, read) => {
      await world.same(read);
      await expect(read(world.fork(), world.model)).rejects.toMatchObject({ code: '2201B' });
    });
  });

  test('populateWhere can remove owners beside a hint that joins nothing', async () => {
    const options = { populate: ['parent:ref'], populateWhere: { status: { name: 'Apple' } }, ...unfiltered };
    await world.same(idsOf('Topic', {}, options));
  });

  test.each([
    ['a range of text', { name: { $gt: 'b' } }],
    ['a letter beyond ASCII, without case', { name: { $ilike: 'Ä%' } }],
    ['a regular expression', { name: { $re: '^[aA]p+' } }],
    ['a negated one', { $not: { capital: { city: /^a/ } } }],
    ['a path into JSON', { extra: { level: { $gt: 0 } } }],
    ['an operator on JSON', { extra: { $contains: { level: 1 } } }],
    ['one on an array', { aliases: { $overlap: ['a1', 'a2'] } }],
    ['full text', { name: { $fulltext: 'apple' } }],
    ['a formula', { doubled: { $gt: 6 } }],
    ['a lazy column', { history: 'h3' }],
  ])('%s is sent to the database once, whatever else the read says', async (_, where) => {
    const { same } = world;
    expect(await cachedOnly(() => same(idsOf('Country', where, unfiltered)))).toHaveLength(1);
    const narrower = { $and: [where, { id: { $ne: 4 } }] };
    expect(await same(idsOf('Country', narrower, { ...unfiltered, orderBy: { id: 'desc' }, limit: 2 }))).toEqual([]);
    expect(await same((em, { Country }) => em.count(Country, where))).toEqual([]);
  });

  test.each([
    ['the clock', { since: { $lt: 'now' } }],
    ['the day', { $or: [{ since: { $gt: 'today' } }, { name: { $re: 'x' } }] }],
    ["the session's zone", { since: { $gte: '2020-02-01 00:00' } }],
    ["the session's date style", { since: { $gte: '01/02/2020' } }],
  ])('a condition that depends on %s is never kept', async (_, where) => {
    await world.same(idsOf('Country', where));
    expect(await world.same(idsOf('Country', where))).toHaveLength(1);
    await expect(cachedOnly(() => world.fork().find(world.Country, where))).rejects.toMatchObject({
      value: 'volatile',
    });
  });

  test('raw SQL is sent each time, even where it looks like a path into JSON', async () => {
    const read = (em, entities) => idsOf('Country', { [raw(`extra->>'level'`)]: '1' })(em, entities);
    for (const _ of [1, 2]) expect(await world.same(read)).toHaveLength(1);
  });

  test('a value that the database refuses is refused, even if no row would have met it', async () => {
    for (const test of [
      { rank: 'one' },
      { name: { $re: '(' } },
      { size: { $like: 'x' }, since: '2020-02-30T00:00Z' },
    ]) {
      await expect(world.fork().find(world.Country, { id: 1, ...test })).rejects.toThrow();
      await world.same(idsOf('Country', { id: { $lt: 0 }, ...test }));
    }
  });

  test('past its size or depth, a condition goes to SQL', async () => {
    const wide = (count) => ({ $or: Array.from({ length: count }, (_, rank) => ({ rank })) });
    const deep = (levels) => (levels === 1 ? { rank: 1 } : { $not: deep(levels - 1) });
    const sent = async (where) => (await world.same(idsOf('Country', where))).length;
    expect([await sent(wide(999)), await sent(deep(32))]).toEqual([0, 0]);
    for (const _ of [1, 2]) expect([await sent(wide(1000)), await sent(deep(33))]).toEqual([1, 1]);
    expect(await sent({ rank: { $in: Array.from({ length: 5000 }, (_, i) => i) } })).toBe(0);
  });

  test('reads at once share one question', async () => {
    const read = () => world.fork().find(world.Town, { name: { $re: 'shared|Zebra' } });
    expect(await world.sent(() => Promise.all([read(), read(), read()]))).toHaveLength(1);
  });

  test('a transaction uses what is known, and asks nothing for others', async () => {
    const inTransaction = (where) => world.sent(() => world.fork().transactional((em) => em.find(world.Town, where)));
    const where = { name: { $re: 'in a transaction' } };
    for (const _ of [1, 2]) expect(await inTransaction(where)).toHaveLength(3);
    await world.fork().find(world.Town, where);
    expect(await inTransaction(where)).toEqual(['begin', 'commit']);
  });

  test('the answers that are kept are bounded', async () => {
    const ask = (n) => world.sent(() => world.fork().count(world.Town, { name: { $re: `${n}|${'x'.repeat(9000)}` } }));
    for (let n = 0; n < 12; n++) await ask(n);
    expect([(await ask(11)).length, (await ask(0)).length]).toEqual([0, 1]);
  });
});

describe('what the database was asked', () => {
  const zebras = idsOf('Town', { name: { $re: '^Z' } });

  test('outlives a check, and not a write', async () => {
    const { same, clock, fork, Town } = await catalog();
    await same(zebras);
    clock.advance(TTL);
    expect((await same(zebras)).join()).not.toContain('~');
    await fork().nativeUpdate(Town, 1, { name: 'Zurich' });
    expect((await same(zebras)).join()).toContain('~');
  });

  test('is not matched with rows that are older than it', async () => {
    const { same, sql, fork, Town } = await catalog();
    await sql(`update town set name = 'Zurich' where id = 1`);
    await same((em, entities) => em.find(entities.Town, { name: { $re: '^Z' } }, { orderBy: { id: 'asc' } }));
    expect((await fork().findOne(Town, 1)).name).toBe('Zurich');
  });

  test('is dropped if a write overtakes it', async () => {
    const { same, pauseAfter, fork, model, Town } = await catalog();
    const paused = pauseAfter(/ ~ /);
    const early = zebras(fork(), model);
    await paused.reached;
    await fork().nativeUpdate(Town, 1, { name: 'Zurich' });
    paused.resume();
    expect(await early).toEqual([5]);
    await same(zebras);
  });

  test('does not hide a row that a miss has found', async () => {
    const { same, sql } = await catalog();
    await same(zebras);
    await sql(`insert into town values (20, 'Zurich', 1, 1)`);
    await same(idsOf('Town', { id: 20, name: { $re: '^Z' } }));
  });
});

test("a list of keys that has an absent one asks about it once, unless it is a reference's", async () => {
  const { fork, sent, sql, Town } = await catalog();
  const count = async (em) => (await sent(() => em.find(Town, [1, 20]))).length;
  expect([await count(fork()), await count(fork())]).toEqual([1, 0]);
  await sql(`insert into town values (20, 'Zurich', 1, 1)`);
  const em = fork();
  em.getReference(Town, 20);
  expect(ids(await em.find(Town, [1, 20]))).toEqual([1, 20]);
});

test('in rows mode, whatever is more than a key goes to SQL each time', async () => {
  const { same, fork, Town } = await catalog({ table: { mode: 'rows' } });
  await fork().find(Town, [1, 2, 3]);
  expect(await same(idsOf('Town', { id: [1, 2, 3], tenant: 1 }))).toEqual([]);
  for (const read of [
    idsOf('Town', { id: 1, tenant: { $ne: 0 } }),
    idsOf('Town', { id: { $lt: 3 } }),
    idsOf('Town', { id: 1, name: { $re: 'A' } }),
    idsOf('Town', { id: 1, country: { active: true } }),
    idsOf('Town', 1, { fields: ['name'] }),
    async (em, entities) => (await em.find(entities.Town, [1, 2, 3], { limit: 2 })).length,
  ]) {
    for (const _ of [1, 2]) expect(await same(read)).toHaveLength(1);
  }
});

test.skipIf(MAJOR > 6)('version 6 is not left holding the paths into JSON of reads that sent nothing', async () => {
  const { fork, Country } = await catalog();
  const before = RawQueryFragment.checkCacheSize();
  for (const _ of [1, 2, 3]) await fork().find(Country, { extra: { level: 1 } });
  expect(RawQueryFragment.checkCacheSize()).toBe(before);
});
