import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates } from '../../../src/aggregates.ts';
import { counters } from '../../../src/counters.ts';
import { Money, marketWorld } from '../../support/market.ts';
import { diceFrom } from '../../support/random.ts';
import { stored, unseen } from '../../support/stall.ts';
import { VERSION } from '../../support/version.ts';
import { createWorld } from '../../support/world.ts';

const MEASURES = {
  Shop: {
    subclass: { count: 'books' },
    declaredWhere: { sum: 'bargains.sales.total' },
    inJson: { sum: 'products.spec.parts', where: { spec: { label: { $ne: null } } } },
    inEmbeddable: { sum: 'children.address.floor', where: { address: { city: { $like: '%?' } } } },
    ownType: { sum: 'products.fee', where: { fee: { $gt: new Money(100) } } },
    wide: { sum: ['products.views', 'children.products.views', 'products.views'] },
    notNull: { count: 'products.stock' },
    references: { count: 'products.brand', where: { fresh: true } },
    pastToOne: { sum: 'products.brand.rank', where: { name: { $in: ["o'ak", 'what?', 'yew'] } } },
    repeatedPairs: { count: 'staff' },
    pastRepeatedPairs: { sum: 'staff.purchases.quantity' },
    compositeMiddle: { count: 'aisles.products', where: { brand: 'b1' } },
    thereAndBack: { count: 'tags.shops.products', where: { listedAt: { $gt: new Date('2026-06-01Z') } } },
    grandchildren: { count: 'children.children' },
  },
  Aisle: {
    stock: { sum: 'products.stock' },
    takings: { sum: 'products.sales.total' },
    tagged: { count: 'tags', where: { name: { $re: '^[a-c]' } } },
  },
  Brand: { buyersAges: { sum: 'products.sales.buyer.age' } },
  Person: { widths: { sum: 'shops.aisles.width' }, viaToOne: { count: 'purchases.product.sales' } },
};

function writesFrom({ below, pick }) {
  const [shop, product, person] = [8, 45, 5].map((count) => () => 1 + below(count));
  const few = () => `id % 7 = ${below(7)}`;
  return [
    () =>
      `update product set shop_id = ${shop()}, stock = ${below(3)}, price = ${below(60)}, fresh = not fresh where ${few()}`,
    () =>
      `update product set kind = '${pick(['book', 'product', 'atlas'])}', brand_code = 'b${1 + below(4)}' where ${few()}`,
    () =>
      `update product set aisle_shop_id = ${1 + below(4)}, aisle_code = 'a1', fee = ${below(300)}, spec = '{"parts": ${below(9)}, "label": "a"}' where ${few()}`,
    () =>
      `update shop set parent_id = ${shop()}, address_floor = ${below(9)}, address_city = 'what?' where id = ${shop()}`,
    () => `update sale set product_id = ${product()}, buyer_id = ${person()} where product_id = ${product()}`,
    () => `update job set person_id = ${person()} where ${few()}`,
    () =>
      `with j as (update job set shop_id = ${shop()} where ${few()}) update sale set quantity = ${below(9)} where buyer_id = ${person()}`,
    () => `insert into job select max(id) + 1, ${shop()}, ${person()}, 1 from job`,
    () => `delete from job where id = ${1 + below(20)}`,
    () =>
      `with b as (update brand set rank = ${below(9)} where code = 'b${1 + below(4)}') update person set age = age + 1 where id = ${person()}`,
    () =>
      `with a as (update aisle set width = ${below(9)} where code = 'a1') update tag set name = '${pick(['ash', 'yew'])}' where id = ${1 + below(4)}`,
    () =>
      `with d as (delete from shop_tags where shop_id = ${shop()} and tag_id = 1) insert into shop_tags values (${shop()}, ${2 + below(3)}) on conflict do nothing`,
  ];
}

test('each kind of relation, key and column gives what aggregates give', async () => {
  const world = await marketWorld();
  const { orm, sql } = world;
  const sets = Object.entries(MEASURES).map(([name, measures]) => ({
    measures,
    own: counters(world[name], stored(measures, 'ledger')),
    oracle: aggregates(world[name], measures),
  }));
  const plain = (value) => (value instanceof Money ? value.cents : value);
  const read = async (reader, measures) => {
    const [first] = Object.keys(measures);
    const found = await reader.find(orm.em.fork(), {}, { filters: false, orderBy: { [first]: 'desc' } });
    return found.map((entity) => Object.fromEntries(Object.keys(measures).map((name) => [name, plain(entity[name])])));
  };
  for (const { own } of sets) await sql((await own.sql(orm)).up);
  const writes = writesFrom(diceFrom(5));
  for (let round = 0; round < 4; round++) {
    for (const { own, oracle, measures } of sets) {
      expect(await read(own, measures), `round ${round}`).toEqual(await read(oracle, measures));
      expect(await own.verify(orm.em.fork(), { batchSize: 4 })).toEqual([]);
    }
    await sql(writes.map((write) => write()).join(';'));
  }
  await sql(unseen(`update product set stock = 1000, aisle_shop_id = 2, aisle_code = 'a1' where id = 1`));
  expect(await sets[1].own.repair(orm.em.fork(), { names: ['stock'] })).toContainEqual(
    expect.objectContaining({ owner: [2, 'a1'] }),
  );
});

