// What MikroORM makes of a row depends on how the row reaches it. Memory must hand it over the same way.
import { EntitySchema, helper } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { orchard, twinWorld } from '../../support/catalog-world.ts';
import { uuid } from '../../support/orchard.ts';
import { VERSION } from '../../support/version.ts';

const STRATEGIES = [undefined, 'joined', 'select-in', 'balanced'];

describe('a virtual entity', () => {
  test('gets cached rows with the inverse side of their one-to-one, for one statement', async () => {
    const { same, fork, Harvest } = await orchard();
    const lids = async (em, entity, strategy) => {
      const rows = await em.findAll(entity, {
        populate: ['crate'],
        strategy,
        filters: false,
        orderBy: { name: 'asc' },
      });
      return Object.fromEntries(rows.map(({ crate: { id, lid } }) => [id, lid === null ? 'none' : lid?.id]));
    };
    for (const strategy of STRATEGIES) {
      expect(await same((em, { Harvest }) => lids(em, Harvest, strategy))).toHaveLength(1);
      expect(await lids(fork(), Harvest, strategy)).toEqual({
        [uuid(0)]: 'none',
        [uuid(1)]: uuid(1),
        [uuid(2)]: uuid(2),
      });
    }
  });

  test("gives its expression the caller's hints, and keeps the rows that it returns", async () => {
    const { same } = await twinWorld(
      () => {
        class Unit {}
        class Reading {}
        const properties = { id: { type: 'integer', primary: true }, name: { type: 'string' } };
        const entities = [
          cached(new EntitySchema({ class: Unit, properties })),
          new EntitySchema({
            class: Reading,
            expression: (_em, _where, { populate }) => [{ hint: populate[0].strategy, unit: { id: 1, name: 'own' } }],
            properties: { hint: { type: 'string' }, unit: { kind: 'm:1', entity: () => Unit } },
          }),
        ];
        return { entities, Reading };
      },
      { seed: `insert into unit values (1, 'stored')` },
    );
    const read = async (em, { Reading }) => {
      const [{ hint, unit }] = await em.findAll(Reading, { populate: ['unit'], strategy: 'joined' });
      return [hint, unit.name];
    };
    expect(await same(read)).toEqual([]);
  });
});

describe('a populate that returns to its start', () => {
  const itemsAt = (path) => (row) => {
    const collection = path.split('.').reduce((value, name) => (value?.unwrap?.() ?? value)?.[name], row);
    return collection
      ?.getItems()
      .map(({ id }) => id)
      .sort();
  };
  const NARROWED = { crate: { apples: { colour: 'green' } } };

  test("leaves a filtered collection with SQL's items", async () => {
    const { same } = await orchard();
    const reads = [
      ...['crate.apples', 'crate.redApples', 'crate.sweetApples', 'variety.apples'].map((path) => ['Apple', path]),
      ...['crate.pickings', 'apple.crate.apples', 'apple.crate.sweetApples'].map((path) => ['Picking', path]),
      ['Apple', 'crate.apples', NARROWED],
    ];
    for (const [name, path, populateWhere] of reads) {
      for (const strategy of STRATEGIES) {
        for (const orderBy of [{ id: 'asc' }, { id: 'desc' }]) {
          const options = () => ({
            populate: [path],
            strategy,
            orderBy,
            populateWhere: structuredClone(populateWhere),
          });
          const read = async (em, entities) => (await em.findAll(entities[name], options())).map(itemsAt(path));
          await same(read);
          if (name === 'Apple' && VERSION >= 6.6) expect(await same(read), path).toEqual([]);
        }
      }
    }
  });

  test.skipIf(VERSION < 6.6)('does so where the plan decides the order of the owners', async () => {
    const { same } = await orchard();
    const read =
      (path, more) =>
      async (em, { Apple }) => {
        const apples = await em.findAll(Apple, { populate: [path], strategy: 'joined', ...structuredClone(more) });
        return apples.toSorted((a, b) => a.id.localeCompare(b.id)).map(itemsAt(path));
      };
    for (const one of [read('crate.sweetApples'), read('crate.apples', { populateWhere: NARROWED })]) {
      expect(await same(one)).toHaveLength(1);
      expect(await same(one)).toEqual([]);
    }
    // The owners and the collection have the same filter, so the collection lacks none of them.
    expect(await same(read('crate.apples'))).toEqual([]);
  });

  test.skipIf(VERSION < 6.6)('does so where another branch of the read has the rows', async () => {
    const { same } = await orchard();
    const read = async (em, { Picking }) => {
      const populate = ['apple.crate.sweetApples', 'crate.apples'];
      const populateWhere = { apple: { variety: { $exists: false } } };
      const pickings = await em.findAll(Picking, { populate, populateWhere, strategy: 'joined' });
      return pickings.map(itemsAt('apple.crate.sweetApples'));
    };
    expect(await same(read)).toHaveLength(1);
  });

  test.skipIf(VERSION < 6.6)('does so past a table that is not cached', async () => {
    const { same } = await orchard({ orm: { autoJoinRefsForFilters: false } });
    const read = async (em, { Crate }) => {
      const populate = ['pickings.apple.crate.sweetApples'];
      const crates = await em.findAll(Crate, {
        populate,
        strategy: 'joined',
        orderBy: { id: 'asc', pickings: { id: 'asc' } },
      });
      return crates.map(({ sweetApples }) => sweetApples.isInitialized() && sweetApples.getIdentifiers().sort());
    };
    expect(await same(read)).toHaveLength(1);
  });
});

