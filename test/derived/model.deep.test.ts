import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { memo, memoList } from '../../src/derived.ts';
import { memoryStore } from '../../src/index.ts';
import { LIKE_ROWS, likesWorld } from '../support/likes.ts';

const TTL = 1000;
const small = fc.integer({ min: 1, max: 3 });
const write = fc.record({
  how: fc.constantFrom('save', 'save', 'save', 'remove', 'removeHeld', 'native', 'cascade'),
  id: fc.integer({ min: 1, max: 5 }),
  user: small,
  movie: small,
  stars: small,
});
const step = (type, fields, weight = 1) => ({ weight, arbitrary: fc.record({ type: fc.constant(type), ...fields }) });
const steps = fc.array(
  fc.oneof(
    step('read', { user: small }, 6),
    step('write', { write }, 3),
    step('other', { write }),
    step('tick', { ms: fc.constantFrom(TTL / 2, TTL) }),
    step('transaction', { write, user: small, commit: fc.boolean() }),
  ),
  { minLength: 5, maxLength: 25, size: 'max' },
);

test.each(['postgres', 'memory'])(
  'on the %s store, derived values are what recomputing gave within the bound',
  async (name) => {
    const world = await likesWorld({ cache: { ttl: TTL, store: name === 'memory' ? memoryStore() : undefined } });
    const { Like, Movie, twin, oracle, clock, orm } = world;
    const other = await world.spawn();
    const sum = async (em, entity, user) =>
      (await em.find(entity, { user })).reduce((total, { stars }) => total + stars, 0);
    const owned = [{ entity: Like, by: 'user' }];
    const [wide, narrow] = [[Like], owned].map((dependsOn) => memo({ dependsOn }, (em, user) => sum(em, Like, user)));
    const list = memoList(Like, (user) => ({ user }), {
      dependsOn: owned,
      member: 'movie',
      orderBy: { stars: 'desc' },
    });

    const read = async (em, user) => ({
      wide: await wide.using(em)(user),
      narrow: await narrow.using(em)(user),
      count: await list.using(em).count(user),
      has: await list.using(em).has(user, 1),
    });
    const recompute = async (em, entity, user) => {
      const rows = await em.find(
        entity,
        { user },
        { orderBy: [{ stars: 'desc' }, { id: 'asc' }], disableIdentityMap: true },
      );
      const total = rows.reduce((all, { stars }) => all + stars, 0);
      const has = rows.some(({ movie }) => movie.id === 1);
      return { wide: total, narrow: total, count: rows.length, has, page: rows.slice(1, 3).map(({ id }) => id) };
    };

    let fromMemory = 0;
    const run = async (script) => {
      await world.sql(`delete from users; delete from movie; ${LIKE_ROWS}`);
      world.cache.reset();
      // Loaded before the script, so its idea of each row's owner goes stale.
      const holder = orm.em.fork();
      const held = await holder.findAll(Like);
      const apply = async (em, { how, id, ...fields }, own) => {
        if (how === 'native') await em.nativeUpdate(Like, id, fields);
        else if (how === 'cascade') {
          await em.nativeDelete(Movie, fields.movie);
          await em.insert(Movie, { id: fields.movie, title: 'Again' });
        } else if (how === 'removeHeld' && own && held.length > 0) await holder.remove(held.pop()).flush();
        else {
          const like = await em.findOne(Like, id);
          if (how === 'save') like ? em.assign(like, fields) : em.create(Like, { id, ...fields });
          else if (like) em.remove(like);
          await em.flush();
        }
      };
      /** For each user, the states that may still be served, each with the time at which that ends. */
      const allowed = [[], [], [], []];
      const record = async (own) => {
        for (const user of [1, 2, 3]) {
          const state = await recompute(oracle.em.fork(), twin.Like, user);
          const changed = JSON.stringify(state) !== JSON.stringify(allowed[user].at(-1)?.state);
          for (const old of allowed[user]) old.until = Math.min(old.until, own && changed ? 0 : clock() + TTL);
          if (!changed) allowed[user].pop();
          allowed[user].push({ state, until: Infinity });
        }
      };
      const verify = async (user) => {
        const sent = world.log.length;
        const answers = await read(orm.em, user);
        if (world.log.length === sent) fromMemory++;
        const states = allowed[user].filter(({ until }) => clock() < until).map(({ state }) => state);
        for (const [what, answer] of Object.entries(answers))
          expect(
            states.map((state) => state[what]),
            what,
          ).toContain(answer);
        const page = await list.page(orm.em.fork(), user, { offset: 1, limit: 2 });
        if (states.length === 1) expect(page.map(({ id }) => id)).toEqual(states[0].page);
      };
      await record(true);

      for (const { type, user, write, ms, commit } of script) {
        if (type === 'read') await verify(user);
        else if (type === 'tick') clock.advance(ms);
        else if (type === 'transaction') {
          const em = orm.em.fork();
          await em.begin();
          try {
            await apply(em, { ...write, how: 'native' });
            await apply(em, write);
            expect(await recompute(em, Like, user)).toMatchObject(await read(em, user));
            await verify(user);
          } finally {
            await (commit ? em.commit() : em.rollback());
          }
          await record(true);
        } else {
          await apply((type === 'write' ? orm : other.orm).em.fork(), write, type === 'write');
          await record(type === 'write');
        }
      }
    };
    await fc.assert(fc.asyncProperty(steps, run), { seed: 20261221, numRuns: 60, endOnFailure: true });
    expect(fromMemory).toBeGreaterThan(20);
  },
);
