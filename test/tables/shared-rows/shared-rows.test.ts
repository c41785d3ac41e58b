import { inspect } from 'node:util';
import { Cascade, Collection, EntitySchema, ref, serialize, Type, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, finderCache } from '../../../src/index.ts';
import { blog } from '../../support/blog.ts';
import { createWorld, json } from '../../support/world.ts';

const id = { type: 'integer', primary: true };
const text = { type: 'string' };
const writes = (statements) =>
  statements
    .filter((sql) => /^(insert|update|delete)/.test(sql))
    .map((sql) => sql.match(/^\w+ (?:into |from )?"\w+"/)[0]);

test('a row is an instance of its class and serialises as the entity does', async () => {
  const { Category, bySlug, oracle } = await blog();
  const funny = await bySlug.find('funny');
  const entity = await oracle.em.fork().findOne(Category, 1);
  expect(funny).toBeInstanceOf(Category);
  expect([funny.title, funny.shout(), funny.secret]).toEqual(['Funny (funny)', 'FUNNY', 's1']);
  expect(JSON.stringify(funny)).toBe(JSON.stringify(entity));
  expect(JSON.stringify(funny)).not.toContain('s1');
  expect(wrap(funny).toObject()).toEqual(wrap(entity).toObject());
  expect(serialize(funny, { exclude: ['name'] })).toEqual(serialize(entity, { exclude: ['name'] }));
  expect(inspect(funny)).toContain("slug: 'funny'");
  expect({ ...funny }.since).toEqual(entity.since);
});

test('nothing that a reader does to a row reaches another', async () => {
  const { Category, bySlug, orm } = await blog();
  const funny = await bySlug.find('funny');
  const before = json(funny);
  const throwing = [
    () => Object.assign(funny, { name: 'x' }),
    () => Object.assign(funny, { since: new Date() }),
    () => Object.assign(funny, { extra: 1 }),
    () => Object.assign(funny, { section: null }),
    () => Object.assign(funny.section, { id: 9 }),
    () => Object.assign(funny.settings.size, { w: 9 }),
    () => funny.settings.colors.push('blue'),
    () => Object.defineProperty(funny, 'name', { value: 'x' }),
    () => wrap(funny).assign({ name: 'x' }),
    () => funny.posts.add({}),
  ];
  for (const attempt of throwing) expect(attempt).toThrow(TypeError);
  orm.em.fork().assign(funny, { settings: { size: { w: 2 } } }, { mergeObjectProperties: true });
  funny.since.setFullYear(1999);
  wrap(funny).populated(true);
  wrap(funny).setSerializationContext({ exclude: ['name'] });
  wrap(funny).setSchema('other');
  wrap(funny).toObject().since.setFullYear(1999);
  ref(funny).set(orm.em.fork().getReference(Category, 2));
  expect(json(await bySlug.find('funny'))).toEqual(before);
  expect(ref(funny).unwrap()).toBe(funny);
});

test('outside a request, its collections and bare references cannot be loaded', async () => {
  const { bySlug } = await blog();
  const funny = await bySlug.find('funny');
  const attempts = [
    () => funny.posts.init(),
    () => funny.posts.loadItems(),
    () => funny.posts.loadCount(),
    async () => funny.posts.getItems(),
    () => wrap(funny).populate(['posts']),
    () => wrap(funny.section).init(),
    () => ref(funny.section).load(),
  ];
  for (const attempt of attempts) {
    await expect(attempt()).rejects.toMatchObject({
      code: 'NOT_LOADABLE',
      message: expect.stringContaining('em.findOne'),
    });
  }
  expect([funny.section.id, wrap(funny.section).isInitialized(), funny.posts.isInitialized()]).toEqual([
    1,
    false,
    false,
  ]);
});

