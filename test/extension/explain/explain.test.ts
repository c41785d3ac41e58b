import { inspect } from 'node:util';
import { wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cachedOnly, disable, explain } from '../../../src/index.ts';
import { blog, CATEGORY_ROWS } from '../../support/blog.ts';
import { MAJOR } from '../../support/version.ts';
import { gate } from '../../support/world.ts';

async function warmed(options) {
  const world = await blog(options);
  await world.cache.warm();
  return { ...world, em: () => world.orm.em.fork() };
}

const briefly = ({ reads }) => reads.map(({ entity, source, reason }) => [entity, source, reason].join(' ').trim());
/** The `file:line` of its caller, as a stack shows it. */
const here = () => /\(?(\S+?:\d+):\d+\)?$/.exec(new Error().stack.split('\n')[2].split(' ').at(-1))[1];

test('it gives the result, and each read of a cached table in order', async () => {
  const { em, bySlug, Category, Post, Section, sent } = await warmed();
  await bySlug.find('funny');
  let explanation;
  const statements = await sent(async () => {
    explanation = await explain(async () => {
      await bySlug.find('funny');
      await em().findAll(Section);
      await em().find(Category, {}, { refresh: true });
      await em().findAll(Post, { populate: ['category'], strategy: 'joined' });
      await em().createQueryBuilder(Category).where({ slug: 'news' }).getResultList();
      await em().execute('select c.name from category c, tag where c.slug = ?', ['news']);
      return 7;
    });
  });
  expect(explanation.result).toBe(7);
  expect(briefly(explanation)).toEqual([
    'Category memory',
    'Category sql option',
    'Category memory',
    'Category sql hand-written',
    'Category sql hand-written',
    'Tag sql hand-written',
  ]);
  const [, refresh, , built, raw] = statements;
  expect(explanation.reads.map(({ sql }) => sql)).toEqual([undefined, refresh, undefined, built, raw, raw]);
  expect(explanation.reads[1].detail).toBe("the option 'refresh' needs the database. Leave it out.");
});

describe("the site is the application's line, though nothing there awaits", () => {
  test.each(
    Object.entries({
      find: ({ bySlug }) => [here(), bySlug.find('funny')],
      peek: ({ bySlug }) => [here(), bySlug.peek('funny')],
      all: ({ bySlug }) => [here(), bySlug.all()],
      findOneOrFail: ({ em, Category }) => [here(), em().findOneOrFail(Category, 1)],
      findAll: ({ em, Category }) => [here(), em().findAll(Category)],
      findAndCount: ({ em, Category }) => [here(), em().findAndCount(Category, {})],
      'a populate': ({ em, Post }) => [here(), em().findAll(Post, { populate: ['tags'], strategy: 'select-in' })],
      init: ({ em, Category }) => [here(), wrap(em().getReference(Category, 1)).init()],
      'a collection': ({ post }) => [here(), post.tags.loadItems()],
      getResult: ({ em, Category }) => [here(), em().createQueryBuilder(Category).getResult()],
      getCount: ({ em, Category }) => [here(), em().createQueryBuilder(Category).getCount()],
      execute: ({ em }) => [here(), em().execute('select 1 from category')],
    }),
  )('for %s', async (_, read) => {
    const world = await warmed();
    const post = await world.em().findOne(world.Post, 1);
    const { result, reads } = await explain(() => Promise.all(read({ ...world, post })));
    expect([...new Set(reads.map(({ site }) => site))]).toEqual([result[0]]);
    expect(result[0]).toMatch(/explain\.test\.ts:\d+$/);
  });
});

test('it follows only its own context, and an inner one shares its reads with the outer', async () => {
  const { bySlug, cache, Tag } = await warmed();
  const [opened, ended] = [gate(), gate()];
  const outsider = opened.then(() => bySlug.find('news'));
  let inner;
  let late;
  const [outer, other] = await Promise.all([
    explain(async () => {
      opened.open();
      await outsider;
      inner = await explain(() => cache.finder(Tag).find(1));
      await disable(() => bySlug.find('funny'));
      late = ended.then(() => bySlug.find('cats'));
    }),
    explain(() => outsider.then(() => bySlug.all())),
  ]);
  ended.open();
  await late;
  expect([outer, inner, other].map(briefly)).toEqual([
    ['Tag memory', 'Category sql disabled'],
    ['Tag memory'],
    ['Category memory'],
  ]);
});

