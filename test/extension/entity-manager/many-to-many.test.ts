import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, cachedOnly, memoryStore } from '../../../src/index.ts';
import { TTL } from '../../support/blog.ts';
import { catalog, ids, twinWorld } from '../../support/catalog-world.ts';
import { VERSION } from '../../support/version.ts';

const byId = (a, b) => a.id - b.id;
const tagsOf = (name, options) => async (em, entities) => {
  const owners = await em.findAll(entities[name], { populate: ['tags.status', 'tags.country'], ...options });
  const describeTag = ({ id, name, status, country }) => [id, name, status?.name, country?.code];
  return owners.sort(byId).map(({ tags }) => tags.getItems().sort(byId).map(describeTag));
};
const tablesIn = (statements) =>
  statements.map((sql) => [...sql.matchAll(/(?:from|join) \(?"(\w+)"/g)].map(([, name]) => name));

describe.skipIf(VERSION < 6.6)('between cached tables', () => {
  test('every way to read it sends nothing', async () => {
    const { same } = await catalog();
    const first = (em, { Topic }) => em.findOne(Topic, 1);
    const reads = [
      ...[undefined, 'joined', 'select-in'].map((strategy) => tagsOf('Topic', { strategy })),
      async (em, entities) => ids(await (await first(em, entities)).tags.loadItems()).sort(),
      async (em, entities) => ids(await (await first(em, entities)).tags.loadItems({ dataloader: true })).sort(),
      async (em, entities) => (await first(em, entities)).tags.loadCount(),
      async (em, entities) => (await first(em, entities)).tags.matching({ orderBy: { id: 'desc' }, limit: 1 }),
      async (em, { Tag }) => ids((await em.findOne(Tag, 1, { populate: ['topics'] })).topics.getItems()).sort(),
      async (em, { Depot }) => ids((await em.findOne(Depot, 1, { populate: ['countries'] })).countries.getItems()),
    ];
    for (const read of reads) expect(await cachedOnly(() => same(read)), String(read)).toEqual([]);
  });

  test('a write to the pivot expires it alone, whoever makes it', async () => {
    const { same, fork, sql, clock, cache, Topic, Tag } = await catalog();
    const em = fork();
    const topic = await em.findOne(Topic, 4, { populate: ['tags'] });
    topic.tags.add(await em.findOne(Tag, 2));
    await em.flush();
    expect(tablesIn(await same(tagsOf('Topic'))).flat()).toContain('topic_tags');
    await fork().execute('delete from topic_tags where topic_id = 1');
    await same(tagsOf('Topic'));
    await sql('insert into topic_tags values (1, 3)');
    clock.advance(TTL);
    await same(tagsOf('Topic'));
    expect([cache.stats().topic_tags.loads, cache.stats().Tag.loads]).toEqual([4, 2]);
  });

  test('invalidating either side expires it', async () => {
    const { same, sql, cache, Topic, Tag } = await catalog({ cache: { store: memoryStore() } });
    for (const [i, invalidate] of [() => cache.invalidate(Topic), () => cache.finder(Tag).invalidate()].entries()) {
      await sql(`insert into topic_tags values (4, ${i + 1})`);
      await invalidate();
      await same(tagsOf('Topic'));
    }
  });

  test('a transaction sees its own links, and nobody else does', async () => {
    const { fork, Topic } = await catalog();
    const count = async (em) => (await em.findOne(Topic, 4, { populate: ['tags'] })).tags.length;
    await fork().transactional(async (em) => {
      await em.execute('insert into topic_tags values (4, 1)');
      expect([await count(em), await count(em.fork({ disableContextResolution: true }))]).toEqual([1, 0]);
    });
  });

  test('a pivot past maxRows is read from SQL, alone, and fails no warming', async () => {
    const define = () => {
      const id = { type: 'integer', primary: true };
      const Tag = cached(new EntitySchema({ name: 'Tag', properties: { id } }), { maxRows: 3 });
      const Topic = cached(
        new EntitySchema({ name: 'Topic', properties: { id, tags: { kind: 'm:n', entity: () => Tag } } }),
      );
      return { Topic, entities: [Tag, Topic] };
    };
    const seed = `insert into tag values (1), (2); insert into topic values (1), (2);
      insert into topic_tags select * from topic, tag`;
    const { same, cache } = await twinWorld(define, { seed });
    expect(tablesIn(await same(tagsOf('Topic', { populate: ['tags'], strategy: 'select-in' })))).toEqual([
      ['topic_tags'],
    ]);
    expect(cache.stats().topic_tags).toMatchObject({ rows: 0, bypasses: { 'max-rows': 1 } });
  });

  test("a pivot entity that is not declared serves the relation, and not the user's own reads", async () => {
    const define = () => {
      const id = { type: 'integer', primary: true };
      const side = (entity) => ({ kind: 'm:1', entity, primary: true });
      const Tag = cached(new EntitySchema({ name: 'Tag', properties: { id } }));
      const tags = { kind: 'm:n', entity: () => Tag, pivotEntity: () => Link };
      const Topic = cached(new EntitySchema({ name: 'Topic', properties: { id, tags } }));
      const properties = { topic: side(() => Topic), tag: side(() => Tag), note: { type: 'string' } };
      const Link = new EntitySchema({ name: 'Link', properties });
      return { Topic, Link, entities: [Tag, Topic, Link] };
    };
    const seed = `insert into tag values (1); insert into topic values (1); insert into link values (1, 1, 'a')`;
    const { same, cache, Link } = await twinWorld(define, { seed });
    expect(await same(tagsOf('Topic', { populate: ['tags'], strategy: 'select-in' }))).toEqual([]);
    expect(await same((em, entities) => em.findAll(entities.Link))).toHaveLength(1);
    expect(() => cache.finder(Link)).toThrow(expect.objectContaining({ code: 'NOT_REGISTERED' }));
  });
});

describe.skipIf(VERSION < 6.6)('of an owner that is not cached', () => {
  const bare = { filters: { live: true } };

  test('only the pivot is read, and the references below are filled', async () => {
    const { same } = await catalog();
    const read = (strategy) => cachedOnly(() => same(tagsOf('Order', { ...bare, strategy })));
    expect(tablesIn(await read('select-in'))).toEqual([['orders', 'status'], ['orders_tags']]);
    expect(tablesIn(await read('joined'))).toEqual([['orders', 'orders_tags', 'status']]);
  });

  test('so it is with an order, a condition, a page and the dataloader', async () => {
    const { same, fork, Town } = await catalog();
    await fork().findAll(Town, { orderBy: { name: 'asc' } });
    for (const read of [
      (order) => order.sights.loadItems(),
      // Older ones fail on a relation that has only one side.
      ...(VERSION >= 7.2 ? [(order) => order.sights.loadItems({ dataloader: true })] : []),
      (order) => order.sights.matching({ where: { tenant: { $ne: 2 } }, orderBy: { id: 'desc' }, limit: 2, offset: 1 }),
    ]) {
      const statements = await same(async (em, { Order }) => ids(await read(await em.findOne(Order, 1))));
      expect(tablesIn(statements).slice(1), String(read)).toEqual([['orders_sights']]);
    }
  });

  test.each(['joined', 'select-in'])('a target that memory lacks is read from SQL: %s', async (strategy) => {
    const { same, sql } = await catalog();
    await sql(`insert into tag (id, name) values (20, 'new'); insert into orders_tags values (1, 20)`);
    await same(tagsOf('Order', { strategy }));
  });
});
