import { EntitySchema, IsolationLevel, RequestContext, ref } from '@mikro-orm/core';
import { DateTime } from 'luxon';
import { describe, expect, test, vi } from 'vitest';
import { memo, memoList } from '../../src/derived.ts';
import { cached, disable, enable, memoryStore, testing } from '../../src/index.ts';
import { blog, TTL } from '../support/blog.ts';
import { likesWorld } from '../support/likes.ts';
import { createDatabase, createWorld, gate, json, plainSql } from '../support/world.ts';

async function titles(options, world) {
  const likes = await likesWorld(world);
  const compute = vi.fn(async (em, id) => (await em.findOne(likes.Movie, id))?.title);
  return { ...likes, compute, title: memo({ dependsOn: [likes.Movie], ...options }, compute) };
}

describe('keeping values', () => {
  test('computes once for concurrent callers, and again after a write to a table that is not cached', async () => {
    const { title, compute, Movie, Like, fork, sent } = await titles();
    expect(new Set(await Promise.all(Array.from({ length: 50 }, () => title(1))))).toEqual(new Set(['Alien']));
    await fork().nativeDelete(Like, 1);
    expect(await sent(() => title(1))).toEqual([]);
    await fork().nativeUpdate(Movie, 1, { title: 'Aliens' });
    expect([await title(1), await title(9), await title(9)]).toEqual(['Aliens', undefined, undefined]);
    expect(compute).toHaveBeenCalledTimes(3);
  });

  test('is bounded, never keeps a rejection, and can be cleared', async () => {
    const { title, compute } = await titles({ max: 2 });
    const computed = async (...ids) => {
      compute.mockClear();
      for (const id of ids) await title(id);
      return compute.mock.calls.map(([, id]) => id);
    };
    compute.mockRejectedValueOnce(new Error('once'));
    await expect(title(1)).rejects.toThrow('once');
    expect(await computed(1, 2, 1, 3, 1, 2)).toEqual([1, 2, 3, 2]);
    title.clear(1);
    expect(await computed(2, 1)).toEqual([1]);
    title.clear();
    expect(await computed(2, 1)).toEqual([2, 1]);
  });

  test.each(['a write', 'clear()'])('a computation that %s overtook is not kept', async (cause) => {
    const { title, Movie, fork, sql, pauseAfter } = await titles();
    const pause = pauseAfter(/from "movie" as/);
    const early = title(1);
    await pause.reached;
    if (cause === 'a write') await fork().nativeUpdate(Movie, 1, { title: 'New' });
    else await sql(`update movie set title = 'New'`).then(() => title.clear(1));
    expect(await title(1)).toBe('New');
    pause.resume();
    expect([await early, await title(1)]).toEqual(['Alien', 'New']);
  });

  test("a small table's fingerprint keeps values past the ttl, and shows outside writes", async () => {
    const { title, compute, clock, sql } = await titles({ expiresIn: 4 * TTL });
    const later = (ms) => {
      clock.advance(ms);
      return title(1);
    };
    expect([await later(0), await later(TTL), await later(TTL), compute.mock.calls.length]).toEqual([
      'Alien',
      'Alien',
      'Alien',
      1,
    ]);
    await sql(`update movie set title = 'Outside'`);
    expect(await later(TTL)).toBe('Outside');
    await later(4 * TTL);
    expect(compute).toHaveBeenCalledTimes(3);
  });

  test('an insert and a delete that bring the old fingerprint back do not keep what lay between', async () => {
    const { title, clock, sql } = await titles();
    await title(1);
    await sql(`insert into movie values (4, 'Brief')`);
    expect(await title(4)).toBe('Brief');
    await sql('delete from movie where id = 4');
    clock.advance(TTL);
    expect(await title(4)).toBeUndefined();
  });

  test('a table that has grown large is never scanned: its values go each ttl', async () => {
    const { title, compute, clock, sql, sent } = await titles();
    await title(1);
    await sql(`insert into movie select i, repeat('x', 200) from generate_series(4, 9000) i`);
    const statements = await sent(async () => {
      for (let i = 0; i < 2; i++) {
        clock.advance(TTL);
        await title(1).then(() => title(1));
      }
    });
    expect(statements.filter((text) => text.includes('hashtext'))).toEqual([]);
    expect(compute).toHaveBeenCalledTimes(3);
  });

  test('it is made from the database, not from a cached table that is itself within its bound', async () => {
    const { Category, bySlug, sql } = await blog();
    await bySlug.load();
    await sql(`update category set name = 'Newer'`);
    const inner = memo({ dependsOn: [Category] }, async (em) => (await em.findOne(Category, 1)).name);
    const outer = memo({ dependsOn: [Category] }, async () => [
      await inner(),
      (await enable(() => bySlug.find('funny'))).name,
    ]);
    expect(await outer()).toEqual(['Newer', 'Newer']);
  });

  test('a many-to-many table between two dependencies is one too', async () => {
    const { Post, Tag, orm } = await blog();
    const tagged = memo({ dependsOn: [Post, Tag] }, (em, tag) => em.count(Post, { tags: tag }));
    const posts = memoList(Post, (tag) => ({ tags: tag }), { dependsOn: [Tag] });
    expect([await tagged(2), await posts.count(2)]).toEqual([0, 0]);
    const em = orm.em.fork();
    (await em.findOne(Post, 1, { populate: ['tags'] })).tags.add(em.getReference(Tag, 2));
    await em.flush();
    expect([await tagged(2), await posts.count(2), await posts.has(2, 1)]).toEqual([1, 1, true]);
  });

  test('it reads the primary, where a replica lags', async () => {
    const replica = await createDatabase();
    await plainSql(replica, `create table movie as select 1 as id, 'Lagging' as title`);
    const { Movie, spawn } = await likesWorld({ cache: { store: memoryStore() } });
    const { orm } = await spawn({}, { replicas: [{ clientUrl: replica, dbName: replica.split('/').at(-1) }] });
    const title = memo({ dependsOn: [Movie] }, async (em) => (await em.findOne(Movie, 1)).title);
    expect((await orm.em.fork().findOne(Movie, 1)).title).toBe('Lagging');
    expect(await title.using(orm.em)()).toBe('Alien');
  });
});

