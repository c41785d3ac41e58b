import { AsyncLocalStorage } from 'node:async_hooks';
import { EntitySchema, RequestContext, raw } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached, finderCache } from '../../../src/index.ts';
import { blog, TTL } from '../../support/blog.ts';
import { addFilter, VERSION } from '../../support/version.ts';
import { createWorld, json } from '../../support/world.ts';

const id = { type: 'integer', primary: true };
const text = { type: 'string' };
const slugs = async (finder) => (await finder.all()).map((row) => row.slug).sort();

async function tenants(names, table) {
  const Plan = cached(
    new EntitySchema({ name: 'Plan', schema: '*', properties: { id, code: text, owner: text } }),
    table,
  );
  const Unit = cached(new EntitySchema({ name: 'Unit', schema: 'common', properties: { id } }));
  const world = await createWorld({ entities: [Plan, Unit], seed: 'insert into common.unit values (1)' });
  for (const name of names) {
    await world.sql(`create schema "${name}"; create table "${name}".plan (id int primary key, code text, owner text);
      insert into "${name}".plan values (1, 'pro', '${name}')`);
  }
  return { Plan, Unit, ...world };
}

test('each schema has its own rows, however the EntityManager got it', async () => {
  const { Plan, Unit, orm, cache, clock, sql, sent } = await tenants(['a', 'B b']);
  const byCode = Plan.finderCache('code');
  const assigned = orm.em.fork();
  assigned.schema = 'a';
  const owners = async () => [
    (await byCode.using(assigned).find('pro')).owner,
    (await byCode.using(orm.em.fork({ schema: 'B b' }).fork()).find('pro')).owner,
    (await RequestContext.create(orm.em, () => byCode.find('pro'), { schema: 'a' })).owner,
  ];
  expect(await owners()).toEqual(['a', 'B b', 'a']);
  expect(await sent(owners)).toEqual([]);

  await assigned.nativeUpdate(Plan, 1, { owner: 'A2' });
  expect(await owners()).toEqual(['A2', 'B b', 'A2']);
  await sql(`update "B b".plan set owner = 'B2'`);
  clock.advance(TTL);
  expect(await owners()).toEqual(['A2', 'B2', 'A2']);

  expect(await Unit.finderCache().using(assigned).find(1)).toBe(await Unit.finderCache().find(1));
  expect(cache.stats().Unit.snapshots).toBe(1);
});

test('the number of snapshots is bounded, and an evicted tenant is still right', async () => {
  const names = ['a', 'b', 'c', 'd'];
  const { Plan, orm, cache } = await tenants(names, { maxSnapshots: 2 });
  for (let round = 0; round < 2; round++) {
    const rows = await Promise.all(names.map((schema) => Plan.finderCache().using(orm.em.fork({ schema })).find(1)));
    expect(rows.map((row) => row.owner)).toEqual(names);
    expect(cache.stats().Plan.snapshots).toBe(2);
  }
});

test('a default filter applies to finders, on a miss too', async () => {
  const { bySlug, cache, sent } = await blog({
    schema: { filters: { live: { cond: { active: true }, default: true }, off: { cond: { id: 0 } } } },
  });
  await cache.warm();
  expect(await sent(async () => expect(await slugs(bySlug)).toEqual(['funny', 'news']))).toEqual([]);
  expect(await bySlug.find('cats')).toBeNull();
});

const conds = { sync: (args) => ({ kind: args.kind }), async: async (args) => ({ kind: args.kind }) };
for (const [name, cond] of Object.entries(conds)) {
  test(`filter parameters select the snapshot (${name} filter)`, async () => {
    const { Category, bySlug, cache, orm, oracle, sent } = await blog({
      schema: { filters: { tenant: { cond, default: true } } },
    });
    await cache.warm();
    const as = (kind) => {
      const em = orm.em.fork();
      em.setFilterParams('tenant', { kind });
      return bySlug.using(em);
    };
    const both = () => Promise.all([slugs(as('light')), slugs(as('heavy'))]);
    expect(await both()).toEqual([['cats', 'funny'], ['news']]);
    expect(await sent(both)).toEqual([]);
    expect((await as('light').find('funny')).id).toBe(1);
    expect(await as('heavy').find('funny')).toBeNull();
    expect(as('heavy').peek('funny')).toBeUndefined();

    const expected = await oracle.em
      .fork()
      .findOne(Category, 1)
      .catch((error) => error);
    await expect(bySlug.find('funny')).rejects.toThrow(expected.message);
  });
}

