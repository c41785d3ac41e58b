import { Collection, EntitySchema, FlushMode } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates, calculate } from '../../../src/aggregates.ts';
import { failure } from '../../support/failure.ts';
import { marketWorld } from '../../support/market.ts';
import { addFilter, VERSION } from '../../support/version.ts';
import { createDatabase, createWorld, plainSql } from '../../support/world.ts';

const id = { type: 'integer', primary: true, autoincrement: false };
const to = (kind, entity, more) => ({ kind, entity: () => entity, ...more });

/** Teams with players, each with `more` in its mapping. */
function league({ team: teamOptions, player: playerOptions, players, owner, code } = {}) {
  class Team {
    players = new Collection(this);
    rivals = new Collection(this);
  }
  class Player {}
  const entities = [
    new EntitySchema({
      class: Team,
      properties: {
        id,
        code: { type: 'string', unique: true, nullable: true, ...code },
        players: to('1:m', Player, { mappedBy: 'team', ...players }),
        rivals: to('m:n', Team, { owner: true }),
      },
      ...teamOptions,
    }),
    new EntitySchema({
      class: Player,
      properties: { id, goals: { type: 'integer' }, team: to('m:1', Team, owner) },
      ...playerOptions,
    }),
  ];
  const stats = (options) =>
    aggregates(Team, { goals: { sum: 'players.goals' }, against: { sum: 'rivals.players.goals' } }, options);
  return { entities, Team, Player, stats };
}

const SEED =
  'insert into team (id) values (1), (2); insert into player values (1, 3, 1), (2, 4, 1), (3, 5, 2); insert into team_rivals values (1, 2)';