test("a ':ref' that a filter or a condition joins too is as MikroORM has it, which in older versions is empty", async () => {
  const { same } = await orchard();
  const read =
    (where, options) =>
    async (em, { Picking }) => {
      const all = { strategy: 'joined', orderBy: { id: 'asc' }, ...structuredClone(options) };
      await em.find(Picking, structuredClone(where), all);
      const apples = [...em.getUnitOfWork().getIdentityMap()].filter((entity) => 'sugar' in entity);
      return apples.map(({ id, variety }) => `${id} ${variety?.code}`).sort();
    };
  await same(read({}, { populate: ['crate.apples.variety:ref'], fields: ['crate.name'], filters: { live: false } }));
  await same(read({ apple: { variety: { name: 'ab' } } }, { populate: ['apple.variety:ref'], filters: false }));
});

test('a join that MikroORM makes and does not read gives no row, so the row comes with its inverse side', async () => {
  const { same } = await orchard({ orm: { loadStrategy: 'select-in' } });
  const read = async (em, { Picking }) => {
    const pickings = await em.findAll(Picking, { filters: false, orderBy: { id: 'asc' } });
    await em.populate(pickings, ['apple.crate'], { strategy: 'joined', filters: false });
    return pickings.map(({ apple }) => `${apple?.crate.lid === null} ${apple?.crate.lid?.id}`);
  };
  expect(await same(read)).toHaveLength(1);
});

test("a joined row's lazy formula counts as loaded, as it does after SQL", async () => {
  const { same } = await orchard();
  await same(async (em, { Apple }) => {
    const { crate } = await em.findOne(Apple, uuid(0), { populate: ['crate'], strategy: 'joined', filters: false });
    const [{ crate: again }] = await em.find(Apple, uuid(4), { fields: ['crate.doubled'], strategy: 'select-in' });
    return [crate === again, helper(crate).__loadedProperties.has('doubled'), crate.doubled];
  });
});

test("a count fails on a value in its 'populateWhere' that the database refuses", async () => {
  const { same, fork, Crate } = await orchard();
  const options = () => ({
    populate: ['apples'],
    strategy: 'joined',
    filters: false,
    populateWhere: { apples: { sugar: 'x' } },
  });
  const failed = (counting) =>
    counting.then(
      () => false,
      () => true,
    );
  await same((em, { Crate }) => failed(em.count(Crate, {}, options())));
  if (VERSION >= 6.6) expect(await failed(fork().count(Crate, {}, options()))).toBe(true);
});