test('a filter that reads its own context is evaluated for each caller', async () => {
  const tenant = new AsyncLocalStorage();
  const filters = { tenant: { cond: () => ({ kind: tenant.getStore() }), args: false, default: true } };
  const { Category, bySlug, orm } = await blog({ schema: { filters } });
  const both = () => Promise.all(['light', 'heavy'].map((kind) => tenant.run(kind, () => slugs(bySlug))));
  expect(await both()).toEqual([['cats', 'funny'], ['news']]);
  await orm.em.fork().nativeDelete(Category, 3, { filters: false });
  expect(await both()).toEqual([['funny'], ['news']]);
});

test('a filter added to one EntityManager holds for it and its forks only', async () => {
  const { Category, bySlug, orm } = await blog();
  expect((await bySlug.find('cats')).id).toBe(3);
  const em = orm.em.fork();
  const earlier = em.fork();
  addFilter(em, 'live', { active: true }, Category);
  expect(await bySlug.using(em).find('cats')).toBeNull();
  expect(await bySlug.using(em.fork()).find('cats')).toBeNull();
  expect((await bySlug.using(earlier).find('cats')).id).toBe(3);
  expect((await bySlug.find('cats')).id).toBe(3);
});

const uncacheable = {
  'the time': () => ({ since: { $lt: new Date() } }),
  'raw SQL': () => ({ [raw('length(slug)')]: 5 }),
  'a pattern': () => ({ slug: /^fun/ }),
  'a table that is not watched': () => ({ posts: { title: 'First' } }),
};
for (const [name, cond] of Object.entries(uncacheable)) {
  test(`a filter that uses ${name} goes to SQL`, async () => {
    const { bySlug, cache } = await blog({ schema: { filters: { odd: { cond, args: false, default: true } } } });
    expect(await slugs(bySlug)).toEqual(['funny']);
    expect(cache.stats().Category).toMatchObject({ loads: 0, bypasses: { filter: 1 } });
  });
}

test("a filter on a relation's target acts as it does in MikroORM", async () => {
  const filters = { live: { cond: { live: true }, default: true } };
  const Group = new EntitySchema({ name: 'Group', filters, properties: { id, live: { type: 'boolean' } } });
  const relation = { kind: 'm:1', entity: () => Group };
  const Item = cached(
    new EntitySchema({ name: 'Item', properties: { id, main: relation, extra: { ...relation, nullable: true } } }),
    { orderBy: { id: 'asc' } },
  );
  const seed = `insert into "group" values (1, true), (2, false); insert into item values (1, 1, 1), (2, 2, 1), (3, 1, 2)`;
  const { orm, oracle } = await createWorld({ entities: [Group, Item], seed });
  for (const live of [false, true]) {
    await orm.em.fork().nativeUpdate(Group, 2, { live }, { filters: false });
    expect(json(await Item.finderCache().all())).toEqual(
      json(await oracle.em.fork().findAll(Item, { orderBy: { id: 'asc' } })),
    );
    expect(json(await Item.finderCache('extra').findAll(2))).toEqual(
      json(await oracle.em.fork().find(Item, { extra: 2 })),
    );
  }
});

test('single-table inheritance: each class finds its own rows, as instances of their classes', async () => {
  class Animal {
    static finderCache = finderCache();
  }
  class Dog extends Animal {}
  class Cat extends Animal {}
  const entities = [
    new EntitySchema({ class: Animal, abstract: true, discriminatorColumn: 'type', properties: { id, name: text } }),
    new EntitySchema({
      class: Dog,
      extends: Animal,
      discriminatorValue: 'dog',
      properties: { tricks: { type: 'integer', nullable: true } },
    }),
    new EntitySchema({ class: Cat, extends: Animal, discriminatorValue: 'cat', properties: {} }),
  ];
  const seed = `insert into animal (id, name, type, tricks) values (1, 'Rex', 'dog', 3), (2, 'Tom', 'cat', null)`;
  const { orm, oracle } = await createWorld({ entities, seed });
  expect((await Animal.finderCache().all()).map((row) => row.constructor)).toEqual([Dog, Cat]);
  expect(json(await Animal.finderCache().all())).toEqual(json(await oracle.em.fork().findAll(Animal)));
  expect((await Dog.finderCache('name').find('Rex')).tricks).toBe(3);
  expect(await Dog.finderCache('name').find('Tom')).toBeNull();
  expect(await Cat.finderCache('name').find('Tom')).toBeInstanceOf(Cat);
  await orm.em.fork().nativeUpdate(Dog, 1, { name: 'Max' });
  expect((await Animal.finderCache().find(1)).name).toBe('Max');
});