describe("the caller's context", () => {
  // Before 6.6, what a filter does to a loaded collection depends on the strategy.
  test.skipIf(VERSION < 6.6)(
    'each collection counts what loading it gives, for an owner that is filtered out too',
    async () => {
      const { plain, Shop } = await marketWorld();
      const names = ['children', 'products', 'bargains', 'books', 'aisles', 'tags', 'staff', 'jobs'];
      const stats = aggregates(Shop, Object.fromEntries(names.map((name) => [`${name}Count`, { count: name }])));
      for (const key of [1, 2, 3]) {
        const counts = [];
        for (const name of names) {
          const shop = await plain().findOneOrFail(Shop, key, { filters: false });
          counts.push((await shop[name].load({ strategy: 'select-in' })).length);
        }
        expect(Object.values(await stats.get(plain(), key))).toEqual(counts);
      }
    },
  );

  test('a transaction sees its own writes, and pending ones are flushed as for a query', async () => {
    const { entities, Player, Team, stats } = league();
    const { oracle } = await createWorld({ entities, seed: SEED });
    const all = async (em) => [
      (await stats().get(em, 1)).goals,
      (await stats().find(em, { goals: { $gt: 6 } })).map(({ goals }) => goals),
      (await calculate(em, Player, { values: { n: { sum: 'goals' } } })).n,
    ];
    const rolledBack = oracle.em.fork().transactional(async (em) => {
      em.persist(em.create(Player, { id: 4, goals: 10, team: 1 }));
      expect(await all(em)).toEqual([17, [17], 22]);
      expect(await all(oracle.em.fork({ disableContextResolution: true }))).toEqual([7, [7], 12]);
      const second = await em.findOneOrFail(Team, 2);
      second.rivals.add(em.getReference(Team, 1));
      em.persist(second);
      expect((await stats().get(em, 2)).against).toBe(17);
      throw new Error('undo');
    });
    await expect(rolledBack).rejects.toThrow('undo');
    const manual = oracle.em.fork({ flushMode: FlushMode.COMMIT });
    manual.persist(manual.create(Player, { id: 4, goals: 10, team: 1 }));
    expect(await all(manual)).toEqual([7, [7], 12]);
  });

  test("each step is in the EntityManager's schema, or else in the owner's", async () => {
    const { entities, Team, Player, stats } = league({ team: { schema: '*' }, player: { schema: '*' } });
    const { orm, oracle, sql } = await createWorld({ entities });
    for (const [schema, times] of [
      ['acme', 1],
      ['Odd Name', 10],
    ]) {
      await sql(`create schema "${schema}"`);
      await sql(await oracle.schema.getCreateSchemaSQL({ schema }));
      await sql(`set search_path = "${schema}"; ${SEED}; update player set goals = goals * ${times}`);
    }
    const [acme, odd] = [
      { goals: 7, against: 5 },
      { goals: 70, against: 50 },
    ];
    for (const own of [stats(), stats({ cache: true })]) {
      const inSchema = (schema) => own.get(orm.em.fork({ schema }), 1);
      expect(await Promise.all(['acme', 'Odd Name', 'acme'].map(inSchema))).toEqual([acme, odd, acme]);
      const em = orm.em.fork();
      const teams = await Promise.all(['Odd Name', 'acme'].map((schema) => em.findOneOrFail(Team, 1, { schema })));
      expect(await own.load(em, teams)).toEqual([odd, acme]);
      expect(await Promise.all(teams.map((team) => own.get(em, team)))).toEqual([odd, acme]);
      expect(await own.findAndCount(em, { against: 50 }, { schema: 'Odd Name' })).toMatchObject([[odd], 1]);
    }
    const options = {
      where: { team: { players: { $some: { goals: 30 } } } },
      values: { n: { count: '*' } },
      schema: 'Odd Name',
    };
    if (VERSION >= 7.2) expect(await calculate(orm.em.fork(), Player, options)).toEqual({ n: 2 });
  });

  test('an added filter applies, and its failure is raised as MikroORM words it', async () => {
    const { entities, Player, stats } = league();
    const { oracle } = await createWorld({ entities, seed: SEED });
    const em = oracle.em.fork();
    addFilter(em, 'scorers', async ({ least }) => ({ goals: { $gte: least } }), Player);
    await expect(stats().get(em, 1)).rejects.toThrow("No arguments provided for filter 'scorers'");
    em.setFilterParams('scorers', { least: 4 });
    expect(await stats().get(em, 1)).toEqual({ goals: 4, against: 5 });
  });

  test('a filter that joins a collection counts no row twice', async () => {
    const filters = {
      rivalled: { name: 'rivalled', default: true, cond: { team: { rivals: { id: { $gt: 0 }, code: null } } } },
    };
    const { entities, Player, stats } = league({ player: { filters } });
    const { oracle } = await createWorld({ entities, seed: `${SEED}, (1, 1)` });
    expect(await stats().get(oracle.em.fork(), 1)).toEqual({ goals: 7, against: 7 });
    expect(await calculate(oracle.em.fork(), Player, { values: { n: { count: '*' } } })).toEqual({ n: 2 });
  });

  test.skipIf(VERSION < 6.6)("a relation's own filter options apply", async () => {
    const filters = { none: { name: 'none', default: true, cond: { goals: 4 } } };
    const { entities, stats } = league({ player: { filters }, players: { filters: { none: false } } });
    const { oracle } = await createWorld({ entities, seed: SEED });
    expect(await stats().get(oracle.em.fork(), 1)).toEqual({ goals: 7, against: 5 });
  });

  test('a replica is read as em.find would, but never to fill the cache', async () => {
    const { entities, stats } = league();
    const replica = await createDatabase();
    const { orm, oracle } = await createWorld({
      entities,
      seed: SEED,
      orm: { replicas: [{ name: 'lagging', clientUrl: replica }] },
    });
    await plainSql(replica, await oracle.schema.getCreateSchemaSQL());
    expect((await stats().get(orm.em.fork(), 1)).goals).toBe(0);
    expect((await orm.em.fork().transactional((em) => stats().get(em, 1))).goals).toBe(7);
    expect((await stats().find(orm.em.fork(), { goals: 7 }, { connectionType: 'write' })).length).toBe(1);
    expect((await stats({ cache: true }).get(orm.em.fork(), 1)).goals).toBe(7);
  });

  test.skipIf(VERSION < 7.2)('a session context and a signal apply', async () => {
    const { entities, stats } = league();
    const seed = `${SEED}; alter table player rename to everyone;
      create view player as select * from everyone where goals >= coalesce(nullif(current_setting('app.least', true), '')::int, 0)`;
    const { orm } = await createWorld({ entities, seed });
    for (const own of [stats(), stats({ cache: true })]) {
      const em = orm.em.fork();
      em.setSessionContext({ variables: { 'app.least': 4 } });
      expect([(await own.get(orm.em.fork(), 1)).goals, (await own.get(em, 1)).goals]).toEqual([7, 4]);
    }
    await expect(stats().get(orm.em.fork({ signal: AbortSignal.abort() }), 1)).rejects.toThrow(/abort/i);
  });
});

