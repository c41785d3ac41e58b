// Each test repeats a lookup until it takes the synchronous path, and then changes one thing about its caller.
import { RequestContext, raw } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cachedOnly, disable, enable, testing } from '../../../src/index.ts';
import { blog } from '../../support/blog.ts';
import { schemas, terms } from '../../support/tenants.ts';
import { addFilter } from '../../support/version.ts';

/** A repeated hit is the same promise, and no other lookup is. */
async function isRepeat(finder, key) {
  await finder.find(key);
  const both = [finder.find(key), finder.find(key)];
  await Promise.all(both);
  return both[0] === both[1];
}

test('parameters that are set again, or changed in place, count at once', async () => {
  const { Term, orm } = await terms();
  const finder = Term.finderCache('code');
  await RequestContext.create(orm.em, async () => {
    const params = { id: 1 };
    orm.em.setFilterParams('tenant', params);
    expect(await isRepeat(finder, 'c0')).toBe(true);
    params.id = 2;
    expect((await finder.find('c0')).tenant).toBe(2);
    orm.em.setFilterParams('tenant', { id: 3 });
    expect((await finder.find('c0')).tenant).toBe(3);
    RequestContext.getEntityManager().setFilterParams('tenant', { id: 1 });
    expect(finder.peek('c0').tenant).toBe(1);
    await orm.em.transactional(async (em) => {
      em.setFilterParams('tenant', { id: 2 });
      expect((await finder.find('c0')).tenant).toBe(2);
    });
  });
  await expect(finder.find('c0')).rejects.toThrow(/No arguments provided for filter/);
});

test('a schema that is set in mid-request counts at once', async () => {
  const { Plan, orm } = await schemas(2);
  const finder = Plan.finderCache();
  await RequestContext.create(orm.em, async () => {
    for (const schema of ['t0', 't1', 't0']) {
      orm.em.schema = schema;
      expect((await finder.find(1)).owner).toBe(schema);
      expect(await isRepeat(finder, 1)).toBe(true);
    }
  });
});

test('a filter that is added or replaced in mid-request counts at once', async () => {
  const { Term, orm, stats } = await terms({ filters: {} });
  for (const first of [1, 2]) {
    const em = orm.em.fork();
    const finder = Term.finderCache().using(em);
    expect(await isRepeat(finder, 7)).toBe(true);
    for (const tenant of [first, 3]) {
      addFilter(em, 'tenant', { tenant }, Term);
      expect((await finder.find(7))?.tenant).toBe(tenant === 3 ? 3 : undefined);
      expect(await isRepeat(finder, tenant * 3)).toBe(true);
    }
  }
  expect(stats().loads).toBe(1);
});

test("a filter's function decides each lookup, and results that only look alike are told apart", async () => {
  let [result, calls] = [undefined, 0];
  const cond = () => ++calls && result();
  const { Term, oracle } = await terms({ filters: { tenant: { cond, args: false, default: true } } });
  const finder = Term.finderCache();
  const kept = { tenant: 1 };
  const results = [
    () => ({ tenant: 1 }),
    () => ({ tenant: 1, [raw('length(code)')]: 9 }),
    () => ({ tenant: 1, code: 'c1' }),
    () => ({ tenant: [1] }),
    () => ({ tenant: { $ne: 1 } }),
    () => ({ tenant: null }),
    () => ({ id: 1 }),
    () => ({ $or: [{ tenant: 1 }, { id: 2 }] }),
    () => ({ $or: [{ tenant: 1, id: 2 }] }),
    () => ({}),
    () => Object.assign(kept, { tenant: 1 }),
    () => Object.assign(kept, { tenant: 2 }),
    async () => ({ tenant: 2 }),
    async () => ({ tenant: 1 }),
  ];
  result = results[0];
  expect(await isRepeat(finder, 1)).toBe(true);
  calls = 0;
  await finder.find(1);
  expect(calls).toBe(1);
  for (result of [...results, ...results]) {
    const expected = (await oracle.em.fork().findOne(Term, 1))?.id;
    for (let again = 0; again < 2; again++) expect((await finder.find(1))?.id).toBe(expected);
  }
});

test('a filter that begins to throw fails the lookup as it fails a query', async () => {
  let fail;
  const cond = () => fail?.() ?? { tenant: 1 };
  const { Term } = await terms({ filters: { tenant: { cond, args: false, default: true } } });
  expect(await isRepeat(Term.finderCache(), 1)).toBe(true);
  const error = new Error('no tenant');
  const throwing = () => {
    throw error;
  };
  for (fail of [throwing, async () => throwing()]) await expect(Term.finderCache().find(1)).rejects.toBe(error);
});

test('scopes and open transactions send their own callers to SQL, and nobody else off the synchronous path', async () => {
  const { Category, Section, bySlug, orm, cache } = await blog();
  const repeats = () => isRepeat(bySlug, 'funny');
  expect([await repeats(), await cachedOnly(repeats), await disable(Section, repeats)]).toEqual([true, true, true]);
  expect([await disable(repeats), await disable(Category, repeats)]).toEqual([false, false]);
  expect(await disable(() => enable(Category, repeats))).toBe(true);
  await testing(async () => {
    expect(bySlug.peek('funny')).toBeUndefined();
    expect(await repeats()).toBe(true);
  });
  for (const alike of [true, false]) {
    const em = orm.em.fork(alike ? {} : { schema: 'public' });
    await em.begin();
    expect(await isRepeat(bySlug.using(em), 'funny')).toBe(true);
    await em.nativeUpdate(Category, 1, { name: 'mine' });
    expect((await bySlug.using(em).find('funny')).name).toBe('mine');
    expect(await repeats()).toBe(true);
    await em.rollback();
  }
  cache.enabled = false;
  expect(await cachedOnly(repeats)).toBe(false);
});
