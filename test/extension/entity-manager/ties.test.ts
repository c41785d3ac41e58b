// Keys are random, so that their order is not that of the scan. `seq` numbers the rows as they were inserted.
import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { ids, twinWorld } from '../../support/catalog-world.ts';
import { isMissing } from '../../support/databases.ts';
import { diceFrom } from '../../support/random.ts';
import { MAJOR, VERSION } from '../../support/version.ts';

const uuid = (n) => `${((n * 2654435761) % 2 ** 32).toString(16).padStart(8, '0')}-0000-4000-8000-000000000000`;
const range = (count) => Array.from({ length: count }, (_, i) => i + 1);
const byCursor = (em, entity, options) => em.findByCursor(entity, ...(MAJOR === 6 ? [{}, options] : [options]));

function shop({ table, entity } = {}) {
  const [id, number] = [
    { type: 'uuid', primary: true },
    { type: 'integer', nullable: true },
  ];
  const items = { kind: '1:m', entity: () => Item, mappedBy: 'shelf' };
  const Tag = cached(new EntitySchema({ name: 'Tag', properties: { id, seq: number } }));
  const tags = { kind: 'm:n', entity: () => Tag, owner: true };
  const Shelf = cached(new EntitySchema({ name: 'Shelf', properties: { id, floor: number, items, tags } }));
  const shelf = { kind: 'm:1', entity: () => Shelf, nullable: true };
  const properties = { id, seq: number, few: number, many: number, name: { type: 'string' }, shelf };
  const Item = cached(new EntitySchema({ name: 'Item', properties, ...entity }), table);
  return { Tag, Shelf, Item, entities: [Tag, Shelf, Item] };
}

function shopOf(size, { table, entity, ...options } = {}) {
  const shelves = Math.ceil(size / 30) + 1;
  async function fill({ em }, { Tag, Shelf, Item }) {
    const insert = (type, count, row) =>
      em.fork().insertMany(
        type,
        range(count).map((seq) => ({ id: uuid(seq), ...row(seq) })),
      );
    await insert(Tag, 6, (seq) => ({ seq }));
    await insert(Shelf, shelves, (seq) => ({ floor: seq % 9 }));
    await insert(Item, size, (seq) => ({
      seq,
      few: seq % 3 || null,
      many: (seq * 37) % 500,
      name: `n${(seq * 13) % 300}`,
      shelf: uuid(1 + (seq % shelves)),
    }));
  }
  return twinWorld(() => shop({ table, entity }), { fill, ...options });
}

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  test.skipIf(isMissing(database))(`on ${database}, a read with no order has the rows that SQL has`, async () => {
    const { same } = await shopOf(30, { database });
    for (const read of [
      (em, { Item }) => em.findAll(Item),
      (em, { Item }) => em.findAndCount(Item, {}, { limit: 5, offset: 5 }),
      (em, { Item }) => em.findOne(Item, { few: 2 }),
      (em, { Item }) => em.find(Item, { many: { $gt: 100 } }, { limit: 4 }),
      (em, { Item }) => em.find(Item, { few: [2, 1] }, { limit: 4, offset: 1 }),
    ]) {
      expect(await same(read)).toEqual([]);
    }
  });
}

test("up to six rows, PostgreSQL's sort is stable too, in either direction and for cursors", async () => {
  const { same, fork, Item, cache, sql } = await shopOf(6);
  const reads = [
    (em, { Item }) => em.findAll(Item, { orderBy: { few: 'asc' } }),
    (em, { Item }) => em.findAll(Item, { orderBy: { few: 'desc' }, limit: 3, offset: 1 }),
    (em, { Item }) => em.findOne(Item, { seq: { $gt: 0 } }, { orderBy: { few: 'desc nulls last' } }),
    (em, { Item }) => em.find(Item, [5, 3, 6, 1].map(uuid)),
    async (em, { Item }) => ids((await byCursor(em, Item, { orderBy: { few: 'asc' }, first: 3 })).items),
    async (em, { Item }) => ids((await byCursor(em, Item, { orderBy: { few: 'asc' }, last: 3 })).items),
    (em, { Shelf }) => em.findAll(Shelf, { populate: ['items'], strategy: 'select-in' }),
  ];
  for (const read of reads) expect(await same(read)).toEqual([]);
  // An update moves the row to the end of the table.
  await fork().nativeUpdate(Item, uuid(1), { name: 'moved' });
  await sql('analyze');
  await cache.warm();
  for (const read of reads) expect(await same(read)).toEqual([]);
  expect((await fork().findAll(Item)).map(({ seq }) => seq)).toEqual([2, 3, 4, 5, 6, 1]);
});

