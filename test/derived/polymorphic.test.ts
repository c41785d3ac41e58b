import { Collection, EntitySchema, ref } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates } from '../../src/aggregates.ts';
import { memo, memoList } from '../../src/derived.ts';
import { disable } from '../../src/index.ts';
import { isMissing } from '../support/databases.ts';
import { failure } from '../support/failure.ts';
import { VERSION } from '../support/version.ts';
import { createWorld } from '../support/world.ts';

const id = { type: 'integer', primary: true, autoincrement: false };
const text = { type: 'string', primary: true, length: 20 };
const KEYS = {
  integer: { properties: { id }, of: (n) => [n] },
  text: { properties: { id: text }, of: (n) => [`k${n}`] },
  composite: { properties: { id, lang: text }, of: (n) => [1, `k${n}`] },
};

/** Ann likes post 1, film 2, and nothing. Bob likes film 1. Posts and films have the same keys. */
async function likesOfAnything({ key = KEYS.integer, item, film, ...options } = {}) {
  class Post {
    likes = new Collection(this);
  }
  class Film {}
  class Like {}
  const likes = { kind: '1:m', entity: () => Like, mappedBy: 'item' };
  const relation = { kind: 'm:1', entity: () => [Post, Film], nullable: true, ...item };
  const entities = [
    new EntitySchema({ class: Post, properties: { ...structuredClone(key.properties), likes } }),
    new EntitySchema({ class: Film, properties: structuredClone(key.properties), ...film }),
    new EntitySchema({ class: Like, tableName: 'likes', properties: { id, who: { type: 'string' }, item: relation } }),
  ];
  const values = (n) => key.of(n).map((part) => `'${part}'`);
  const seed = `insert into post values (${values(1)}), (${values(2)});
    insert into film values (${values(1)}), (${values(2)});
    insert into likes values (1, 'ann', 'post', ${values(1)}), (2, 'ann', 'film', ${values(2)}),
      (3, 'bob', 'film', ${values(1)}), (4, 'ann', null, ${values(1).fill('null')})`;
  const world = await createWorld({ entities, seed, cache: { entities: [Post] }, ...options });
  const fork = () => world.orm.em.fork();
  const keyOf = (n) => (key.of(n).length > 1 ? key.of(n) : key.of(n)[0]);
  const reference = (entity, n, em = fork()) => em.getReference(entity, keyOf(n));
  const list = memoList(Like, (who) => ({ who }), { member: 'item' });
  return { ...world, Post, Film, Like, fork, keyOf, reference, list };
}

