import { expect, test, vi } from 'vitest';
import { ApplicationCall } from '../../src/extension/entity-manager/application-call.ts';
import { memoryStore, postgresStore } from '../../src/index.ts';
import { TTL } from '../support/plans.ts';
import { randomFrom } from '../support/random.ts';
import { commit, moveTo, READS, tariffs } from '../support/tariffs.ts';
import { json } from '../support/world.ts';

const SEED = Number(process.env.MOMENT_SEED ?? 20261225);
const STEPS = Number(process.env.MOMENT_STEPS ?? 300);
const TABLES = ['region', 'currency', 'plan', 'feature', 'plan_features'];
const TRIAL = {
  add: (n) => [
    `insert into currency (id, code, region_id) values (9999, 'trial', ${n})`,
    `insert into plan (id, code, price, currency_id) values (9, 'trial', 9, 9999)`,
  ],
  /** It brings the old fingerprints back. */
  remove: ['delete from plan where id = 9', 'delete from currency where id = 9999'],
};

/** The order of a collection is the join's own. */
const sortingPlans = (name, value) => (name === 'plans' ? value.toSorted((a, b) => a.id - b.id) : value);

/**
 * Transactions of another process keep plans, currencies and regions in step, among misses, pushes, reloads and checks
 * in any order. Gives the reads whose answer the database has not given in any state, and how many sent no SQL.
 */
async function run({ softDelete, tokens, busy }) {
  const random = randomFrom(SEED);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const inner = tokens ? memoryStore() : postgresStore();
  const hosts = [];
  const store = { name: inner.name, open: (host) => hosts.push(host) && inner.open(host) };
  const world = await tariffs({ softDelete, cache: { store } });
  const { oracle, twin, model, fork, clock, cache, log } = world;
  const writer = tokens ? (await world.spawn({ store: inner })).orm : oracle;
  const entities = ['Region', 'Currency', 'Plan', 'Feature'].map((name) => model[name]);

  const answers = new Map(Object.keys(READS).map((name) => [name, new Set()]));
  const answerOf = async (name, em, of) => JSON.stringify(json(await READS[name](em, of)), sortingPlans);
  const record = () =>
    Promise.all([...answers].map(async ([name, seen]) => seen.add(await answerOf(name, oracle.em.fork(), twin))));
  await record();

  let [n, trial] = [1, false];
  const write = async () => {
    const adds = !trial && random() < 0.3;
    if (trial) await commit(writer, TRIAL.remove);
    else await commit(writer, adds ? TRIAL.add(n) : moveTo(++n, { softDelete }));
    trial = adds;
    await record();
  };
  const outcome = { broken: [], fromMemory: 0 };
  const read = async (name = pick([...answers.keys()])) => {
    const sent = log.length;
    const answer = await answerOf(name, fork(), model).catch(String);
    if (!answers.get(name).has(answer)) outcome.broken.push({ name, answer });
    if (log.length === sent) outcome.fromMemory++;
  };
  /** A write commits after a load or a check has been answered, and before the cache has the answer. */
  const race = async () => {
    const paused = world.pauseAfter(/hashtextextended/);
    // Two statements of its own go to the database, and a write between those shows without the cache too.
    const reading = read(pick([...answers.keys()].filter((name) => !/lazy|every|and (its|their)/.test(name))));
    if (await Promise.race([paused.reached.then(() => true), reading])) await write();
    paused.resume();
    await reading;
  };
  const steps = [
    ...Array(10).fill(read),
    write,
    write,
    ...(tokens ? [] : [race]),
    () => cache.finder(model.Currency).find(n),
    () => fork().findOne(model.Region, n),
    () => hosts[0].changed([pick(TABLES)]),
    () => cache.invalidate(pick(entities)),
    () => fork().count(pick(entities), {}, { filters: false }),
    () => fork().count(pick(entities), {}, { filters: false }),
    () => clock.advance(busy ? 1 : pick([1000, TTL / 3, TTL / 2])),
  ];
  for (let step = 0; step < STEPS; step++) await pick(steps)();
  return outcome;
}

test.each([
  ['fingerprints and soft deletes', { softDelete: true }],
  ['fingerprints and hard deletes', { softDelete: false }],
  ['tables that are left to SQL for a while', { softDelete: false, busy: true }],
  ['tokens', { softDelete: false, tokens: true }],
])('no read sees a state that never existed, with %s', async (_, options) => {
  const { broken, fromMemory } = await run(options);
  expect(broken).toEqual([]);
  expect(fromMemory).toBeGreaterThan(STEPS / 20);
});

test('it does where snapshots are combined unchecked', async () => {
  const unchecked = vi.spyOn(ApplicationCall.prototype, 'confirm').mockReturnValue(undefined);
  const { broken } = await run({ softDelete: false }).finally(() => unchecked.mockRestore());
  expect(broken).not.toEqual([]);
});