test('a joined collection has the order of its own table', async () => {
  const { fork, sent, Shelf } = await shopOf(8);
  const read = async (more) => {
    const shelf = await fork().findOne(Shelf, uuid(1), { populate: ['items'], strategy: 'joined', ...more });
    return shelf.items.map(({ seq }) => seq);
  };
  const statements = await sent(async () => {
    expect(await read()).toEqual([2, 4, 6, 8]);
    expect(await read({ populateOrderBy: { items: { few: 'desc' } } })).toEqual([6, 2, 8, 4]);
  });
  expect(statements).toEqual([]);
});

// Before 6.6, a many-to-many is loaded by SQL.
test.skipIf(VERSION < 6.6)("a many-to-many has its targets' order, as PostgreSQL's hash join gives it", async () => {
  const links = [4, 1, 6, 3].map((tag) => `('${uuid(1)}', '${uuid(tag)}')`);
  const { same, sql, cache, spawn, Shelf } = await shopOf(1);
  await sql(`insert into shelf_tags values ${links}`);
  cache.reset();
  await cache.warm();
  const tagsOf = async (em, entity, options) => {
    const { tags } = await em.findOne(entity, uuid(1));
    return (await (options ? tags.matching(options) : tags.loadItems())).map(({ seq }) => seq);
  };
  for (const options of [undefined, { limit: 2, offset: 1 }]) {
    expect(await same((em, entities) => tagsOf(em, entities.Shelf, options))).toEqual([]);
  }
  const { orm } = await spawn({ ties: 'key' });
  expect(await tagsOf(orm.em.fork(), Shelf)).toEqual([4, 1, 6, 3]);
  expect(await tagsOf(orm.em.fork(), Shelf, { limit: 2 })).toEqual([4, 1].sort((a, b) => (uuid(a) < uuid(b) ? -1 : 1)));
});

describe('an order that finders have', () => {
  async function expectBothOrders(settings) {
    const { same, Item } = await shopOf(30, settings);
    expect((await Item.finderCache().all()).map(({ seq }) => seq)).toEqual(range(30).reverse());
    expect(await same((em, entities) => em.findOne(entities.Item, { few: 1 }))).toEqual([]);
    expect(await same((em, entities) => em.findAll(entities.Item, { limit: 3 }))).toEqual([]);
  }

  test("from the table's options is not that of EntityManager reads", () =>
    expectBothOrders({ table: { orderBy: { seq: 'desc' } } }));

  test.skipIf(MAJOR < 7)("from the entity's own 'orderBy' is not that of findOne", () =>
    expectBothOrders({ entity: { orderBy: { seq: 'desc' } } }),
  );
});

test('two rows that agree on all columns are both held', async () => {
  const seed = `alter table item drop constraint item_pkey; insert into shelf values ('${uuid(1)}', 1);
    insert into item (id, name, shelf_id) select '${uuid(1)}', 'twin', '${uuid(1)}' from generate_series(1, 2);
    alter table shelf drop constraint shelf_pkey cascade; insert into shelf select * from shelf`;
  const { same } = await twinWorld(() => shop({ table: { where: { shelf: { floor: 1 } } } }), { seed });
  for (const name of ['Item', 'Shelf']) {
    const read = async (em, entities) => (await em.findAndCount(entities[name], {})).map((part) => part.length ?? part);
    expect(await same(read)).toEqual([]);
  }
});

test.each([
  ['scan', { seq: 'asc' }],
  ['key', { id: 'asc' }],
])("with ties: '%s', no index of a large table changes the order", async (ties, last) => {
  const { fork, sent, oracle, twin, Item } = await shopOf(6000, { cache: { ties } });
  const { below, pick, chance } = diceFrom(7);
  const narrow = () =>
    pick([
      () => ({ many: { $in: [below(500), below(500), below(500)] } }),
      () => ({ id: { $in: range(40).map(() => uuid(below(6000) + 1)) } }),
      () => ({ many: { $gt: 470 + below(30) } }),
      () => ({ name: { $like: `n2${below(10)}%` } }),
      () => ({ shelf: { floor: below(9) } }),
    ])();
  const wide = () => pick([{}, { few: null }, { few: 1 }, { many: { $lt: below(500) } }, { seq: { $ne: 5 } }]);
  for (let run = 0; run < 150; run++) {
    const where = pick([narrow, wide, () => ({ $or: [narrow(), narrow()] }), () => ({ $and: [narrow(), wide()] })])();
    const orderBy = chance(0.4) ? [] : [{ [pick(['few', 'many'])]: pick(['asc', 'desc']) }];
    const page = { limit: 1 + below(40), offset: pick([0, 0, below(30), below(600), 5500]) };
    const expected = await oracle.em.fork().find(twin.Item, where, { ...page, orderBy: [...orderBy, last] });
    const read = async () => {
      const found = await fork().find(Item, where, { ...page, orderBy });
      expect(ids(found), JSON.stringify([where, orderBy, page])).toEqual(ids(expected));
    };
    expect(await sent(read)).toEqual([]);
  }
});
