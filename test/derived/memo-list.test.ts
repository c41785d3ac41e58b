import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { memo, memoList } from '../../src/derived.ts';
import { disable } from '../../src/index.ts';
import { isMissing } from '../support/databases.ts';
import { LIKE_ROWS, likesWorld } from '../support/likes.ts';
import { createWorld } from '../support/world.ts';

const ids = (rows) => rows.map(({ id }) => id);

async function lists(options, world) {
  const likes = await likesWorld(world);
  const dependsOn = [{ entity: likes.Like, by: 'user' }];
  const list = memoList(likes.Like, (user) => ({ user }), { orderBy: { stars: 'desc' }, dependsOn, ...options });
  /** Each user's count, and the users for whom that took SQL. */
  const counts = async () => {
    const result = { counts: [], read: [] };
    for (const id of [1, 2, 3]) {
      const statements = await likes.sent(async () => result.counts.push(await list.count(likes.user(id))));
      if (statements.length > 0) result.read.push(id);
    }
    return result;
  };
  await counts();
  return { ...likes, list, counts };
}

test('count and membership cost no SQL, and a page loads only its own rows', async () => {
  const { list, user, Like, Movie, fork, sent } = await lists({ member: 'movie' });
  const em = fork();
  const statements = await sent(async () => {
    const members = [em.getReference(Movie, 2), 1, '1', em.getReference(Like, 2)];
    const others = [em.getReference(Movie, 3), 'abc', null, em.getReference(Like, 3), new Like()];
    const has = (all) => Promise.all(all.map((member) => list.has(user(1), member)));
    expect([await has(members), await has(others)]).toEqual([members.map(() => true), others.map(() => false)]);
    expect(await list.page(em, user(1), { offset: 2 })).toEqual([]);
  });
  expect(statements).toEqual([]);
  await expect(list.has(user(1), { $ne: null })).rejects.toThrow(TypeError);

  let page;
  const sql = await sent(async () => {
    page = await list.page(em, user(1), { limit: 1, offset: 1, populate: ['movie'], strategy: 'joined' });
  });
  expect([sql.length, ids(page), page[0].movie.title]).toEqual([1, [1], 'Alien']);
  expect(em.getReference(Like, 1)).toBe(page[0]);
  expect(ids(await list.page(em, user(1)))).toEqual([2, 1]);
  await expect(list.page(em, user(1), { limit: -1 })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});

test("a page never shows a row that has become another owner's", async () => {
  const { list, user, fork, sql } = await lists();
  await sql('update likes set user_id = 3 where id = 2');
  expect(ids(await list.page(fork(), user(1), {}))).toEqual([1]);
});

test('a list past maxRows, one that joins a table outside dependsOn, and a disabled one are read from SQL', async () => {
  const { list, user, Like, Movie, fork, sent } = await lists({ maxRows: 1 });
  const titled = (dependsOn) => memoList(Like, (title) => ({ movie: { title } }), { dependsOn });
  const [blind, watching] = [titled(undefined), titled([Movie])];
  expect([await blind.count('Alien'), await watching.count('Alien')]).toEqual([2, 2]);
  expect(await sent(() => watching.count('Alien'))).toEqual([]);
  await fork().nativeUpdate(Movie, 1, { title: 'Other' });
  expect([await blind.count('Alien'), await watching.count('Alien')]).toEqual([0, 0]);
  const read = async () => [
    await list.count(user(1)),
    await list.has(user(1), 2),
    await list.has(user(1), 3),
    ids(await list.page(fork(), user(1), { offset: 1 })),
  ];
  expect([await read(), await disable(read)]).toEqual(Array(2).fill([2, true, false, [1]]));
});

test('a composite primary key and a scalar owner work, and ties are broken by key', async () => {
  const part = { type: 'integer', primary: true };
  const Seat = new EntitySchema({ name: 'Seat', properties: { row: part, place: part, team: { type: 'uuid' } } });
  const [a, b] = ['a', 'b'].map((digit) => `${digit.repeat(8)}-0000-0000-0000-000000000000`);
  const seed = `insert into seat values (2, 1, '${a}'), (1, 2, '${a}'), (1, 1, '${b}')`;
  const { orm, sent } = await createWorld({ entities: [Seat], seed });
  const seats = memoList(Seat, (team) => ({ team }), { dependsOn: [{ entity: Seat, by: 'team' }] });
  const em = orm.em.fork();
  const page = await seats.page(em, a.toUpperCase(), {});
  expect(page.map(({ row }) => row)).toEqual([1, 2]);
  const has = async () => [
    await seats.has(a, page[0]),
    await seats.has(a, [2, 1]),
    await seats.has(a, { row: 1, place: 1 }),
  ];
  expect([await has(), await disable(has), await seats.count(b)]).toEqual([
    [true, true, false],
    [true, true, false],
    1,
  ]);
  await em.remove(page[0]).flush();
  expect(await sent(() => seats.count(b))).toEqual([]);
  expect(await seats.count(a.toUpperCase())).toBe(1);
});

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  describe.skipIf(isMissing(database))(`owner scope on ${database}`, () => {
    test("a flush expires its rows' owners, the old and the new", async () => {
      const { counts, Like, User, fork } = await lists({}, { database });
      const em = fork();
      const like = em.create(Like, { id: 4, user: 3, movie: 1, stars: 1 });
      await em.flush();
      expect(await counts()).toEqual({ counts: [2, 1, 1], read: [3] });
      like.user = em.getReference(User, 2);
      await em.flush();
      expect(await counts()).toEqual({ counts: [2, 2, 0], read: [2, 3] });
      await em.remove(em.getReference(Like, 1)).flush();
      expect(await counts()).toEqual({ counts: [1, 2, 0], read: [1] });
    });

    test('the true old owner is expired, where the EntityManager remembers another', async () => {
      const { counts, Like, fork } = await lists({}, { database });
      const em = fork();
      const like = await em.findOne(Like, 1);
      await fork().nativeUpdate(Like, 1, { user: 3 });
      await counts();
      await em.remove(like).flush();
      expect(await counts()).toEqual({ counts: [1, 1, 0], read: [3] });
    });

    test('a write whose rows are unknown expires all, beside a flush or through a cascade', async () => {
      const { counts, Like, Movie, fork } = await lists({}, { database });
      await fork().transactional(async (em) => {
        await em.nativeDelete(Like, 3);
        em.create(Like, { id: 4, user: 3, movie: 2, stars: 1 });
      });
      expect(await counts()).toEqual({ counts: [2, 0, 1], read: [1, 2, 3] });
      const em = fork();
      await em.remove(em.getReference(Movie, 2)).flush();
      expect(await counts()).toEqual({ counts: [1, 0, 0], read: [1, 2, 3] });
    });
  });
}