describe('mappings', () => {
  test('a relation may refer to a column that is not the primary key', async () => {
    const owner =
      VERSION >= 7 ? { targetKey: 'code' } : { referencedColumnNames: ['code'], columnType: 'varchar(255)' };
    const { entities, Player, stats } = league({ owner, code: { nullable: false } });
    const seed = "insert into team values (1, '2'), (2, '1'); insert into player values (1, 3, '1'), (2, 4, '2')";
    const { oracle } = await createWorld({ entities, seed });
    const em = oracle.em.fork();
    expect(await stats().load(em, [1, 2], ['goals'])).toEqual([{ goals: 4 }, { goals: 3 }]);
    expect(await stats().find(em, { goals: 3 })).toMatchObject([{ id: 2 }]);
    const groups = await calculate(em, Player, { groupBy: 'team', values: { goals: { sum: 'goals' } } });
    expect(groups).toEqual([
      { team: 1, goals: 4 },
      { team: 2, goals: 3 },
    ]);
  });

  test('a key may hold a composite key, a time and a bigint, and a path may pass a one-to-one', async () => {
    class Season {}
    class Match {
      shots = new Collection(this);
    }
    class Shot {}
    class Replay {}
    const key = (type) => ({ type, primary: true, autoincrement: false });
    const entities = [
      new EntitySchema({ class: Season, properties: { year: key('bigint'), name: key('string') } }),
      new EntitySchema({
        class: Match,
        properties: {
          season: to('m:1', Season, { primary: true }),
          at: key('datetime'),
          shots: to('1:m', Shot, { mappedBy: 'match' }),
        },
      }),
      new EntitySchema({
        class: Shot,
        properties: { id, match: to('m:1', Match), replay: to('1:1', Replay, { mappedBy: 'shot', nullable: true }) },
      }),
      new EntitySchema({
        class: Replay,
        properties: { id, length: { type: 'integer' }, shot: to('1:1', Shot, { owner: true, inversedBy: 'replay' }) },
      }),
    ];
    const seed = `insert into season values (2026, 'cup'); insert into match values (2026, 'cup', '2026-05-01Z'), (2026, 'cup', '2026-05-02Z');
      insert into shot values (1, 2026, 'cup', '2026-05-02Z'), (2, 2026, 'cup', '2026-05-02Z'); insert into replay values (7, 30, 2)`;
    const { oracle } = await createWorld({ entities, seed });
    const stats = aggregates(Match, {
      n: { count: 'shots' },
      replays: { count: 'shots.replay' },
      length: { sum: 'shots.replay.length' },
    });
    const [busy, quiet] = await stats.find(oracle.em.fork(), {}, { orderBy: { n: 'desc' } });
    expect([busy, quiet]).toMatchObject([{ at: new Date('2026-05-02'), n: 2, replays: 1, length: 30 }, { n: 0 }]);
    const [{ match }] = await calculate(oracle.em.fork(), Shot, { groupBy: 'match', values: { n: { count: '*' } } });
    expect(match).toEqual([[2026n, 'cup'], new Date('2026-05-02')]);
    const spellings = [busy, match, [['2026', 'cup'], '2026-05-02T02:00:00+02:00']];
    expect(await stats.load(oracle.em.fork(), spellings, ['n'])).toEqual(Array(3).fill({ n: 2 }));
  });

  test.skipIf(VERSION < 7)('table-per-type inheritance and polymorphic owners', async () => {
    class Pen {
      dogs = new Collection(this);
      notes = new Collection(this);
    }
    class Barn {}
    class Animal {}
    class Dog extends Animal {}
    class Note {}
    const entities = [
      new EntitySchema({
        class: Pen,
        properties: { id, dogs: to('1:m', Dog, { mappedBy: 'pen' }), notes: to('1:m', Note, { mappedBy: 'about' }) },
      }),
      new EntitySchema({ class: Barn, properties: { id } }),
      new EntitySchema({
        class: Animal,
        inheritance: 'tpt',
        properties: { id, age: { type: 'integer' }, pen: to('m:1', Pen) },
      }),
      new EntitySchema({ class: Dog, extends: Animal, properties: { tricks: { type: 'integer' } } }),
      new EntitySchema({ class: Note, properties: { id, about: to('m:1', [Pen, Barn]) } }),
    ];
    const seed = `insert into pen values (1); insert into barn values (1); insert into animal (id, age, pen_id) values (1, 2, 1), (2, 3, 1), (3, 50, 1);
      insert into dog (id, tricks) values (1, 10), (2, 20); insert into note (id, about_type, about_id) values (1, 'pen', 1), (2, 'barn', 1)`;
    const { oracle } = await createWorld({ entities, seed });
    const stats = aggregates(Pen, {
      age: { sum: 'dogs.age' },
      tricks: { sum: 'dogs.tricks', where: { age: 3 } },
      n: { count: 'notes' },
    });
    expect(await stats.get(oracle.em.fork(), 1)).toEqual({ age: 5, tricks: 20, n: 1 });
    const grouping = calculate(oracle.em.fork(), Note, { groupBy: 'about', values: { n: { count: '*' } } });
    await expect(grouping).rejects.toEqual(failure('UNSUPPORTED', "polymorphic relation 'about'"));
  });
});
