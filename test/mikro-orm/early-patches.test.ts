// Reads whose SQL changed within a minor version, and that the random ones do not reach.
import { EntitySchema, Type } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached } from '../../src/index.ts';
import { twinWorld } from '../support/catalog-world.ts';
import { VERSION } from '../support/version.ts';

const id = { type: 'integer', primary: true, autoincrement: false };
const entity = (name, properties, more) => cached(new EntitySchema({ name, properties, ...more }));

/** Converting a value twice gives another than converting it once. */
class Cents extends Type {
  convertToDatabaseValue = (value) => value * 100;
  convertToJSValue = (value) => value / 100;
  getColumnType = () => 'int';
}

function shops() {
  const Shop = entity('Shop', { id, items: { kind: '1:m', entity: () => Item, mappedBy: 'shop' } });
  const filters = { cheap: { cond: { price: 1 } } };
  const Item = entity('Item', { id, price: { type: Cents }, shop: { kind: 'm:1', entity: () => Shop } }, { filters });
  return { Shop, Item, entities: [Shop, Item] };
}
const ITEMS =
  'insert into shop values (1); insert into item (id, price, shop_id) values (1, 1, 1), (2, 100, 1), (3, 10000, 1)';

test.skipIf(VERSION < 7.1)("countBy converts a custom type's value as often as SQL does", async () => {
  const { same } = await twinWorld(shops, { seed: ITEMS });
  await same((em, { Item }) => em.countBy(Item, 'id', { where: { price: 1 } }));
  expect(await same((em, { Item }) => em.countBy(Item, 'shop', { where: { id: { $gt: 1 } } }))).toEqual([]);
});

test("so does a join's condition", async () => {
  const { same } = await twinWorld(shops, { seed: ITEMS });
  for (const price of [1, { $in: [1] }, { $gt: 1 }]) {
    const options = { populate: ['items'], strategy: 'joined', populateWhere: { items: { price } } };
    await same((em, { Shop }) => em.findAll(Shop, structuredClone(options)));
    await same((em, { Shop }) => em.find(Shop, { items: { price } }));
    await same((em, { Shop }) => em.find(Shop, { items: { $some: { price } } }));
  }
  await same((em, { Shop }) => em.findAll(Shop, { populate: ['items'], strategy: 'joined', filters: ['cheap'] }));
  await same((em, { Shop }) => em.find(Shop, { items: { id: { $gt: 2 } } }, { filters: ['cheap'] }));
});

test('so does a cursor', async () => {
  const { same } = await twinWorld(shops, { seed: ITEMS });
  const options = () => ({ first: 5, after: { price: 1 }, orderBy: { price: 'asc' } });
  await same(async (em, { Item }) => (await em.findByCursor(Item, ...(VERSION < 7 ? [{}] : []), options())).items);
});

test.for([
  ['*', 'public'],
  ['public', '*'],
  ['*', '*'],
])('a pivot between the schemas %s and %s is the one that SQL joins', async ([ofPosts, ofTags]) => {
  const define = () => {
    const Tag = entity('Tag', { id, rank: { type: 'integer' } }, { schema: ofTags });
    const Post = entity('Post', { id, tags: { kind: 'm:n', entity: () => Tag } }, { schema: ofPosts });
    return { Post, entities: [Tag, Post] };
  };
  const tables = (schema, tag) => `create schema if not exists ${schema};
    create table if not exists ${schema}.post (id int primary key);
    create table if not exists ${schema}.tag (id int primary key, rank int not null);
    create table if not exists ${schema}.post_tags (post_id int, tag_id int, primary key (post_id, tag_id));
    insert into ${schema}.post values (1);
    insert into ${schema}.tag values (1, 1), (2, 2);
    insert into ${schema}.post_tags values (1, ${tag});`;
  const { same } = await twinWorld(define, {
    seed: tables('public', 1) + tables('acme', 2),
    orm: { schemaGenerator: { createForeignKeyConstraints: false } },
  });
  const reads = [
    (em, { Post }) => em.findAll(Post, { populate: ['tags'], strategy: 'joined' }),
    (em, { Post }) => em.findAll(Post, { populate: ['tags'], strategy: 'select-in' }),
    (em, { Post }) => em.find(Post, { tags: { rank: 2 } }),
    (em, { Post }) => em.find(Post, { tags: { $some: { rank: 2 } } }),
  ];
  for (const read of reads) await same(read, { schema: 'acme' });
});

test('conditions beside a group of keys, or under a negation, count as they do in SQL', async () => {
  const { same } = await twinWorld(shops, { seed: ITEMS });
  await same((em, { Shop }) => em.find(Shop, { items: { $or: [{ id: 1 }, { id: 2 }], shop: 7 } }));
  await same((em, { Item }) => em.find(Item, { $not: { id: 1 } }));
  await same((em, { Item }) => em.find(Item, { $not: { shop: { id: 1 } } }));
  await same((em, { Shop }) => em.find(Shop, { items: { $every: { id: 1 } } }));
});

test('required references below an empty optional one remove no owner', async () => {
  const define = () => {
    const World = entity('World', { id });
    const Land = entity('Land', { id, world: { kind: 'm:1', entity: () => World } });
    const Town = entity('Town', { id, land: { kind: 'm:1', entity: () => Land } });
    const Ship = entity('Ship', { id, port: { kind: 'm:1', entity: () => Town, nullable: true } });
    return { Ship, entities: [World, Land, Town, Ship] };
  };
  const { same } = await twinWorld(define, { seed: 'insert into ship values (1, null)' });
  await same((em, { Ship }) => em.findAll(Ship, { populate: ['port.land.world'], strategy: 'joined' }));
});
