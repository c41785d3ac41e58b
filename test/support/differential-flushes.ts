// Does the same units of work in two databases, reading one through the cache and the other without it.
import { expect } from 'vitest';
import { aggregates } from '../../src/aggregates.ts';
import { memoList } from '../../src/derived.ts';
import { likesWorld } from './likes.ts';
import { diceFrom } from './random.ts';

const MEASURES = {
  n: { count: 'likes' },
  stars: { sum: 'likes.stars' },
  aliens: { count: 'likes', where: { movie: { title: 'Alien' } } },
  others: { count: 'likes.user.likes', where: { stars: { $gt: 2 } } },
  title: { max: 'likes.movie.title' },
};
const USERS = [1, 2, 3];

const lastLike = async ({ Like }, em) => (await em.find(Like, {}, { orderBy: { id: 'desc' }, limit: 1 }))[0] ?? {};

/** Each leaves a change unflushed. `n` is different each time. */
const CHANGES = {
  nothing() {},
  create: ({ Like }, em, n) => em.persist(em.create(Like, { id: n, user: 1 + (n % 3), movie: 1, stars: n % 5 })),
  owner: ({ User }, em, n) => em.persist(em.create(User, { id: n })),
  async assign(side, em) {
    (await lastLike(side, em)).stars++;
  },
  async move(side, em, n) {
    const like = await lastLike(side, em);
    if (like.id) em.persist(Object.assign(like, { user: em.getReference(side.User, 1 + (n % 3)) }));
  },
  async remove(side, em) {
    const like = await lastLike(side, em);
    if (like.id > 3) em.remove(like);
  },
  async retitle({ Movie }, em, n) {
    const movie = await em.findOneOrFail(Movie, 1);
    movie.title = movie.title === 'Alien' ? `Z${n}` : 'Alien';
    if (n % 2) em.persist(movie);
  },
};

const READS = {
  get: ({ stats }, em, names) => Promise.all(USERS.map((id) => stats.get(em, id, names))),
  load: ({ stats }, em, names) => stats.load(em, USERS, names),
  async populate({ stats, User }, em, names) {
    const users = USERS.map((id) => em.getReference(User, id));
    return (await stats.populate(em, users, names)).map((user) => Object.keys(MEASURES).map((name) => user[name]));
  },
  page: async ({ page }, em) => (await page(em, 1)).map(({ id }) => id),
};

/** The places in which a flush mode can be set. */
const MANAGERS = {
  fork: (em, flushMode, work) => work(em.fork({ flushMode })),
  inherited: (em, flushMode, work) => work(em.fork({ flushMode }).fork()),
  setter(em, flushMode, work) {
    em.setFlushMode(flushMode);
    return work(em);
  },
  transactional: (em, flushMode, work) => em.transactional(work, { flushMode }),
  aroundTransaction: (em, flushMode, work) => em.fork({ flushMode }).transactional(work),
  context: (em, flushMode, work) => {
    const outer = em.fork({ useContext: true });
    return outer.transactional(() => work(outer), { flushMode });
  },
};

async function sideOf(options, cache) {
  const world = await likesWorld(options);
  const orderBy = { stars: 'desc', id: 'asc' };
  const list = cache && memoList(world.Like, (user) => ({ user }), { orderBy });
  const page = (em, user) => (list ? list.page(em, user, {}) : em.find(world.Like, { user }, { orderBy }));
  return { ...world, page, stats: aggregates(world.User, MEASURES, { cache }) };
}

/** `flushMode` is that of the ORMs' config. */
export async function compareFlushes({ database, flushMode = 'auto', seed, rounds }) {
  const options = { database, orm: { flushMode } };
  const sides = [await sideOf(options, true), await sideOf(options, false)];
  const { pick, chance } = diceFrom(seed);
  for (let round = 0; round < rounds; round++) {
    const [manager, change, read] = [MANAGERS, CHANGES, READS].map((all) => pick(Object.keys(all)));
    const mode = pick([undefined, 'always', 'always', 'auto', 'commit']);
    const [warm, names] = [0, 1].map(() => (chance(0.5) ? undefined : Object.keys(MEASURES).filter(() => chance(0.5))));
    const results = [];
    for (const side of sides) {
      await READS[read](side, side.fork(), warm);
      const work = async (em) => {
        await CHANGES[change](side, em, 10 + round);
        return READS[read](side, em, names);
      };
      results.push(await MANAGERS[manager](side.fork(), mode, work));
    }
    expect(results[0], JSON.stringify({ round, manager, mode, change, read, warm, names })).toEqual(results[1]);
  }
  expect(Object.values(sides[0].cache.stats('derived')).filter(({ hits }) => hits > 0)).toHaveLength(2);
}