describe('arguments', () => {
  test('no two different ones collide, and equal ones share a value', async () => {
    const { Movie, User, fork } = await likesWorld({ cache: { store: memoryStore() } });
    let calls = 0;
    const number = memo({ dependsOn: [Movie] }, () => calls++);
    const lists = () => [
      ...[[], [undefined], [null], [0], [-0], [Number.NaN], ['0'], [0n], [false], [''], ['[]'], [[]], [{}], [1, 2]],
      ...[[[1, 2]], ['1,2'], [new Date(0)], [new Date(0).toISOString()], [{ a: undefined }], [{ a: null }]],
      ...[[new Map([['a', 1]])], [new Map([['a', 2]])], [{ a: 1 }], [new Set([1])], [[1]], [Buffer.from('a')], ['a']],
      ...[[{ toJSON: 1 }], [1], [{ id: 1 }], [fork().getReference(User, 1)], [fork().getReference(Movie, 1)]],
    ];
    const numbers = async () => Promise.all(lists().map((args) => number(...args)));
    const first = await numbers();
    expect(new Set(first).size).toBe(first.length);
    expect(await numbers()).toEqual(first);
    const movie = await fork().findOne(Movie, 1);
    expect([await number(movie), await number(ref(movie))]).toEqual([first.at(-1), first.at(-1)]);
    expect(await number({ a: 1, b: 2 })).toBe(await number({ b: 2, a: 1 }));
    expect(await number(new Movie())).not.toBe(await number(new Movie()));
    for (const bad of [() => {}, Symbol('a'), /a/, new URL('http://a'), { deep: [new (class {})()] }]) {
      await expect(number(bad)).rejects.toMatchObject({ name: 'TypeError', code: 'INVALID_KEY', entity: 'Movie' });
    }
  });

  test('changing one after the call does not change what is kept for it', async () => {
    const { Movie } = await likesWorld();
    const echo = memo({ dependsOn: [Movie] }, (_, { n }) => n);
    const argument = { n: 1 };
    const pending = echo(argument);
    argument.n = 2;
    expect([await pending, await echo({ n: 1 })]).toEqual([1, 1]);
  });

  test("as an entity's method, it is kept per row", async () => {
    const { User, Like, user, sent } = await likesWorld();
    const above = memo({ dependsOn: [Like] }, async function (em, stars) {
      return em.count(Like, { user: this, stars: { $gt: stars } });
    });
    User.prototype.above = above;
    expect([await user(1).above(0), await user(2).above(0), await user(1).above(4)]).toEqual([2, 1, 1]);
    expect(await sent(() => user(1).above(0))).toEqual([]);
    above.clear(user(1), 0);
    expect(await sent(() => user(2).above(0))).toEqual([]);
    expect(await sent(() => user(1).above(0))).not.toEqual([]);
  });
});