test.each([
  ['new.user_id := 2; return new', [1, 2, 3]],
  ['select 2 into new.user_id; return new', [1, 2, 3]],
  ['select 5, 2 into strict new.stars, new.user_id; return new', [1, 2, 3]],
  ['for new.user_id in select 2 loop end loop; return new', [1, 2, 3]],
  ['call set_to_two(new.user_id); return new', [1, 2, 3]],
  [`return json_populate_record(new, '{"user_id":2}')`, [1, 2, 3]],
  ['select 5 into new.stars; return new', [3]],
])('a trigger expires all owners only if it may choose another: %s', async (body, read) => {
  const seed = `${LIKE_ROWS}
    create procedure set_to_two(inout n int) language plpgsql as 'begin n := 2; end';
    create function reassign() returns trigger language plpgsql as $$ begin ${body}; end $$;
    create trigger reassign before insert on likes for each row execute function reassign()`;
  const { counts, Like, fork, oracle, twin } = await lists({}, { seed });
  const em = fork();
  await em.persist(em.create(Like, { id: 4, user: 3, movie: 2, stars: 1 })).flush();
  const uncached = await Promise.all([1, 2, 3].map((user) => oracle.em.fork().count(twin.Like, { user })));
  expect(await counts()).toEqual({ counts: uncached, read });
});

test("a memo's owner is an entity among its arguments or a scalar first one; a value with none always goes", async () => {
  const { Like, Movie, user, fork } = await likesWorld();
  const computed = [];
  const track = memo({ dependsOn: [{ entity: Like, by: 'user' }] }, (_, ...args) => computed.push(args.at(-1)));
  const movie = fork().getReference(Movie, 2);
  const calls = [
    [user(1), 'a'],
    [user(2), 'b'],
    [movie, user(1), 'c'],
    ['1', 'd'],
    [2, 'e'],
    [movie, 'f'],
    [user(2), user(1), 'g'],
  ];
  for (const args of calls) await track(...args);
  computed.length = 0;
  const em = fork();
  (await em.findOne(Like, 1)).stars = 1;
  await em.flush();
  for (const args of calls) await track(...args);
  expect(computed).toEqual(['a', 'c', 'd', 'f', 'g']);
});