test('a transaction that sets a search path reads from SQL', async () => {
  const { bySlug, cache, orm, sql } = await blog();
  await cache.warm();
  await sql('create schema other; create table other.category as select * from category where id = 2');
  await orm.em.fork().transactional(async (em) => {
    await em.execute('set local search_path to other');
    expect(await slugs(bySlug)).toEqual(['news']);
  });
});

test('a view follows the tables in dependsOn at once, and any other write within ttl', async () => {
  const Sale = new EntitySchema({ name: 'Sale', properties: { id, amount: { type: 'integer' } } });
  const Total = cached(new EntitySchema({ name: 'Total', properties: { id, sum: { type: 'integer' } } }), {
    dependsOn: [Sale],
  });
  const seed = 'drop table total; create view total as select 1 as id, coalesce(sum(amount), 0)::int as sum from sale';
  const { orm, clock, sql } = await createWorld({ entities: [Sale, Total], seed });
  const sum = async () => (await Total.finderCache().find(1)).sum;
  expect(await sum()).toBe(0);
  await orm.em.fork().insert(Sale, { id: 1, amount: 5 });
  expect(await sum()).toBe(5);
  await sql('insert into sale values (2, 2)');
  clock.advance(TTL);
  expect(await sum()).toBe(7);
});

test('a formula follows the tables that it names, and one that reads the clock goes to SQL', async () => {
  const Member = new EntitySchema({ name: 'Member', properties: { id } });
  const formula = (sql) => ({ type: 'integer', formula: () => sql });
  const Club = cached(
    new EntitySchema({ name: 'Club', properties: { id, size: formula('(select count(*)::int from member)') } }),
  );
  const Timer = cached(
    new EntitySchema({ name: 'Timer', properties: { id, year: formula('extract(year from now())::int') } }),
  );
  const { orm, cache } = await createWorld({
    entities: [Member, Club, Timer],
    seed: 'insert into club values (1); insert into timer values (1)',
  });
  expect((await Club.finderCache().find(1)).size).toBe(0);
  await orm.em.fork().insert(Member, { id: 1 });
  expect((await Club.finderCache('size').find(1)).id).toBe(1);
  expect((await Timer.finderCache().find(1)).year).toBeGreaterThan(2000);
  expect(cache.stats().Timer.bypasses).toEqual({ volatile: 1 });
});

test('one class in two ORMs: each cache has its own rows, and a bare finder says that it cannot choose', async () => {
  const { Category, entities, cache, orm } = await blog();
  const other = await createWorld({ entities, seed: `insert into category (slug, name) values ('funny', 'Other')` });
  expect((await cache.finder(Category, 'slug').find('funny')).name).toBe('Funny');
  expect((await other.cache.finder(Category, 'slug').find('funny')).name).toBe('Other');
  const bare = Category.finderCache('slug');
  expect((await bare.using(other.orm.em.fork()).find('funny')).name).toBe('Other');
  expect((await RequestContext.create(orm.em, () => bare.find('funny'))).name).toBe('Funny');
  await expect(bare.find('funny')).rejects.toMatchObject({ code: 'AMBIGUOUS_ORM', entity: 'Category' });
  await orm.close();
  expect((await bare.find('funny')).name).toBe('Other');
});

// Session contexts came with 7.2.
if (VERSION >= 7.2) {
  test('a session context that sets a role reads from SQL, and one with variables alone does not', async () => {
    const { bySlug, cache, orm, sql, sent, clientUrl } = await blog();
    await cache.warm();
    const role = `guest_${clientUrl.split('/').at(-1)}`;
    await sql(`create role ${role}`);
    const guest = bySlug.using(orm.em.fork({ session: { role } }));
    await expect(guest.find('funny')).rejects.toThrow('permission denied');
    const tenant = bySlug.using(orm.em.fork({ session: { variables: { 'app.tenant': 1 } } }));
    expect(await sent(() => tenant.findOrFail('funny'))).toEqual([]);
  });
}