describe('a row identifies its database row', () => {
  const assignments = {
    'by assignment': async (em, { Post }, funny) => Object.assign(await em.findOne(Post, 2), { category: funny }),
    'by assign()': async (em, { Post }, funny) => em.assign(await em.findOne(Post, 2), { category: funny }),
    'by ref()': async (em, { Post }, funny) => em.assign(await em.findOne(Post, 2), { category: ref(funny) }),
    'in em.create': (em, { Post }, funny) => em.create(Post, { title: 'New', category: funny }),
    'on a new instance': (em, { Post }, funny) => {
      const post = Object.assign(new Post(), { title: 'New', category: funny });
      em.persist(post);
      return post;
    },
    'inside a transaction': (em, { Post }, funny) =>
      em.transactional((tx) => tx.create(Post, { title: 'New', category: funny })),
  };
  for (const [name, assign] of Object.entries(assignments)) {
    test(`${name}: flush writes the foreign key and nothing else`, async () => {
      const world = await blog();
      const funny = await world.bySlug.find('funny');
      const em = world.orm.em.fork();
      let post;
      const statements = await world.sent(async () => {
        post = await assign(em, world, funny);
        await em.flush();
      });
      expect(writes(statements)).toEqual([expect.stringMatching(/"post"$/)]);
      expect(await world.sql(`select category_id from post where id = ${post.id}`)).toEqual([{ category_id: 1 }]);
      expect(await world.sent(() => em.flush())).toEqual([]);
      expect(ref(post.category).unwrap()).toBe(em.getReference(world.Category, 1));
      expect(wrap(funny, true).__em).toBeUndefined();
      expect(await em.findOne(world.Category, 1)).not.toBe(funny);
      expect(world.bySlug.peek('funny')).toBe(funny);
    });
  }

  test('in conditions and native calls', async () => {
    const { Category, Post, bySlug, orm } = await blog();
    const [funny, news] = await bySlug.findMany(['funny', 'news']);
    const em = orm.em.fork();
    expect((await em.find(Post, { category: funny })).map((post) => post.id)).toEqual([1]);
    expect(await em.count(Post, { category: { $in: [funny, ref(news)] } })).toBe(2);
    expect(await em.count(Category, { section: funny.section })).toBe(2);
    await em.nativeUpdate(Post, { category: news }, { category: funny });
    await em.insert(Post, { title: 'Native', category: funny });
    expect(await em.qb(Post).where({ category: funny }).getCount()).toBe(3);
  });

  test('in a many-to-many collection, where it equals the loaded entity with its key', async () => {
    const { Tag, Post, orm, sql, sent } = await blog();
    const [fresh, hot] = await Tag.finderCache().findMany([1, 2]);
    const tagsOf = async (post) =>
      (await sql(`select tag_id from post_tags where post_id = ${post.id} order by 1`)).map((row) => row.tag_id);
    const em = orm.em.fork();
    const post = await em.findOne(Post, 1, { populate: ['tags'] });
    expect([post.tags.contains(fresh), post.tags.contains(hot)]).toEqual([true, false]);
    post.tags.add(fresh, hot);
    post.tags.add(await em.findOne(Tag, 2));
    expect(new Set(writes(await sent(() => em.flush())))).toEqual(new Set(['insert into "post_tags"']));
    expect(await tagsOf(post)).toEqual([1, 2]);
    post.tags.remove(fresh);
    await em.flush();
    expect(await tagsOf(post)).toEqual([2]);
    post.tags.set([fresh]);
    const created = em.create(Post, { title: 'New', tags: [fresh, hot] });
    await em.flush();
    expect([await tagsOf(post), await tagsOf(created)]).toEqual([[1], [1, 2]]);
    await em.remove(created).flush();
    expect(Tag.finderCache().peek(1)).toBe(fresh);
  });

  test("on the inverse side, and in em.remove, through the caller's own reference", async () => {
    const { Tag, Post, bySlug, orm, sql } = await blog();
    const em = orm.em.fork();
    await em
      .remove([await bySlug.find('cats')])
      .remove(await Tag.finderCache().find(2))
      .flush();
    expect(await bySlug.find('cats')).toBeNull();
    expect(await sql('select id from tag')).toEqual([{ id: 1 }]);
    expect(await em.count(Post)).toBe(2);
  });
});

test("one request's flush never writes another's pending entity", async () => {
  const { Post, Tag, bySlug, orm, sql } = await blog();
  const [funny, hot] = [await bySlug.find('funny'), await Tag.finderCache().find(2)];
  const [mine, theirs] = [orm.em.fork(), orm.em.fork()];
  theirs.create(Post, { title: 'Theirs', category: funny, tags: [hot] });
  const post = mine.create(Post, { title: 'Mine', category: funny, tags: [hot] });
  mine.persist(funny);
  mine.merge(funny);
  await mine.flush();
  orm.em.fork().merge(post);
  expect((await sql('select title from post where id > 2')).map((row) => row.title)).toEqual(['Mine']);
  expect([funny.posts.getItems(false), hot.posts.getItems(false)]).toEqual([[], []]);
  expect([wrap(funny, true).__em, wrap(hot, true).__em]).toEqual([undefined, undefined]);
});