const CASELESS = `create collation caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)`;
const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1';

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  async function boxes({ key, box, item }) {
    const to = (kind, entity, rest) => ({ kind, entity: () => entity(), ...rest });
    const total = storage === 'column' && { total: { type: 'integer', default: 0 } };
    const Box = new EntitySchema({
      name: 'Box',
      properties: {
        key: { ...key, primary: true },
        items: to('1:m', () => Item, { mappedBy: 'box' }),
        ...total,
        ...box,
      },
    });
    const Item = new EntitySchema({
      name: 'Item',
      properties: {
        key: { ...key, primary: true },
        box: to('m:1', () => Box, item),
        notes: to('1:m', () => Note, { mappedBy: 'item' }),
      },
    });
    const Note = new EntitySchema({
      name: 'Note',
      properties: { id: { type: 'integer', primary: true }, item: to('m:1', () => Item) },
    });
    const world = await createWorld({ entities: [Box, Item, Note], before: CASELESS });
    const tallies = counters(Box, { total: { count: 'items.notes', storage } });
    await world.sql((await tallies.sql(world.orm)).up);
    return { ...world, Box, Item, Note, tallies };
  }

  test.each([
    ['a uuid', { type: 'uuid' }, [`${UUID}1`, `${UUID}2`]],
    ['a bigint', { type: 'bigint' }, [2n ** 62n + 1n, 2n ** 62n + 2n]],
    ['a time', { type: 'datetime', length: 3 }, [new Date(1e12 + 5), new Date(2e12)]],
    ['bytes', { type: 'buffer' }, [Buffer.from([1, 200]), Buffer.from([2])]],
    ['text that looks like a queue', { type: 'string' }, ['","n":-1,"v0":"NaN"}', '\\']],
    ['text that looks like no key', { type: 'string' }, ['null', '[null]']],
    ['text without case', { type: 'string', columnType: 'text collate caseless' }, ['abc', 'def'], 'ABC'],
  ])('a key may be %s', async (_, key, [a, b], spelt = a) => {
    const { orm, sql, Box, Item, Note, tallies } = await boxes({ key });
    const em = orm.em.fork();
    await em.insertMany(Box, [{ key: a }, { key: b }]);
    await em.insertMany(Item, [
      { key: a, box: b },
      { key: b, box: b },
    ]);
    await em.insertMany(Note, [{ item: a }, { item: spelt }, { item: b }]);
    await em.nativeUpdate(Item, { key: a }, { box: spelt });
    expect(await tallies.load(em, [a, b, spelt])).toEqual([{ total: 2 }, { total: 1 }, { total: 2 }]);
    await sql(unseen('delete from note where id = 1'));
    expect(await tallies.repair(em, { batchSize: 1 })).toEqual([{ owner: a, name: 'total', stored: 2, actual: 1 }]);
    expect(await tallies.verify(em, { sample: 2 })).toEqual([]);
  });

  test.skipIf(VERSION < 7)('rows may name their owner by another column than its key', async () => {
    const { orm, sql, tallies } = await boxes({
      key: { type: 'integer' },
      box: { code: { type: 'string', unique: true } },
      item: { targetKey: 'code', updateRule: 'cascade' },
    });
    await sql(`insert into box (key, code) values (1, 'a'), (2, 'b'); insert into item values (1, 'a'); insert into note values (1, 1), (2, 1);
      update box set code = 'c' where key = 1; insert into note values (3, 1); update box set key = 3 where key = 1`);
    expect(await tallies.load(orm.em.fork(), [3, 2])).toEqual([{ total: 3 }, { total: 0 }]);
  });

  test('a key can be widened while the counters are switched off', async () => {
    const { orm, sql, tallies } = await boxes({ key: { type: 'integer' } });
    const { up, down } = await tallies.sql(orm, { keep: true });
    await sql(`${down} alter table box alter key type bigint; alter table item alter key type bigint, alter box_key type bigint; alter table note alter item_key type bigint; ${up}
      insert into box values (5000000000); insert into item values (6000000000, 5000000000); insert into note values (1, 6000000000)`);
    expect(await tallies.get(orm.em.fork(), 5e9)).toEqual({ total: 1 });
  });
});

test.skipIf(VERSION < 7)('a polymorphic relation counts only the rows of its own kind of owner', async () => {
  const id = { type: 'integer', primary: true };
  const [Post, Photo] = ['Post', 'Photo'].map(
    (name) =>
      new EntitySchema({
        name,
        properties: { id: { ...id }, likes: { kind: '1:m', entity: () => Like, mappedBy: 'target' } },
      }),
  );
  const Like = new EntitySchema({
    name: 'Like',
    tableName: 'likes',
    properties: { id, target: { kind: 'm:1', entity: () => [Post, Photo] } },
  });
  const { orm, sql } = await createWorld({
    entities: [Post, Photo, Like],
    seed: 'insert into post values (1); insert into photo values (1)',
  });
  const both = [Post, Photo].map((owner) => counters(owner, { liked: { count: 'likes', storage: 'ledger' } }));
  for (const tallies of both) await sql((await tallies.sql(orm)).up);
  await sql(
    `insert into likes (id, target_type, target_id) select g, 'post', 1 from generate_series(1, 3) g; update likes set target_type = 'photo' where id = 1`,
  );
  expect(await Promise.all(both.map((tallies) => tallies.get(orm.em.fork(), 1)))).toEqual([{ liked: 2 }, { liked: 1 }]);
});
