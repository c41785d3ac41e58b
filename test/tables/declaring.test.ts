import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { defineEntity } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { cached, FinderCache, finderCache } from '../../src/index.ts';
import { blog, blogEntities } from '../support/blog.ts';
import { failure } from '../support/failure.ts';
import { createWorld } from '../support/world.ts';

test('defineEntity works with a class and without, and a finder can be taken before the ORM starts', async () => {
  const properties = (p) => ({ id: p.integer().primary(), code: p.string() });
  class Plan {
    static finderCache = finderCache();
  }
  const plan = defineEntity({ class: Plan, name: 'Plan', properties });
  const unit = defineEntity({ name: 'Unit', properties });
  const Unit = cached(unit);
  expect(Unit).toBe(unit);
  const finders = [Plan.finderCache('code'), Unit.finderCache('code')];
  for (const finder of finders) {
    expect(finder.loaded).toBe(false);
    await expect(finder.find('x')).rejects.toEqual(failure('NOT_REGISTERED', 'extensions: [new FinderCache()]'));
  }
  await createWorld({
    entities: [plan, Unit],
    seed: `insert into plan values (1, 'x'); insert into unit values (2, 'x')`,
  });
  expect((await Promise.all(finders.map((finder) => finder.find('x')))).map((row) => row.id)).toEqual([1, 2]);
});

test('an option that does not fit the entity fails at start-up, with no connection', async () => {
  const cases = [
    [{ caseInsensitive: ['slgu'] }, 'UNKNOWN_PROPERTY', "'slgu'"],
    [{ caseInsensitive: ['id'] }, 'INVALID_OPTION', 'not a text column'],
    [{ where: { $or: [{ actve: true }] } }, 'UNKNOWN_PROPERTY', "'actve'"],
    [{ orderBy: { nme: 'asc' } }, 'UNKNOWN_PROPERTY', "'nme'"],
    [{ populate: ['section.nope'] }, 'UNKNOWN_PROPERTY', "'section.nope'"],
    [{ populate: ['posts'] }, 'INVALID_OPTION', 'em.findOne'],
    [{ finders: { x: { by: 'nope' } } }, 'UNKNOWN_PROPERTY', "Finder 'x'"],
    [{ dependsOn: [class Stranger {}] }, 'NOT_REGISTERED', 'Stranger'],
  ];
  for (const [options, code, text] of cases) {
    const { entities } = blogEntities(options);
    const started = MikroORM.init({ entities, dbName: 'unused', connect: false, extensions: [new FinderCache()] });
    await expect(started).rejects.toEqual(failure(code, text));
  }
});

test('misuse of a finder or the cache says what to do', async () => {
  const { Category, Post, bySlug, cache, entities } = await blog();
  expect(() => Category.finderCache('slgu')).toThrow(failure('UNKNOWN_PROPERTY', "Did you mean 'slug'?"));
  expect(() => Category.finderCache('posts')).toThrow(failure('UNKNOWN_PROPERTY', "'posts'"));
  expect(() => Category.finderCache('constructor')).toThrow(failure('UNKNOWN_PROPERTY', "'constructor'"));
  expect(() => Category.finderCache([])).toThrow(failure('INVALID_ARGUMENT', 'property name'));
  expect(() => Category.finderCache.call(undefined)).toThrow(failure('INVALID_ARGUMENT', 'on the entity class'));
  expect(() => bySlug.using({})).toThrow(failure('INVALID_ARGUMENT', 'EntityManager'));
  expect(() => cache.finder(Post)).toThrow(failure('NOT_REGISTERED', 'Post: '));
  expect(() => cache.on('hit', () => {})).toThrow(failure('INVALID_ARGUMENT', 'load, check'));
  await expect(new FinderCache().warm()).rejects.toEqual(failure('NOT_REGISTERED', "'extensions'"));
  const second = MikroORM.init({ entities, dbName: 'unused', connect: false, extensions: [cache] });
  await expect(second).rejects.toEqual(failure('INVALID_ARGUMENT', 'new FinderCache()'));
});

test('after cache.close() reads go to SQL, and after a reconnect they are cached again', async () => {
  const { nameOf, cache, orm, sent } = await blog();
  await cache.warm();
  await cache.close();
  expect(await sent(async () => expect(await nameOf('funny')).toBe('Funny'))).toHaveLength(1);
  await orm.reconnect();
  await cache.warm();
  expect(await sent(() => nameOf('funny'))).toHaveLength(0);
});

test('a program that declares offline, connects, reads and closes exits by itself', async () => {
  const { clientUrl } = await blog();
  const program = new URL('../programs/use-and-close.ts', import.meta.url);
  const { stdout } = await promisify(execFile)(process.execPath, [program.pathname, clientUrl], { timeout: 25_000 });
  expect(stdout.trim()).toBe('1');
});

test.each(['joinedProps', 'mapResult', 'count'])('an ORM whose driver lacks %s() fails at start-up', async (name) => {
  const damage = { register: (orm) => Object.assign(orm.driver, { [name]: undefined }) };
  const options = { entities: blogEntities().entities, dbName: 'none', connect: false };
  await expect(MikroORM.init({ ...options, extensions: [damage, new FinderCache()] })).rejects.toEqual(
    failure('UNSUPPORTED', `MikroORM has no Driver.${name}(). Use a MikroORM version in this package's peer range`),
  );
});
