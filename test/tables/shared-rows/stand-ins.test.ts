import { AsyncLocalStorage } from 'node:async_hooks';
import { EntitySchema, Type, wrap } from '@mikro-orm/core';
import cloneDeep from 'lodash/cloneDeep.js';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { blog } from '../../support/blog.ts';
import { NEWSROOM_ROWS, newsroomEntities } from '../../support/newsroom.ts';
import { createWorld, json } from '../../support/world.ts';

async function newsroom() {
  const model = newsroomEntities();
  const world = await createWorld({
    entities: model.entities,
    oracleEntities: newsroomEntities().entities,
    seed: NEWSROOM_ROWS,
  });
  const row = (name, key) => world.cache.finder(model[name]).find(key);
  return { ...model, ...world, row, em: world.orm.em.fork() };
}

describe("the caller's own entity stands in", () => {
  test('a new owner serialises it as an object', async () => {
    const { Category, Post, bySlug, orm } = await blog();
    const created = async (find) => {
      const em = orm.em.fork();
      const post = em.create(Post, { title: 'New', category: await find(em) });
      await em.flush();
      return { ...json(post), id: 0 };
    };
    const withRow = await created(() => bySlug.find('funny'));
    expect(withRow.category).toMatchObject({ id: 1, name: 'Funny' });
    expect(withRow).toEqual(await created((em) => em.findOne(Category, 1)));
  });

  test('an orphan that is given a shared parent fares as with the entity', async () => {
    const left = async (parent, find) => {
      const world = await newsroom();
      const { stories } = await world.em.findOne(world.Section, 1, { populate: ['stories'] });
      const [first] = stories;
      stories.removeAll();
      first.section = await find(world, parent);
      await world.em.flush();
      return world.sql('select id, section_id from story where id < 3');
    };
    const asRow = ({ row }, id) => row('Section', id);
    expect(await left(1, asRow)).toEqual([{ id: 1, section_id: 1 }]);
    expect(await left(3, asRow)).toEqual(await left(3, ({ em, Section }, id) => em.findOne(Section, id)));
  });

  test.each(['upsert', 'refresh', 'merge'])('em.%s gives an entity that can be changed', async (method) => {
    const { Desk, em, row, sql } = await newsroom();
    const shared = await row('Desk', 2);
    const own = await em[method](shared);
    own.name = 'Mine';
    await em.flush();
    expect(own).toBe(await em.findOne(Desk, 2));
    expect([shared.name, await sql('select name from desk where id = 2')]).toEqual(['South', [{ name: 'Mine' }]]);
  });

  test('an edit through a relation that holds a row is saved', async () => {
    const { Post, bySlug, orm, sql } = await blog();
    const em = orm.em.fork();
    const post = Object.assign(await em.findOne(Post, 2), { category: await bySlug.find('funny') });
    em.assign(post, { category: { id: 1, name: 'Edited' } });
    await em.flush();
    expect(await sql('select name from category where id = 1')).toEqual([{ name: 'Edited' }]);
  });

  test("an old row answers none of the caller's later reads, and writes nothing back", async () => {
    const { Section, Story, em, orm, row, sent } = await newsroom();
    const old = await row('Section', 2);
    await orm.em.fork().nativeUpdate(Section, 2, { name: 'Renamed', settings: null });
    (await em.findOne(Story, 2)).section = old;
    expect(await em.findOne(Section, 2)).toMatchObject({ name: 'Renamed', settings: null });
    expect((await sent(() => em.flush())).filter((text) => /^update/.test(text))).toEqual([
      expect.stringMatching(/^update "story"/),
    ]);
  });

  test('a later read does not undo a one-to-one that was set to a row', async () => {
    const { Desk, Story, em, row, sql } = await newsroom();
    (await em.findOne(Story, 2)).desk = await row('Desk', 3);
    await em.findOne(Desk, 3);
    await em.flush();
    expect(await sql('select desk_id from story where id = 2')).toEqual([{ desk_id: 3 }]);
  });
});

describe('a copy of a row is an ordinary object', () => {
  const copies = {
    cloneDeep,
    'Object.assign': (row) => Object.assign(Object.create(Object.getPrototypeOf(row)), row),
    'a new instance': (row) => Object.assign(new row.constructor(), row),
  };
  test.each(Object.keys(copies))('by %s', async (way) => {
    const { bySlug, orm, sql } = await blog();
    const copy = Object.assign(copies[way](await bySlug.find('funny')), { id: undefined, slug: 'twin' });
    await orm.em.fork().persist(copy).flush();
    expect(wrap(copy).toObject().id).toBe(4);
    expect(await sql('select slug, name, settings, section_id from category where id = 4')).toEqual([
      { slug: 'twin', name: 'Funny', settings: { colors: ['red'], size: { w: 1 } }, section_id: 1 },
    ]);
    expect(await sql('select id from section')).toHaveLength(2);
  });
});

describe('nothing of one request is in a shared row', () => {
  const locale = new AsyncLocalStorage();
  const spoken = () => locale.getStore() ?? 'none';
  class Greeting extends Type {
    convertToJSValue = (value) => `${value} in ${spoken()}`;
    getColumnType = () => 'text';
  }

  async function phrases(options, more) {
    const properties = { id: { type: 'integer', primary: true }, text: { type: new Greeting() }, ...more?.properties };
    const Phrase = cached(new EntitySchema({ name: 'Phrase', ...more, properties }), options);
    // As where the first request starts the ORM.
    const start = () => createWorld({ entities: [Phrase], seed: "insert into phrase values (1, 'Hello')" });
    return { Phrase, ...(await locale.run('sv', start)) };
  }

  test.each(['table', 'rows'])('a custom type, in mode %s', async (mode) => {
    const { Phrase, orm, sql } = await phrases({ mode });
    const text = (id) => locale.run('de', async () => (await Phrase.finderCache().find(id)).text);
    expect(await text(1)).toBe('Hello in none');
    await sql("insert into phrase values (2, 'Bye')");
    expect(await text(2)).toBe('Bye in none');
    expect((await locale.run('fr', () => orm.em.fork().findOne(Phrase, 1))).text).toBe('Hello in fr');
  });

  test.each(['onInit', 'onLoad'])('an %s hook, and a computed key', async (hook) => {
    const hooks = { [hook]: [({ entity }) => void Object.assign(entity, { seen: spoken() })] };
    const { Phrase } = await phrases({ finders: { spoken: { index: spoken } } }, { hooks });
    expect((await locale.run('de', () => Phrase.finderCache('spoken').find('none'))).seen).toBe('none');
  });

  test('a formula that reads the request sends EntityManager reads to SQL', async () => {
    const properties = { language: { type: 'string', formula: () => `'${spoken()}'` } };
    const { Phrase, orm, cache } = await phrases({}, { properties });
    const language = async () => (await orm.em.fork().findOne(Phrase, 1)).language;
    expect([await locale.run('de', language), await language(), await locale.run('fr', language)]).toEqual([
      'de',
      'none',
      'fr',
    ]);
    expect(cache.stats().Phrase).toMatchObject({ hits: 1, bypasses: { volatile: 2 } });
  });
});
