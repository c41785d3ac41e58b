import { helper, RequestContext, Utils } from '@mikro-orm/core';
import { expect } from 'vitest';
import { NEWSROOM_ROWS, NEWSROOM_TABLES, newsroomEntities } from './newsroom.ts';
import { diceFrom } from './random.ts';
import { STEPS } from './story-steps.ts';
import { createWorld, json } from './world.ts';

const RATES = [
  [2020, 'a'],
  [2021, 'a'],
  [2021, 'b'],
];
const GONE = Symbol('the row has been deleted');
const keyOf = (entity) => `${entity.constructor.name}:${helper(entity).getSerializedPrimaryKey()}`;

/** What the steps of one run work with. With `cache`, rows come from finders. */
function stage(em, { classes }, dice, cache, ambient) {
  let last = 10;
  const kept = new Set();
  const anyKey = (name) => (name === 'Rate' ? dice.pick(RATES) : 1 + dice.below(3));
  const find = async (manager, name, key, populate) => {
    // A finder reads what is stored, so a row that is deleted there is left out of both runs.
    if ((await manager.count(classes[name], name === 'Rate' ? { year: key[0], code: key[1] } : key)) === 0) throw GONE;
    if (!populate && cache) return cache.finder(classes[name]).using(manager).find(key);
    return manager.findOne(classes[name], key, { populate: populate ?? (name === 'Tag' ? ['section'] : []) });
  };
  const keep = (entity) => kept.add(entity) && entity;
  const own = async (name, populate = [], key = anyKey(name), manager = em) =>
    keep(await find(manager, name, key, populate));
  return {
    ...{ ...dice, em, classes, ambient, kept, keep, own, shared: !!cache },
    story: (populate) => own('Story', populate),
    row: (name, manager = em) => find(manager, name, anyKey(name)),
    /** A row that is only read, and so stays out of the EntityManager. */
    stored: (name) => find(em.fork(), name, anyKey(name)),
    newId: () => ++last,
    word: () => `w${++last}`,
    keys: (entities) => entities.map(keyOf).sort(),
  };
}

function collectionsOf(entities) {
  const found = {};
  for (const entity of entities) {
    for (const { name } of helper(entity).__meta.relations) {
      const value = entity[name];
      if (Utils.isCollection(value) && value.isInitialized())
        found[`${keyOf(entity)}.${name}`] = value.getItems().map(keyOf);
    }
  }
  return found;
}

async function run(orm, model, seed, cache) {
  const dice = diceFrom(seed);
  const ambient = dice.chance(0.5);
  const em = orm.em.fork({ flushMode: 'commit' });
  const s = stage(em, model, dice, cache, ambient);
  const record = [];
  const flush = async () => {
    await em.flush();
    const managed = [...em.getUnitOfWork().getIdentityMap()];
    expect(managed.filter(Object.isFrozen)).toEqual([]);
    record.push({ collections: collectionsOf(managed), json: json([...s.kept].filter((e) => helper(e).__managed)) });
  };
  const tell = async () => {
    for (let i = 1 + dice.below(6); i > 0; i--) {
      const step = dice.pick(Object.keys(STEPS));
      record.push(step);
      const result = await STEPS[step](s).catch((error) => (error === GONE ? 'gone' : Promise.reject(error)));
      record.push({ result, collections: collectionsOf(s.kept) });
      if (dice.chance(0.3)) await flush();
    }
    await flush();
  };
  const error = await (ambient ? inRequestOf(em, tell) : tell()).catch((cause) => cause);
  return { ambient, record, error: error?.constructor.name, cause: error };
}

/** `RequestContext.create` would make a fork of its own. */
const inRequestOf = (em, work) => RequestContext.create({ name: em.name, fork: () => em }, work);

async function newsroom() {
  const model = newsroomEntities();
  const world = await createWorld({ entities: model.entities, oracleEntities: newsroomEntities().entities });
  const execute = (sql) => world.oracle.em.getConnection().execute(sql);
  const rowsOf = (table) => `(select json_agg(t order by t::text) from ${table} t) as ${table}`;
  return {
    ...world,
    model,
    reset: () => execute(`${NEWSROOM_TABLES.map((table) => `delete from ${table};`).join('')}${NEWSROOM_ROWS}`),
    stored: async () => (await execute(`select ${NEWSROOM_TABLES.map(rowsOf)}`))[0],
  };
}

/** Runs each story with finder rows, and with the entities of an ORM that has no cache. Returns what ran to its end. */
export async function checkStories({ from, count }) {
  const { orm, oracle, cache, model, reset, stored } = await newsroom();
  const twins = Object.keys(model.classes).map((name) => [name, oracle.getMetadata().get(name).class]);
  const finished = { stories: 0, steps: new Set() };
  for (let seed = from; seed < from + count; seed++) {
    await reset();
    const { cause: theirs, ...expected } = await run(oracle, { classes: Object.fromEntries(twins) }, seed);
    expected.stored = await stored();
    await reset();
    cache.reset();
    const { cause: ours, ...actual } = await run(orm, model, seed, cache);
    actual.stored = await stored();
    const steps = expected.record.filter((entry) => typeof entry === 'string');
    const story = `Story ${seed}: ${steps.join('; ')}\n${theirs?.message ?? ''}\n${ours?.stack ?? ''}`;
    expect.soft(actual, story).toEqual(expected);
    if (expected.error) continue;
    finished.stories++;
    for (const step of steps) finished.steps.add(step);
  }
  return finished;
}
