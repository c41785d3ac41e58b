import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from '../../../src/base/clock.ts';
import { InFlightCounter } from '../../../src/database/in-flight-counter.ts';
import { memo, memoList } from '../../../src/derived.ts';
import { memoryStore } from '../../../src/index.ts';
import { plans, TTL } from '../../support/plans.ts';
import { VERSION } from '../../support/version.ts';
import { gate } from '../../support/world.ts';

const LOCK = 'begin; lock plan';

/** Holds the cache's timers. The function that it gives fires them, and those that follow from them, many times over. */
function manualTimers() {
  const timers = new Set();
  const spy = vi.spyOn(systemClock, 'after').mockImplementation((_ms, fire) => {
    timers.add(fire);
    return () => timers.delete(fire);
  });
  onTestFinished(() => spy.mockRestore());
  return async () => {
    for (let round = 0; round < 12; round++) {
      await new Promise(setImmediate);
      for (const fire of [...timers]) if (timers.delete(fire)) fire();
    }
  };
}

const find = ({ code }) => code();
const findOne = async ({ orm, Plan }) => (await orm.em.fork().findOne(Plan, 1)).code;
const warm = ({ cache }) => cache.warm();
const computed = ({ Plan }) => memo({ dependsOn: [Plan] }, async (em) => (await em.findOne(Plan, 1)).code)();

/** `read` waits for the lock, `close` is called, every timeout passes, and only then is the lock freed. */
async function readWhileClosing({ options, prepare, read, close = ({ orm }) => orm.close(), expected = 'free' }) {
  const passTimeouts = manualTimers();
  const world = await plans(options);
  await prepare?.(world);
  const outside = await world.outsider(LOCK);
  const reading = read(world).catch((error) => error);
  await world.blocked();
  const closing = close(world);
  await passTimeouts();
  await outside.query('commit');
  expect(await reading).toEqual(expected);
  await closing;
  expect(world.warnings).toEqual([]);
  return world;
}

describe('orm.close() lets a read that waits for a lock finish', () => {
  const reads = {
    'without the cache': {
      read: ({ oracle, Plan }) => findOne({ orm: oracle, Plan }),
      close: ({ oracle }) => oracle.close(),
    },
    find: { read: find },
    all: { read: ({ codes }) => codes(), expected: ['free', 'team'] },
    snapshot: { read: async ({ cache, Plan }) => (await cache.finder(Plan).snapshot()).get(1).code },
    'em.findOne': { read: findOne },
    'em.count': { read: ({ orm, Plan }) => orm.em.fork().count(Plan), expected: 2 },
    ...(VERSION >= 7.2 && {
      'em.countBy': {
        read: ({ orm, Plan }) => orm.em.fork().countBy(Plan, 'code'),
        expected: { free: 1, team: 1 },
      },
    }),
    'a check': { prepare: (world) => warm(world).then(() => world.clock.advance(TTL)), read: findOne },
    'a miss that leads to a reload': {
      prepare: (world) => warm(world).then(() => world.sql(`insert into plan values (3, 'new')`)),
      read: ({ code }) => code(3),
      expected: 'new',
    },
    'a load of several statements': {
      options: { table: { finders: { paid: { by: 'code', where: { id: 2 } } } } },
      read: find,
    },
    'a load through a cursor': {
      options: { seed: `insert into plan select i, 'c' || i from generate_series(3, 6000) i; analyze plan` },
      read: find,
    },
    'a store of tokens': { options: { cache: { store: memoryStore() } }, read: findOne },
    'rows mode': { options: { table: { mode: 'rows' } }, read: find },
    'a memo': { read: computed },
    'a page of a memoList': {
      read: async ({ orm, Plan }) => (await memoList(Plan, () => ({})).page(orm.em.fork())).length,
      expected: 2,
    },
    'several that share a load, on a pool of one': {
      options: { orm: { pool: { min: 0, max: 1 } } },
      read: (world) => Promise.all([find(world), findOne(world), find(world), findOne(world)]),
      expected: ['free', 'free', 'free', 'free'],
    },
  };
  test.each(Object.keys(reads))('%s', async (name) => {
    const { orm, oracle } = await readWhileClosing(reads[name]);
    expect(await (reads[name].close ? oracle : orm).isConnected()).toBe(false);
  });
});

describe.each(Object.entries({ find, findOne, computed }))('%s finishes', (_, read) => {
  const closes = {
    'close(true)': ({ orm }) => orm.close(true),
    'two calls of close()': ({ orm }) => Promise.all([orm.close(), orm.close()]),
    'reconnect()': ({ orm }) => orm.reconnect(),
    'cache.close()': ({ cache }) => cache.close(),
    'cache.close() and then orm.close()': ({ cache, orm }) => cache.close().then(() => orm.close()),
  };
  test.each(Object.keys(closes))('across %s', (name) => readWhileClosing({ read, close: closes[name] }));
});

test('cache.close() does not wait for the lock, and every kind of lookup then goes to SQL', async () => {
  const passTimeouts = manualTimers();
  const { cache, Plan, code, outsider, blocked } = await plans();
  const outside = await outsider(LOCK);
  const reading = code();
  await blocked();
  await Promise.all([cache.close(), passTimeouts()]);
  await outside.query('commit');
  expect(await reading).toBe('free');
  expect(await cache.finder(Plan).findMany([1, 2])).toMatchObject([{ code: 'free' }, { code: 'team' }]);
  expect((await cache.finder(Plan).snapshot()).get(2).code).toBe('team');
});

describe('orm.close() does not wait for', () => {
  const unwanted = {
    'a load that runs behind a transaction': async ({ orm, code }) => {
      const timeout = (em) => em.execute('set local lock_timeout = 1').then(() => code());
      await expect(orm.em.fork().transactional(timeout)).rejects.toThrow('lock timeout');
    },
    'warm()': ({ cache }) => void cache.warm(),
  };
  test.each(Object.keys(unwanted))('%s', async (name) => {
    const passTimeouts = manualTimers();
    const world = await plans();
    await world.outsider(LOCK);
    await unwanted[name](world);
    await world.blocked();
    await Promise.all([world.orm.close(), passTimeouts()]);
    await world.blocked(0);
    expect(world.warnings).toEqual([]);
  });

  test('a computation that waits for something other than the database', async () => {
    const passTimeouts = manualTimers();
    const { orm, Plan } = await plans({ cache: { store: memoryStore() } });
    const [started, answer] = [gate(), gate()];
    const value = memo({ dependsOn: [Plan] }, () => started.open() ?? answer)();
    await started;
    await Promise.all([orm.close(), passTimeouts()]);
    answer.open('late');
    expect(await value).toBe('late');
  });
});

test('reads that begin later are not waited for, as there may be no end of them', async () => {
  const reads = new InFlightCounter();
  const first = reads.begin();
  const ended = vi.fn();
  reads.drained().then(ended);
  reads.begin();
  await new Promise(setImmediate);
  expect(ended).not.toHaveBeenCalled();
  first.end();
  await new Promise(setImmediate);
  expect(ended).toHaveBeenCalled();
});