test("populating an owner leaves no trace on the row, and reaches past it through the caller's own entity", async () => {
  const { Post, Tag, bySlug, orm } = await blog();
  const [funny, hot] = [await bySlug.find('funny'), await Tag.finderCache().find(2)];
  const before = json([funny, hot]);
  const em = orm.em.fork();
  const post = em.create(Post, { title: 'New', category: funny, tags: [hot] });
  await em.flush();
  await em.populate(post, ['category', 'tags'], { exclude: ['category.name'] });
  expect(json(post).category.slug).toBe('funny');
  await em.populate(post, ['category.section', 'category.posts', 'tags.posts']);
  expect([post.category.section.name, post.category.posts.length, post.tags[0].posts.length]).toEqual(['Fun', 2, 1]);
  expect(json([funny, hot])).toEqual(before);
});

test('a read-only reference can be assigned too', async () => {
  const { Category, bySlug, orm } = await blog();
  const { section } = await bySlug.find('news');
  const em = orm.em.fork();
  const created = em.create(Category, { slug: 'sport', name: 'Sport', section });
  await em.flush();
  await em.populate(created, ['section']);
  expect([created.section.name, section.name]).toEqual(['Serious', undefined]);
});

class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
  add(cents) {
    this.#cents += cents;
  }
}

class MoneyType extends Type {
  convertToDatabaseValue = (value) => (value instanceof Money ? value.cents : value);
  convertToJSValue = (value) => (value === null || value instanceof Money ? value : new Money(value));
  toJSON = (value) => value?.cents;
  getColumnType = () => 'int';
}

async function shop(options, more = {}) {
  class Address {
    get label() {
      return `in ${this.city}`;
    }
  }
  class Store {
    static finderCache = finderCache(options);
  }
  const address = new EntitySchema({
    class: Address,
    embeddable: true,
    properties: { city: text, built: { type: 'datetime', nullable: true } },
  });
  const Region = new EntitySchema({
    name: 'Region',
    properties: { id, name: text, parent: { kind: 'm:1', entity: () => Region, nullable: true } },
  });
  const Manager = new EntitySchema({
    name: 'Manager',
    properties: { id, store: { kind: '1:1', entity: () => Store, inversedBy: 'manager', nullable: true, ref: true } },
  });
  const embedded = { kind: 'embedded', entity: () => Address };
  const store = new EntitySchema({
    class: Store,
    ...more.schema,
    properties: {
      id,
      address: embedded,
      branches: { ...embedded, array: true },
      codes: { type: 'string[]' },
      logo: { type: 'blob' },
      rent: { type: new MoneyType() },
      story: { type: 'text', lazy: true },
      region: { kind: 'm:1', entity: () => Region, ref: true, ...more.region },
      manager: { kind: '1:1', entity: () => Manager, mappedBy: 'store', nullable: true },
    },
  });
  const seed = `insert into region values (1, 'World', null), (2, 'North', 1);
    insert into store (id, address_city, address_built, branches, codes, logo, rent, story, region_id)
    values (1, 'Oslo', '2001-01-01Z', '[{"city": "Bergen"}]', '{a,b}', '\\x0102', 500, 'Long', 2), (2, 'Rome', null, '[]', '{}', '', 1, '', 1);
    insert into manager values (1, 1), (2, null)`;
  return {
    Store,
    Address,
    Region,
    Manager,
    ...(await createWorld({ entities: [address, Region, Manager, store], seed })),
  };
}

test('embeddables, arrays, buffers and custom types cannot be changed for the next reader', async () => {
  const { Store, Address, oracle } = await shop();
  const row = await Store.finderCache().find(1);
  const expected = json(await oracle.em.fork().findOne(Store, 1));
  expect(json(row)).toEqual(expected);
  expect(row.address).toBeInstanceOf(Address);
  expect([row.branches[0].label, row.rent.cents, row.story]).toEqual(['in Bergen', 500, undefined]);
  for (const attempt of [
    () => Object.assign(row.address, { city: 'x' }),
    () => Object.assign(row.branches[0], { city: 'x' }),
    () => row.branches.pop(),
    () => row.codes.sort(),
  ]) {
    expect(attempt).toThrow(TypeError);
  }
  row.logo.fill(0);
  row.rent.add(1);
  row.address.built.setTime(0);
  row.region.set(row);
  expect(json(row)).toEqual(expected);
  expect(await Store.finderCache('rent').find(new Money(500))).toBe(row);
});