test('a miss, a join that chooses rows, a transaction and an unserved table each say why', async () => {
  const { em, bySlug, Category, Post } = await warmed();
  const miss = await explain(() => bySlug.find('none'));
  expect(miss.reads).toMatchObject([{ source: 'sql', reason: 'miss', sql: expect.stringMatching(CATEGORY_ROWS) }]);
  expect(briefly(await explain(() => bySlug.find('none')))).toEqual(['Category memory']);

  const join = await explain(() => em().find(Post, { category: { slug: 'funny' } }));
  expect(join.reads).toMatchObject([{ entity: 'Category', reason: 'condition', sql: expect.stringContaining('join') }]);

  const written = await explain(() =>
    em().transactional(async (inside) => {
      await inside.nativeUpdate(Category, 1, { name: 'Mine' });
      await bySlug.find('funny');
    }),
  );
  expect(written.reads).toMatchObject([{ reason: 'transaction', sql: expect.stringMatching(CATEGORY_ROWS) }]);

  const unserved = await warmed({ table: { entityManager: false } });
  expect(briefly(await explain(() => unserved.em().findAll(unserved.Category)))).toEqual(['Category sql disabled']);
});

test('in shadow, it tells the reads that memory will answer from those that it will not', async () => {
  const { em, bySlug, Category } = await warmed({ cache: { shadow: true } });
  const explanation = await explain(async () => {
    await bySlug.find('funny');
    await em().findOne(Category, 1);
    await em().find(Category, {}, { comments: ['why'] });
  });
  expect(briefly(explanation)).toEqual(['Category sql shadow', 'Category sql shadow', 'Category sql option']);
});

test('the printed form groups repeats, and names the remedy', async () => {
  const { em, bySlug } = await warmed();
  const lines = [];
  const explanation = await explain(async () => {
    for (const id of [1, 2, 3]) {
      lines[0] = (await Promise.all([here(), bySlug.find('funny')]))[0];
      lines[1] = (await Promise.all([here(), em().execute('select name from category where id = ?', [id])]))[0];
    }
  });
  const [found, sent] = lines.map((site) => site.slice(site.lastIndexOf('test/extension/explain/')));
  expect(String(explanation).split('\n')).toEqual([
    'Reads of cached tables: 3 from memory, 3 from SQL.',
    `   3 × Category from SQL (hand-written) at ${sent}`,
    "       The read is a QueryBuilder or raw SQL. Use em.find(), em.count() or a finder, or set 'handWritten: true'.",
    '       select name from category where id = ?',
    `   3 × Category from memory at ${found}`,
  ]);
  expect(inspect(explanation)).toBe(String(explanation));
  expect(Object.keys(explanation)).toEqual(['result', 'reads']);
});

test('it passes an error on, and refuses what is no function', async () => {
  const error = new Error('mine');
  await expect(explain(() => Promise.reject(error))).rejects.toBe(error);
  await expect(explain(Promise.resolve())).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  expect((await explain(() => 1)).result).toBe(1);
});

describe('hand-written reads are counted', () => {
  const count = (cache, entity = 'Category') => cache.stats()[entity].bypasses['hand-written'] ?? 0;

  test('once each, however they are sent', async () => {
    const { em, cache, Category, Post } = await warmed();
    const builder = () =>
      MAJOR === 6
        ? em().getKnex()('category').select('id')
        : em().getKysely().selectFrom('category').select('id').execute();
    const reads = [
      () => em().createQueryBuilder(Post, 'p').join('p.category', 'c').execute(),
      () => em().execute('/* why */ WITH c AS (SELECT * FROM public.CATEGORY) SELECT * FROM c, "category" d'),
      () => em().transactional((inside) => inside.execute('(select id from category)')),
      () => cachedOnly(() => em().createQueryBuilder(Category).getCount()),
      builder,
    ];
    for (const [i, read] of reads.entries()) {
      await read();
      expect(count(cache), String(read)).toBe(i + 1);
    }
    expect(count(cache, 'Tag')).toBe(0);
  });

  test('on a replica too', async () => {
    const { orm, cache } = await warmed({ orm: { replicas: [{ name: 'replica' }] } });
    await orm.em.getConnection('read').execute('select * from category');
    expect(count(cache)).toBe(1);
  });

  test("and no other statement is: not MikroORM's own, the cache's, a write, or one that only has the name", async () => {
    const { em, cache, bySlug, Category, Post, compared } = await warmed({ cache: { verify: 1 } });
    await em().execute("select 'from category', category_id as category from post -- join category");
    await em().execute("update category set name = 'x' where id = 3");
    await em().find(Post, { category: { slug: 'funny' } }, { populate: ['tags'], refresh: true });
    await em().count(Post, { category: { slug: 'funny' } });
    await disable(() => Promise.all([bySlug.find('funny'), em().count(Category), em().countBy?.(Category, 'kind')]));
    await em().find(Category, {}, { orderBy: { name: 'asc' } });
    await em().upsert(Category, { slug: 'funny', name: 'Funny' });
    await bySlug.find('none');
    await compared();
    expect([count(cache), count(cache, 'Tag')]).toEqual([0, 0]);
  });
});