describe.skipIf(VERSION < 7)('a polymorphic relation', () => {
  for (const database of ['postgres', 'mariadb', 'sqlite']) {
    test.skipIf(database !== 'postgres' && isMissing(database)).each(Object.keys(KEYS))(
      `on ${database}, is a member whose type counts, with %s keys`,
      async (kind) => {
        const world = await likesOfAnything({ key: KEYS[kind], database });
        const { Post, Film, Like, list, fork, keyOf, reference, cache, oracle, sent } = world;
        const rows = await oracle.em.fork().find(Like, { who: 'ann' });
        const cases = [
          [null, false],
          [['book', keyOf(1)], false],
          [fork().getReference(Like, 4), true],
        ];
        for (const [entity, n] of [Post, Film].flatMap((one) => [1, 2].map((n) => [one, n]))) {
          const [type, loaded] = [entity.name.toLowerCase(), await fork().findOneOrFail(entity, keyOf(n))];
          const forms = [
            loaded,
            ref(loaded),
            reference(entity, n),
            [type, keyOf(n)],
            [type, ...KEYS[kind].of(n).map(String)],
          ];
          if (entity === Post) forms.push(await cache.finder(Post).find(keyOf(n)));
          const liked = rows.some(
            ({ item }) => item instanceof entity && item.id === loaded.id && item.lang === loaded.lang,
          );
          cases.push(...forms.map((form) => [form, liked]));
        }
        const check = async () => {
          for (const [i, [member, liked]] of cases.entries())
            expect(await list.has('ann', member), `case ${i}`).toBe(liked);
        };
        expect(await list.count('ann')).toBe(3);
        const statements = await sent(check);
        // Only MariaDB knows which texts its collation takes for equal.
        if (database !== 'mariadb') expect(statements).toEqual([]);
        await disable(check);
      },
    );
  }

  test.each([{ ref: true }, { mapToPk: true }])('is a member with %o', async (item) => {
    const { Post, Film, list, reference } = await likesOfAnything({ item });
    expect([await list.has('ann', reference(Post, 1)), await list.has('ann', reference(Film, 1))]).toEqual([
      true,
      false,
    ]);
  });

  test('is a member beside a filter on one of its targets', async () => {
    const film = { filters: { early: { name: 'early', cond: { id: 1 }, default: true } } };
    const { Post, Film, list, reference } = await likesOfAnything({ film });
    const members = [Post, Film].flatMap((entity) => [1, 2].map((n) => reference(entity, n)));
    const read = () =>
      Promise.all(['ann', 'bob'].flatMap((who) => [list.count(who), ...members.map((one) => list.has(who, one))]));
    expect(await read()).toEqual(await disable(read));
  });

  test('leaves a list to SQL if a row has a type that is not mapped', async () => {
    const { Post, list, reference, sql } = await likesOfAnything();
    await sql("update likes set item_type = 'book' where id = 2");
    const found = [
      await list.count('ann'),
      await list.has('ann', reference(Post, 1)),
      await list.has('ann', ['book', 2]),
    ];
    expect(found).toEqual([3, true, true]);
  });

  test('can refer to another column than the key, and to a subclass', async () => {
    class Post {}
    class Poll extends Post {}
    class Film {}
    class Like {}
    const properties = () => ({ id, code: { type: 'string', unique: true } });
    const item = { kind: 'm:1', entity: () => [Post, Film], targetKey: 'code' };
    const entities = [
      new EntitySchema({
        class: Post,
        properties: properties(),
        discriminatorColumn: 'kind',
        discriminatorValue: 'post',
      }),
      new EntitySchema({ class: Poll, extends: Post, discriminatorValue: 'poll' }),
      new EntitySchema({ class: Film, properties: properties() }),
      new EntitySchema({ class: Like, tableName: 'likes', properties: { id, item } }),
    ];
    const seed = `insert into post (id, code, kind) values (1, 'a', 'poll'); insert into film values (1, 'a');
      insert into likes values (1, 'post', 'a')`;
    const { orm } = await createWorld({ entities, seed });
    const list = memoList(Like, () => ({}), { member: 'item' });
    const members = await Promise.all([Poll, Film].map((entity) => orm.em.fork().findOneOrFail(entity, 1)));
    const read = () => Promise.all([...members, ['post', 'a']].map((member) => list.has(member)));
    for (const found of [await read(), await disable(read)]) expect(found).toEqual([true, false, true]);
  });

  test('can be part of the primary key', async () => {
    class Post {}
    class Film {}
    class Like {}
    const item = { kind: 'm:1', entity: () => [Post, Film], primary: true };
    const entities = [
      ...[Post, Film].map((entity) => new EntitySchema({ class: entity, properties: { id } })),
      new EntitySchema({ class: Like, tableName: 'likes', properties: { who: text, item } }),
    ];
    const seed = `insert into likes (who, item_type, item_id) values ('ann', 'post', 1), ('ann', 'film', 1), ('bob', 'film', 1)`;
    const { orm } = await createWorld({ entities, seed });
    const list = memoList(Like, (who) => ({ who }));
    const read = async () => {
      const page = await list.page(orm.em.fork(), 'ann', {});
      const members = [page[0], ['bob', ['film', 1]], ['bob', ['post', 1]]];
      return [page.map((like) => like.item.constructor), await Promise.all(members.map((one) => list.has('bob', one)))];
    };
    for (const found of [await read(), await disable(read)])
      expect(found).toEqual([
        [Film, Post],
        [false, true, false],
      ]);
  });

  test('refuses a key without its type', async () => {
    const { Like, list } = await likesOfAnything();
    const remedy = "Pass a Post or a Film, or [type, key] with the type 'post' or 'film'.";
    for (const member of [1, '1', 'post', [1], [1, 1], { id: 1 }, ['post', 1, 2], { $ne: null }])
      await expect(list.has('ann', member)).rejects.toEqual(failure('INVALID_KEY', remedy));
    const misspelt = memoList(Like, () => ({}), { member: 'iten' });
    await expect(misspelt.has(1)).rejects.toEqual(failure('UNKNOWN_PROPERTY', "Option 'member' names 'iten'"));
  });

  test("is no finder's key", async () => {
    const { Like, spawn } = await likesOfAnything();
    const { cache } = await spawn({ entities: [Like] });
    const message = "Like: The key names 'item', which is polymorphic. Use one of: id, who.";
    await expect(async () => cache.finder(Like, 'item').find(1)).rejects.toEqual(failure('UNKNOWN_PROPERTY', message));
  });

  test('is populated in a page', async () => {
    const { Post, Film, list, fork } = await likesOfAnything();
    const page = await list.page(fork(), 'ann', { populate: ['item'] });
    expect(page.map(({ item }) => item?.constructor)).toEqual([Post, Film, undefined]);
  });

  test.each(Object.keys(KEYS))("is a list's argument and its owner, with %s keys", async (kind) => {
    const { Post, Film, Like, fork, reference, sent } = await likesOfAnything({ key: KEYS[kind] });
    const fans = memoList(Like, (item) => ({ item }), { dependsOn: [{ entity: Like, by: 'item' }] });
    const items = [Post, Film].flatMap((entity) => [1, 2].map((n) => reference(entity, n)));
    /** Each item's count, with a '!' if that took SQL. */
    const counts = async () => {
      const all = [];
      for (const item of items) {
        const statements = await sent(async () => all.push(await fans.count(item)));
        if (statements.length > 0) all.push(`${all.pop()}!`);
      }
      return all;
    };
    expect([await counts(), await counts()]).toEqual([
      ['1!', '0!', '1!', '1!'],
      [1, 0, 1, 1],
    ]);
    const em = fork();
    em.persist(em.create(Like, { id: 5, who: 'eve', item: reference(Film, 1, em) }));
    await em.flush();
    expect(await counts()).toEqual([1, 0, '2!', 1]);
    (await em.findOneOrFail(Like, 2)).item = reference(Post, 2, em);
    await em.flush();
    expect(await counts()).toEqual([1, '1!', 2, '0!']);
    await em.remove(em.getReference(Like, 1)).flush();
    expect(await counts()).toEqual(['0!', 1, 2, 0]);
  });

  test('gives a memo an owner of each type, and can be named for an aggregate', async () => {
    const { Post, Film, Like, fork, reference } = await likesOfAnything();
    const dependsOn = [{ entity: Like, by: 'item' }];
    const both = memo({ dependsOn }, async (em, a, b) => [
      await em.count(Like, { item: a }),
      await em.count(Like, { item: b }),
    ]);
    const stats = aggregates(Post, { n: { count: 'likes' } }, { cache: { dependsOn } });
    const read = async () => [await both(reference(Post, 1), reference(Film, 1)), (await stats.get(fork(), 1)).n];
    expect(await read()).toEqual([[1, 1], 1]);
    const em = fork();
    await em.remove(em.getReference(Like, 3)).flush();
    expect(await read()).toEqual([[1, 0], 1]);
    await em.remove(em.getReference(Like, 1)).flush();
    expect(await read()).toEqual([[0, 0], 0]);
  });
});
