import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, cachedOnly } from '../../../src/index.ts';
import { catalog, ids, idsOf, twinWorld } from '../../support/catalog-world.ts';
import { addFilter, VERSION } from '../../support/version.ts';

const orders =
  (where, options) =>
  (em, { Order }) =>
    em.find(Order, where, { strategy: 'joined', orderBy: { id: 'asc' }, ...options });
const joinsIn = (sql) => [...sql.matchAll(/join \(?"(\w+)"/g)].map(([, name]) => name);
const joinedColumnsIn = (sql) => [...sql.matchAll(/as "\w+?__(\w+)"/g)].map(([, name]) => name);

describe.skipIf(VERSION < 6.6)("an owner's query", () => {
  test('fetches no column of a cached table, and keeps the joins that choose or sort the owners', async () => {
    const { same } = await catalog();
    const none = { filters: false };
    const cases = [
      ['a required target that can be deleted', orders({}, { populate: ['state'] }), ['status']],
      ['an optional one', orders({}, { populate: ['status', 'topic.status'] }), ['status']],
      ['a strict filter', orders({}, { populate: ['topic'], filters: { live: false, sure: true } }), ['topic']],
      ['a condition', orders({ topic: { shown: true } }, { populate: ['topic.parent'], ...none }), ['topic']],
      [
        'an order',
        orders({}, { populate: ['state'], orderBy: [{ state: { name: 1 } }, { id: 1 }], ...none }),
        ['status'],
      ],
      ['fields', orders({}, { fields: ['note', 'topic.name', 'topic.status.name'], ...none }), []],
      ['exclude', orders({}, { populate: ['topic'], exclude: ['topic.name'], ...none }), []],
    ];
    for (const [name, read, joins] of cases) {
      const [sql, ...more] = await cachedOnly(() => same(read));
      expect([joinedColumnsIn(sql), more], name).toEqual([[], []]);
      expect(joinsIn(sql), name).toEqual(joins);
    }
  });

  test('with a filter for the tenant, fetches none either', async () => {
    const { same } = await catalog();
    const read =
      (tenant) =>
      async (em, { Order }) => {
        const options = { populate: ['sights'], filters: { live: false, tenant: { tenant } }, strategy: 'select-in' };
        return (await em.find(Order, [1, 2], { ...options, orderBy: { id: 1 } })).map(({ sights }) =>
          ids(sights.getItems()),
        );
      };
    await same(read(0));
    expect((await same(read(1))).flatMap(joinsIn)).toEqual([]);
  });

  test('is sent once where a filter needs the clock, which memory cannot follow', async () => {
    const { same } = await catalog();
    const read = (em, entities) => {
      addFilter(em, 'due', { $or: [{ deletedAt: null }, { deletedAt: { $gt: 'now' } }] }, entities.Status);
      return orders({}, { populate: ['status'], filters: { live: false } })(em, entities);
    };
    expect((await same(read)).map(joinedColumnsIn)).toEqual([['id', 'id']]);
  });

  test('fetches only keys where SQL must choose the joined rows too', async () => {
    const { same } = await catalog();
    const none = { filters: false };
    for (const read of [
      orders({}, { populate: ['sights'], ...none }),
      orders({}, { populate: ['dialled'], ...none }),
      orders({}, { populate: ['topic'], populateWhere: { topic: { name: { $re: 'a' } } }, ...none }),
    ]) {
      const [sql, ...more] = await cachedOnly(() => same(read));
      expect([joinedColumnsIn(sql), more]).toEqual([['id'], []]);
    }
  });

  test.each(['joined', 'select-in'])('hides and shows no owner because memory is stale: %s', async (strategy) => {
    const { same, sql } = await catalog();
    await sql(`update status set deleted_at = case when id = 2 then now() end, name = 'new ' || id`);
    await sql('update topic set shown = not shown');
    const options = { populate: ['state', 'topic'], strategy };
    await same(idsOf('Order', {}, options));
    await same(idsOf('Order', {}, { ...options, limit: 5, offset: 2 }));
    await same(idsOf('Order', { state: { name: 'new 3' } }, options));
    await same(idsOf('Order', {}, { ...options, filters: ['sure'] }));
  });
});

describe.each([
  ['a scalar', { type: 'string', nullable: true }],
  ['one that maps to its key', { kind: 'm:1', mapToPk: true, nullable: true, fieldName: 'region_id' }],
])('a relation that is not persisted, beside %s', (_, key) => {
  const define = (cacheCountries) => () => {
    const [id, deleted_at] = [
      { type: 'string', primary: true },
      { type: 'datetime', nullable: true },
    ];
    const filters = { live: { cond: { deleted_at: null }, default: true } };
    const countries = { kind: '1:m', entity: () => Country, mappedBy: 'region' };
    const Region = cached(new EntitySchema({ name: 'Region', filters, properties: { id, deleted_at, countries } }));
    const region = { kind: 'm:1', entity: () => Region, persist: false, nullable: true, fieldName: 'region_id' };
    const region_id = key.kind ? { ...key, entity: () => Region } : key;
    const Country = new EntitySchema({ name: 'Country', filters, properties: { id, deleted_at, region_id, region } });
    return { Region, Country, entities: [Region, cacheCountries ? cached(Country) : Country] };
  };
  const seed = `insert into region values ('eu', null), ('ex', now());
    insert into country (id, region_id) values ('no', 'eu'), ('dd', 'ex'), ('aq', null)`;
  const reads = (strategy) => [
    (em, { Country }) => em.findAll(Country, { populate: ['region'], strategy, orderBy: { id: 1 } }),
    (em, { Country }) =>
      em.findAll(Country, { fields: ['region_id', 'region.deleted_at'], strategy, orderBy: { id: 1 } }),
    (em, { Country }) => em.find(Country, { region: { deleted_at: null, id: { $like: 'e%' } } }, { strategy }),
    (em, { Country }) => em.find(Country, { region: 'eu' }, { strategy }),
  ];

  test.skipIf(VERSION < 6.6).each(['joined', 'select-in'])('is served like any other: %s', async (strategy) => {
    const { same } = await twinWorld(define(true), { seed });
    expect(await same(idsOf('Country', {}))).toEqual([expect.stringContaining('dense_rank')]);
    const regions = (em, { Region }) => em.findAll(Region, { populate: ['countries'], strategy });
    for (const read of [...reads(strategy), regions]) expect(await same(read), String(read)).toEqual([]);
  });

  test.skipIf(VERSION < 6.6)("takes no column into its owner's query", async () => {
    const { same } = await twinWorld(define(false), { seed });
    for (const read of reads('joined')) expect((await same(read)).map(joinedColumnsIn), String(read)).toEqual([[]]);
  });
});
