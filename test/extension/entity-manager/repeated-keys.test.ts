// `weighing` has no real key, and has the rows 'm' and 'Z' twice.
import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { orchard, twinWorld } from '../../support/catalog-world.ts';
import { uuid } from '../../support/orchard.ts';

const joined = (...populate) => ({ populate, strategy: 'joined', filters: false });
const names = (rows) => rows.map(({ id, code }) => id ?? code);

test('a read of such a table alone is answered from memory', async () => {
  const { same, fork, Weighing } = await orchard();
  expect(await fork().count(Weighing, { code: 'm' })).toBe(2);
  expect(await same((em, { Weighing }) => em.count(Weighing, { code: 'm' }))).toEqual([]);
  expect(await same((em, { Weighing }) => em.findAndCount(Weighing, {}, { limit: 4 }))).toEqual([]);
});

test('a join to it, or from it, is answered by the statement cache', async () => {
  const { same } = await orchard();
  const reads = [
    (em, { Apple }) => em.count(Apple, {}, joined('weighing')),
    (em, { Apple }) => em.count(Apple, { weighing: { grams: 1 } }, { filters: false }),
    (em, { Apple }) =>
      em.findAll(Apple, { ...joined('weighing'), orderBy: { id: 'asc' }, offset: 9, limit: 9 }).then(names),
    (em, { Weighing }) => em.count(Weighing, { apples: { colour: 'red' } }, { filters: false }),
    (em, { Weighing }) =>
      em.findAll(Weighing, { ...joined('apples'), orderBy: { code: 'desc' }, limit: 2 }).then(names),
  ];
  for (const read of reads) {
    expect(await same(read), String(read)).toHaveLength(1);
    expect(await same(read), String(read)).toEqual([]);
  }
});

test('an owner that is not cached keeps the join, whose rows its page counts', async () => {
  const { same } = await orchard();
  for (let offset = 0; offset < 12; offset++) {
    const options = () => ({ ...joined('weighing'), orderBy: { id: 'asc' }, offset, limit: 1 });
    expect(await same((em, { Picking }) => em.findAll(Picking, options()).then(names))).toHaveLength(1);
  }
});

test('of two rows that differ, the same one fills the entity', async () => {
  const { same, oracle, cache } = await orchard();
  await oracle.em.execute(`insert into weighing values ('b', 'other', 7, '${uuid(0)}')`);
  await cache.invalidate();
  for (const strategy of ['joined', 'select-in']) {
    const grams = (rows) => rows.map((row) => row.grams).sort();
    await same((em, { Weighing }) => em.find(Weighing, { code: 'b' }, { populate: ['crate'], strategy }).then(grams));
    await same(async (em, { Crate }) => {
      const crate = await em.findOne(Crate, uuid(0), { populate: ['weighings'], strategy });
      return grams(crate.weighings.getItems());
    });
  }
  await same((em, { Weighing }) => em.findOne(Weighing, 'b').then(({ grams }) => grams));
});

test('a large table is searched to its end', async () => {
  const { same, oracle, cache } = await orchard();
  await oracle.em.execute(`delete from weighing;
    insert into weighing select 'w' || i % 3000, 'many', i from generate_series(0, 3000) i;
    update apple set weighing_code = 'w0'`);
  await cache.invalidate();
  await same((em, { Apple }) => em.count(Apple, {}, joined('weighing')));
  await oracle.em.execute('delete from weighing where grams = 3000');
  await cache.invalidate();
  await cache.warm();
  expect(await same((em, { Apple }) => em.count(Apple, {}, joined('weighing')))).toEqual([]);
});

test('one with the inverse side of a one-to-one is left to SQL, as its load would merge the rows', async () => {
  const define = () => {
    const id = { type: 'integer', primary: true };
    const Jar = new EntitySchema({
      name: 'Jar',
      properties: { id, lid: { kind: '1:1', entity: () => Lid, mappedBy: 'jar' } },
    });
    const Lid = new EntitySchema({ name: 'Lid', properties: { id, jar: { kind: '1:1', entity: () => Jar } } });
    return { entities: [cached(Jar), Lid], Jar };
  };
  const seed = 'alter table jar drop constraint jar_pkey cascade; insert into jar values (1), (2)';
  const { same, oracle, cache, fork, Jar } = await twinWorld(define, { seed });
  expect(await same((em, { Jar }) => em.count(Jar))).toEqual([]);
  await oracle.em.execute('insert into jar values (2)');
  await cache.invalidate();
  expect(await fork().count(Jar)).toBe(3);
  expect(await same((em, { Jar }) => em.count(Jar))).toHaveLength(1);
  expect(cache.stats().Jar.bypasses).toEqual({ mapping: 2 });
});
