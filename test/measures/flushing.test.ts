import { expect, test } from 'vitest';
import { aggregates } from '../../src/aggregates.ts';
import { memo, memoList } from '../../src/derived.ts';
import { disable, FinderCache } from '../../src/index.ts';
import { compareFlushes } from '../support/differential-flushes.ts';
import { likesWorld } from '../support/likes.ts';

const starsOf = (User) => aggregates(User, { stars: { sum: 'likes.stars' } }, { cache: true });

for (const flushMode of ['auto', 'always', 'commit']) {
  test(`with flushMode '${flushMode}' in the config, random reads flush as they do without the cache`, () =>
    compareFlushes({ flushMode, seed: 1, rounds: 60 }));
}

test("a cached get sees a change that its EntityManager's own flush mode flushes", async () => {
  const { User, Like, orm, sent } = await likesWorld();
  const stats = starsOf(User);
  const em = orm.em.fork({ flushMode: 'always' });
  const like = await em.findOneOrFail(Like, 1);
  expect(await stats.get(em, 1)).toEqual({ stars: 8 });
  expect(await sent(() => stats.get(em, 1))).toEqual([]);
  like.stars++;
  expect(await stats.get(em, 1)).toEqual({ stars: 9 });
  em.setFlushMode('commit');
  em.remove(like);
  expect(await sent(async () => expect(await stats.get(em, 1)).toEqual({ stars: 9 }))).toEqual([]);
});

test('so does one whose EntityManager is older than the cache', async () => {
  const { twin, oracle } = await likesWorld();
  const em = oracle.em.fork({ flushMode: 'always' });
  new FinderCache().register(oracle);
  const [stats, like] = [starsOf(twin.User), await em.findOneOrFail(twin.Like, 1)];
  await stats.get(em, 1);
  like.stars++;
  expect(await stats.get(em, 1)).toEqual({ stars: 9 });
});

test("a memo, and a list's count and has, flush nothing, whether they are cached or not", async () => {
  const { Like, orm } = await likesWorld();
  const em = orm.em.fork({ flushMode: 'always' });
  const count = memo({ dependsOn: [Like] }, (own, user) => own.count(Like, { user })).using(em);
  const list = memoList(Like, (user) => ({ user })).using(em);
  const read = async () => [await count(1), await list.count(1), await list.has(1, 9)];
  em.persist(em.create(Like, { id: 9, user: 1, movie: 3, stars: 1 }));
  for (const found of [await read(), await read(), await disable(read)]) expect(found).toEqual([2, 2, false]);
  expect((await list.page(em, 1, {})).map(({ id }) => id)).toEqual([1, 2, 9]);
  expect(await read()).toEqual([3, 3, true]);
});
