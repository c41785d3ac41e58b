import pg from 'pg';
import { expect, onTestFinished, vi } from 'vitest';
import { aggregates } from '../../src/aggregates.ts';
import { counters } from '../../src/counters.ts';
import {
  CATEGORY_MEASURES,
  MIDDLE_MEASURES,
  STALL_ROWS,
  stallEntities,
  TAG_MEASURES,
  TREE_MEASURES,
} from './stall-model.ts';
import { createWorld } from './world.ts';

export const stored = (measures, storage) =>
  Object.fromEntries(Object.entries(measures).map(([name, measure]) => [name, { ...measure, storage }]));

/** A connection of its own, closed with the test. */
export async function connect(clientUrl) {
  const client = new pg.Client(clientUrl);
  client.on('error', () => {});
  await client.connect();
  onTestFinished(() => client.end());
  return Object.assign((text, params) => client.query(text, params), { pid: client.processID });
}

/**
 * For writers beside `up`, which gives way after half a second. With the usual second, one that a busy machine has
 * kept waiting could find the deadlock first. One that `up` does not end is still found.
 */
export const OUTWAIT_UP = `set deadlock_timeout = '30s'`;

/** Resolves once this many connections wait for a lock. */
export const waiters = (run, count = 1) =>
  vi.waitFor(
    async () => {
      // A transaction keeps its first view of the others.
      await run('select pg_stat_clear_snapshot()');
      const waiting = `select from pg_stat_activity where datname = current_database() and cardinality(pg_blocking_pids(pid)) > 0`;
      expect((await run(waiting)).rowCount).toBeGreaterThanOrEqual(count);
    },
    { timeout: 10_000, interval: 5 },
  );

/** What aggregates give for the same measures, in an ORM that knows of no counter. */
export function oracleFor(Entity, measures) {
  const names = Object.keys(measures);
  const stats = aggregates(Entity, Object.fromEntries(names.map((name) => [`_${name}`, measures[name]])));
  return async (em, keys) =>
    (await stats.load(em, keys)).map((values) => Object.fromEntries(names.map((name) => [name, values[`_${name}`]])));
}

/** Deals the measures out to some definitions. */
function dealt({ below }, measures) {
  const hands = Array.from({ length: 2 + below(3) }, () => ({}));
  for (const [name, measure] of Object.entries(measures)) hands[below(hands.length)][name] = measure;
  return hands.filter((hand) => Object.keys(hand).length > 0);
}

const isShallow = ([, { count, sum }]) => /^(products|children|products\.stock)$/.test(count ?? sum);

/**
 * The stall with its counters installed. `exact()` compares each with its measure. `keys` are the foreign ones.
 * `dice` split the definitions, and `shallow` leaves only those of categories that have one level.
 * `middle` adds those with a condition on a middle row.
 */
export async function stallWorld({ storage = 'column', keys, tree = true, install = true, category, ...rest } = {}) {
  const { dice, shallow, middle, ...options } = rest;
  const [model, twin] = [0, 1].map(() => stallEntities({ storage, middle, category }));
  const cache = typeof options.cache === 'function' ? options.cache(model) : options.cache;
  const world = await createWorld({
    entities: model.entities,
    oracleEntities: twin.entities,
    seed: STALL_ROWS,
    orm: { schemaGenerator: { createForeignKeyConstraints: keys !== false } },
    ...options,
    cache,
  });
  const sets = [
    ['Category', CATEGORY_MEASURES],
    ['Tag', TAG_MEASURES],
    ...(tree ? [['Category', TREE_MEASURES]] : []),
    ...(middle ? [['Category', MIDDLE_MEASURES]] : []),
  ]
    .filter(([name]) => !shallow || name === 'Category')
    .map(([name, all]) => [name, shallow ? Object.fromEntries(Object.entries(all).filter(isShallow)) : all])
    .flatMap(([name, all]) => (dice ? dealt(dice, all) : [all]).map((measures) => [name, measures]))
    .map(([name, measures]) => ({
      name,
      own: counters(model[name], stored(measures, storage)),
      oracle: oracleFor(twin[name], measures),
    }));
  const fork = () => world.orm.em.fork();
  const up = async (set) => world.sql((await set.sql(world.orm)).up);
  for (const { own } of install ? sets : []) await up(own);
  async function exact(label) {
    for (const { name, own, oracle } of sets) {
      const ids = (await world.oracle.em.execute(`select id from ${name} order by id`)).map((row) => row.id);
      const keyed = (all) => Object.fromEntries(all.map((values, i) => [ids[i], values]));
      expect(keyed(await own.load(fork(), ids)), label).toEqual(keyed(await oracle(world.oracle.em.fork(), ids)));
    }
  }
  return {
    ...model,
    ...world,
    sets,
    tallies: sets[0].own,
    tagTallies: sets[1]?.own,
    fork,
    up,
    exact,
    connect: () => connect(world.clientUrl),
  };
}

/** Runs SQL that no trigger sees, but for those on TRUNCATE. */
export const unseen = (text) => `set session_replication_role = replica; ${text}`;