describe('values', () => {
  test('no reader can change one for the next', async () => {
    const { Movie } = await likesWorld();
    class Node {
      children = [];
      get size() {
        return this.children.length;
      }
    }
    const original = { at: new Date(0), map: new Map([['a', { n: 1 }]]), set: new Set([1]), root: new Node() };
    original.root.children.push({ parent: original.root });
    const read = memo({ dependsOn: [Movie] }, () => original);
    const value = await read();
    expect(value).toEqual(original);
    expect([value.root.size, value.root.children[0].parent, Object.isFrozen(original)]).toEqual([1, value.root, false]);
    for (const change of [
      () => value.at.setTime(5),
      () => value.map.clear(),
      () => value.set.add(2),
      () => Object.assign(value.map.get('a'), { n: 2 }),
    ]) {
      expect(change).toThrow(TypeError);
    }
    value.root.children.pop();
    expect((await read()).root.size).toBe(1);

    const bytes = memo({ dependsOn: [Movie] }, () => ({ data: Buffer.from('ab'), map: new Map([[1, 2]]) }));
    (await bytes()).data.fill(0);
    expect(await bytes()).toEqual({ data: Buffer.from('ab'), map: new Map([[1, 2]]) });
    class Hidden {
      #n = 0;
      next = () => this.#n++;
    }
    for (const uncopyable of [new Hidden(), new WeakMap(), [Promise.resolve()]]) {
      await expect(memo({ dependsOn: [Movie] }, () => uncopyable)()).rejects.toMatchObject({ code: 'UNSUPPORTED' });
    }
  });

  test('objects with methods work as the originals do, also those that keep results for later', async () => {
    const { Movie } = await likesWorld();
    const make = () => ({ day: DateTime.fromISO('2024-02-29', { zone: 'Europe/Oslo' }), pattern: /a(b)/g });
    const shown = ({ day, pattern }) => [day.weekday, day.plus({ years: 1 }).toISO(), pattern.exec('ab')[1]];
    const read = memo({ dependsOn: [Movie] }, make);
    expect([shown(await read()), shown(await read())]).toEqual([shown(make()), shown(make())]);
  });

  test('a collection that the function populated is there, and serialises', async () => {
    const { Category, oracle, sent } = await blog();
    const find = (em) => em.findOne(Category, 1, { populate: ['posts.tags'] });
    const read = memo({ dependsOn: [Category] }, find);
    const funny = await read();
    expect(funny.posts.getItems().map((post) => post.tags[0].name)).toEqual(['new']);
    expect(await sent(async () => expect(await (await read()).posts.loadItems()).toHaveLength(1))).toEqual([]);
    expect(json(funny)).toEqual(json(await find(oracle.em.fork())));
    expect(() => funny.posts.removeAll()).toThrow(TypeError);
  });

  test('its entities are shared rows, with the relations that were loaded', async () => {
    const { Like, Movie, fork, oracle, twin, sent } = await likesWorld();
    const options = { populate: ['movie'], orderBy: { id: 'asc' } };
    const likes = await memo({ dependsOn: [Like, Movie] }, (em) => em.findAll(Like, { ...options }))();
    expect(json(likes)).toEqual(json(await oracle.em.fork().findAll(twin.Like, { ...options })));
    expect(likes[0]).toBeInstanceOf(Like);
    expect(() => Object.assign(likes[0].movie, { title: 'Mine' })).toThrow(TypeError);
    const em = fork();
    em.create(Like, { id: 9, user: 3, movie: likes[1].movie, stars: 1 });
    expect((await sent(() => em.flush())).filter((text) => /^(insert|update)/.test(text))).toHaveLength(1);
  });
});