test('populated and eager relations are shared rows, serialised as the ORM would', async () => {
  const populate = ['region.parent', 'story'];
  const named = await shop({ populate });
  const row = await named.Store.finderCache().find(1);
  expect([row.region.$.parent.name, row.story, (await row.region.load()).name]).toEqual(['World', 'Long', 'North']);
  expect(() => Object.assign(row.region.$.parent, { name: 'x' })).toThrow(TypeError);
  expect(json(row)).toEqual(json(await named.oracle.em.fork().findOne(named.Store, 1, { populate })));

  const eager = await shop({}, { region: { eager: true } });
  expect(json(await eager.Store.finderCache().find(1))).toEqual(
    json(await eager.oracle.em.fork().findOne(eager.Store, 1)),
  );
});

test('a row can be the target of a one-to-one with an inverse side', async () => {
  const { Store, Manager, orm, sql, sent } = await shop();
  const rome = await Store.finderCache().find(2);
  const em = orm.em.fork();
  const manager = await em.findOne(Manager, 2);
  manager.store = ref(rome);
  expect(writes(await sent(() => em.flush()))).toEqual(['update "manager"']);
  expect(rome.manager).toBeNull();
  expect((await Store.finderCache().find(2)).manager.id).toBe(2);
  manager.store = null;
  await em.flush();
  expect(await sql('select store_id from manager where id = 2')).toEqual([{ store_id: null }]);
});

test('onLoad hooks have run, and may look up the table that is loading', async () => {
  const hooks = {
    onLoad: [
      async ({ entity }) => {
        entity.notes = {
          seen: [entity.id],
          neighbour: entity.id === 1 ? (await entity.constructor.finderCache().find(2)).address.city : null,
        };
      },
    ],
  };
  const { Store } = await shop({}, { schema: { hooks } });
  const row = await Store.finderCache().find(1);
  expect(row.notes).toEqual({ seen: [1], neighbour: 'Rome' });
  expect(() => row.notes.seen.push(2)).toThrow(TypeError);
});

test('a class with private fields and forceConstructor keeps working, and stays read-only', async () => {
  class Level {
    static finderCache = finderCache();
    #name = 'unset';
    get name() {
      return this.#name;
    }
    set name(name) {
      this.#name = name;
    }
  }
  const schema = new EntitySchema({ class: Level, forceConstructor: true, properties: { id, name: text } });
  await createWorld({ entities: [schema], seed: `insert into level values (1, 'Gold')` });
  const gold = await Level.finderCache('name').find('Gold');
  expect(() => Object.assign(gold, { name: 'x' })).toThrow(TypeError);
  expect([gold.id, gold.name]).toEqual([1, 'Gold']);
});

test('composite keys, and relations that write to or remove their target', async () => {
  class Zone {
    rates = new Collection(this);
  }
  const zone = new EntitySchema({
    class: Zone,
    properties: { id, rates: { kind: '1:m', entity: () => Rate, mappedBy: 'zone' } },
  });
  const Rate = cached(
    new EntitySchema({
      name: 'Rate',
      properties: {
        year: id,
        code: { ...text, primary: true },
        zone: { kind: 'm:1', entity: () => Zone, nullable: true },
      },
    }),
  );
  const Bill = cached(
    new EntitySchema({
      name: 'Bill',
      properties: { id, rate: { kind: 'm:1', entity: () => Rate, cascade: [Cascade.ALL], nullable: true } },
    }),
  );
  const seed = `insert into zone values (1); insert into rate (year, code) values (2020, 'a'), (2021, 'a')`;
  const { orm, sql } = await createWorld({ entities: [zone, Rate, Bill], seed });
  const [old, current] = await Rate.finderCache().findMany([['2020', 'a'], { year: 2021, code: 'a' }]);
  const em = orm.em.fork();
  const bill = em.create(Bill, { id: 1, rate: old });
  (await em.findOne(Zone, 1, { populate: ['rates'] })).rates.add(current);
  await em.flush();
  expect((await Rate.finderCache('zone').find(1)).year).toBe(2021);
  expect(current.zone).toBeNull();
  const bills = await Bill.finderCache('rate').findMany([
    old,
    [2020, 'a'],
    { year: '2020', code: 'a' },
    current,
    [1, 'x'],
  ]);
  expect(bills.map((row) => row?.id)).toEqual([1, 1, 1, undefined, undefined]);
  await em.remove(bill).flush();
  expect(await sql('select year from rate')).toEqual([{ year: 2021 }]);
});
