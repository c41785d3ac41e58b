import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached, cachedOnly } from '../../../src/index.ts';
import { TTL } from '../../support/blog.ts';
import { catalog, idsOf, twinWorld } from '../../support/catalog-world.ts';
import { VERSION } from '../../support/version.ts';

/** Memory does not sort owners by their collections. */
const byTowns = idsOf('Country', {}, { orderBy: [{ towns: { id: 'desc' } }, { id: 'asc' }] });

test('a read of cached tables that memory cannot evaluate is sent once, and counted', async () => {
  const { same, cache } = await catalog();
  const reads = [
    byTowns,
    (em, { Country }) => em.findOne(Country, 1, { populate: ['history'] }),
    (em, { Country }) => em.count(Country, { $or: [{}, { rank: 1 }] }),
    (em, { Country }) => em.findAll(Country, { orderBy: [{ doubled: 'desc' }], limit: 2 }),
    idsOf('Town', { country: { active: true } }, { populate: ['$infer'], limit: 3 }),
    ...(VERSION >= 7.1 ? [(em, { Country }) => em.countBy(Country, 'since')] : []),
  ];
  for (const read of reads) {
    expect(await cachedOnly(() => same(read)), String(read)).toHaveLength(1);
    expect(await same(read), String(read)).toEqual([]);
  }
  expect(Object.values(cache.stats().Country.bypasses).reduce((a, b) => a + b)).toBe(reads.length);
});

test("its rows are each caller's own", async () => {
  const { fork, Country } = await catalog();
  const read = () => fork().findOne(Country, 8, { populate: ['history'] });
  for (const _ of [1, 2]) (await read()).extra.tags.push('edited');
  expect((await read()).extra.tags).toEqual(['Apple']);
});

test('it is sent again after a write to any of its tables, or a check', async () => {
  const { same, fork, sql, clock, Town } = await catalog();
  await same(byTowns);
  await fork().nativeUpdate(Town, 14, { country: 8 });
  await same(byTowns);
  await sql('update town set country_id = 7 where id = 14');
  clock.advance(TTL);
  await same(byTowns);
});

test('what a write overtakes is not kept', async () => {
  const { same, fork, pauseAfter, model, Town } = await catalog();
  const paused = pauseAfter(/join "town"/);
  const early = byTowns(fork(), model);
  await paused.reached;
  await fork().nativeUpdate(Town, 14, { country: 8 });
  paused.resume();
  expect((await early).slice(0, 4)).toEqual([6, 7, 8, 5]);
  await same(byTowns);
});

test('a transaction that has written one of its tables reads SQL, and keeps nothing', async () => {
  const { same, fork, model, Town } = await catalog();
  await same(byTowns);
  const em = fork();
  await em.begin();
  await em.nativeUpdate(Town, 14, { country: 8 });
  expect((await byTowns(em, model)).slice(0, 4)).toEqual([6, 7, 8, 4]);
  await em.rollback();
  await same(byTowns);
});

test.each([
  ['the clock', 'clock_timestamp() is not null', 'volatile'],
  ['a function that is not known', 'secret()', 'volatile'],
  ['a table that is not cached', '(select count(*) > 0 from note)', 'condition'],
])('a lazy formula that reads %s is sent each time', async (_, formula, reason) => {
  const define = () => {
    const properties = { id: { type: 'integer', primary: true }, odd: { type: 'boolean', lazy: true, formula } };
    const Mood = cached(new EntitySchema({ name: 'Mood', properties }));
    return { Mood, entities: [Mood] };
  };
  const before = `create table note (id int); create function secret() returns bool return random() < 2`;
  const { same, fork, Mood } = await twinWorld(define, { before, seed: 'insert into mood values (1)' });
  for (const read of [idsOf('Mood', { odd: true }), idsOf('Mood', {}, { populate: ['odd'] })]) {
    for (const _ of [1, 2]) expect(await same(read)).toHaveLength(1);
  }
  const refused = cachedOnly(() => fork().find(Mood, { odd: true }));
  await expect(refused).rejects.toMatchObject({ code: 'NOT_CACHED', value: reason });
});

test('each tenant has its own answers, for conditions on relations too', async () => {
  const define = () => {
    const [id, name] = [{ type: 'integer', primary: true }, { type: 'string' }];
    const small = (entity, more) => cached(new EntitySchema({ name: entity, properties: { id, name, ...more } }));
    const Tag = small('Tag');
    const Town = small('Town', { land: { kind: 'm:1', entity: () => Land }, tags: { kind: 'm:n', entity: () => Tag } });
    const Land = small('Land', { towns: { kind: '1:m', entity: () => Town, mappedBy: 'land' } });
    return { Land, Town, entities: [Tag, Town, Land] };
  };
  const copies = ['tag', 'land', 'town', 'town_tags'].map(
    (name) => `create table acme.${name} (like ${name} including all);`,
  );
  const seed = `create schema acme; ${copies.join('')}
    insert into land values (1, 'a'), (2, 'b'); insert into acme.land values (1, 'b'), (2, 'a');
    insert into town values (1, 'x', 1), (2, 'y', 2); insert into acme.town values (1, 'y', 1), (2, 'x', 2);
    insert into tag values (1, 'p'); insert into acme.tag values (1, 'q');
    insert into town_tags values (1, 1); insert into acme.town_tags values (2, 1)`;
  const { same } = await twinWorld(define, { seed });
  const reads = [
    idsOf('Town', { land: { name: 'a' } }),
    idsOf('Town', { name: { $re: 'x' } }),
    idsOf('Land', { towns: { $some: { name: 'x' } } }),
    idsOf('Land', {}, { orderBy: { towns: { name: 'asc' } } }),
    ...['joined', 'select-in'].map(
      (strategy) =>
        (em, { Town }) =>
          em.findAll(Town, { populate: ['tags'], strategy, orderBy: { id: 1 } }),
    ),
  ];
  for (const read of reads) {
    for (const schema of [undefined, 'acme']) await same(read, { schema });
    if (VERSION >= 6.6) expect(await same(read, { schema: 'acme' })).toEqual([]);
  }
});