describe("the caller's context", () => {
  test('a transaction sees its own writes, and nobody else does', async () => {
    const { title, Movie, fork } = await titles();
    const em = fork();
    await title(1);
    await em.begin();
    await em.nativeUpdate(Movie, {}, { title: 'Mine' });
    expect([await title.using(em)(1), await title.using(em)(2), await title(1), await title(2)]).toEqual([
      'Mine',
      'Mine',
      'Alien',
      'Brazil',
    ]);
    await em.rollback();
    expect(await title(2)).toBe('Brazil');
  });

  test('a transaction that wrote before the memo was defined is not answered from memory', async () => {
    const { Movie, fork } = await likesWorld();
    const em = fork();
    await em.begin();
    await em.nativeUpdate(Movie, 1, { title: 'Mine' });
    const title = memo({ dependsOn: [Movie] }, async (own) => (await own.findOne(Movie, 1)).title);
    expect([await title(), await title.using(em)()]).toEqual(['Alien', 'Mine']);
    await em.commit();
    expect(await title()).toBe('Mine');
  });

  test('with a pool of one, a transaction gets what is ready and computes the rest itself', async () => {
    const { title, compute, fork } = await titles({}, { orm: { pool: { min: 0, max: 1 } } });
    await title(1);
    const [entered, asked] = [gate(), gate()];
    const outside = entered.then(() => [title(2), asked.open()][0]);
    await fork().transactional(async () => {
      entered.open();
      await asked;
      expect([await title(1), await title(2)]).toEqual(['Alien', 'Brazil']);
    });
    expect(await outside).toBe('Brazil');
    expect(compute).toHaveBeenCalledTimes(3);
    await fork().transactional(() => title(1), { isolationLevel: IsolationLevel.REPEATABLE_READ });
    expect(compute).toHaveBeenCalledTimes(4);
  });

  test('disable() computes each time, and testing() has values of its own', async () => {
    const { title, compute, Movie, Like } = await titles();
    await title(1);
    await disable(Like, () => title(1));
    expect(compute).toHaveBeenCalledTimes(1);
    await disable(() => title(1));
    await disable(Movie, () => title(1));
    await testing(() => title(1).then(() => title(1)));
    await title(1);
    expect(compute).toHaveBeenCalledTimes(4);
  });

  test('each schema has its own values', async () => {
    const properties = { id: { type: 'integer', primary: true } };
    const Plan = cached(new EntitySchema({ name: 'Plan', schema: '*', properties }));
    const seed = ['a', 'b']
      .map((name, i) => `create schema ${name}; create table ${name}.plan as select ${i} as id;`)
      .join('');
    const { orm } = await createWorld({ entities: [Plan], seed });
    const ids = memo({ dependsOn: [Plan] }, async (em) => (await em.findAll(Plan)).map(({ id }) => id));
    const inSchema = (schema) => RequestContext.create(orm.em, ids, { schema });
    expect([await inSchema('a'), await inSchema('b'), await inSchema('a')]).toEqual([[0], [1], [0]]);
  });

  test.each([true, false])('filter parameters select the values (on by default: %s)', async (on) => {
    const filters = { mine: { cond: ({ user }) => ({ user }), default: on } };
    const { Like, fork, sent } = await likesWorld({ like: { filters } });
    const count = memo({ dependsOn: [Like] }, (em) => em.count(Like, {}, { filters: ['mine'] }));
    const as = (user) => {
      const em = fork();
      em.setFilterParams('mine', { user });
      return count.using(em)();
    };
    expect([await as(1), await as(2), await as(3)]).toEqual([2, 1, 0]);
    expect(await sent(() => as(1))).toEqual([]);
  });
});

test('misuse says what to do', async () => {
  const { Like } = await likesWorld();
  class Stranger {}
  expect(() => memo({}, String)).toThrow("no 'dependsOn'");
  expect(() => memo({ dependsOn: [undefined] }, String)).toThrow('use a function for entities defined later');
  expect(() => memo({ dependsOn: [Like], tll: 1 }, String)).toThrow("no option 'tll'");
  expect(() => memo({ dependsOn: [Like] })).toThrow('Pass the function');
  await expect(memo({ dependsOn: [Stranger] }, String)()).rejects.toMatchObject({ code: 'NOT_REGISTERED' });
  await expect(memo({ dependsOn: () => [Like, Stranger] }, String)()).rejects.toThrow('Stranger');
  await expect(memo({ dependsOn: [{ entity: Like, by: 'usr' }] }, String)()).rejects.toThrow("'usr'");
});
