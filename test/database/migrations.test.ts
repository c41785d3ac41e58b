import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { memo } from '../../src/derived.ts';
import { cached, memoryStore } from '../../src/index.ts';
import { id, plans, TTL, text } from '../support/plans.ts';

const REFILL = `insert into plan (id, code) values (1, 'free'), (2, 'team')`;
const rewrites = {
  'a truncate and refill': `truncate plan; ${REFILL}`,
  'a change of type': 'alter table plan alter id type int2',
  'a swap by rename': `create table next (like plan including all); insert into next select * from plan;
    alter table plan rename to old; alter table next rename to plan; delete from old`,
};
const serializableByDefault = `do $$ begin execute format('alter database %I set default_transaction_isolation = serializable', current_database()); end $$`;
const loads = {
  'an ordinary table': {},
  'on a store of tokens': { cache: { store: memoryStore() } },
  'with a named subset': { table: { finders: { paid: { by: 'code', where: { id: 2 } } } } },
  'where every statement is serializable': { before: serializableByDefault },
};

describe('a load that waits for a migration gets the rows that it leaves', () => {
  for (const [load, options] of Object.entries(loads)) {
    test(load, async () => {
      const { codes, cache, sql, outsider, blocked, another, inTransaction } = await plans(options);
      for (const migration of Object.values(rewrites)) {
        await codes();
        cache.reset();
        const cold = await another();
        const outside = await outsider(`begin; ${migration}`);
        const reading = Promise.all([codes(), cold.codes()]);
        await blocked(2);
        await outside.query('commit');
        expect((await reading).flat()).toEqual(['free', 'team', 'free', 'team']);
        expect(cache.stats().Plan.rows).toBe(2);
        await sql('drop table if exists old');
      }
      expect(await inTransaction()).toEqual([]);
    });
  }

  test('through a cursor', async () => {
    const fill = `insert into plan select i, repeat('x', 200) from generate_series(3, 6000) i`;
    const { codes, cache, log, outsider, blocked } = await plans({ seed: fill });
    await codes();
    cache.reset();
    const outside = await outsider(`begin; truncate plan; ${REFILL}; ${fill}`);
    const reading = codes();
    await blocked();
    await outside.query('commit');
    expect(await reading).toHaveLength(6000);
    expect(log.filter((sql) => sql.startsWith('declare'))).not.toEqual([]);
  });

  test('for a memo', async () => {
    const { Plan, Event, outsider, blocked } = await plans();
    const count = memo({ dependsOn: [Event, Plan] }, async (em, _) => (await em.count(Event)) + (await em.count(Plan)));
    await count(1);
    const outside = await outsider(`begin; truncate plan; ${REFILL}`);
    const reading = count(2);
    await blocked();
    // The computation holds no lock on the table that it read first.
    await outside.query('alter table event add more int; commit');
    expect(await reading).toBe(2);
  });
});

describe('a migration that locks one table after another', () => {
  test('holds up no reader of the second, and meets no deadlock', async () => {
    const { code, country, cache, clock, outsider, blocked } = await plans();
    await cache.warm();
    const outside = await outsider('begin; alter table plan add more int');
    clock.advance(TTL);
    expect(await country()).toBe('no');
    await blocked(0);
    clock.advance(TTL);
    const [plan, other] = [code(), country()];
    expect(await other).toBe('no');
    await blocked(1);
    await outside.query(`set local lock_timeout = '5s'; alter table country add more int; commit`);
    expect(await plan).toBe('free');
    expect(cache.stats().Country.lastError).toBeUndefined();
  });

  const both = {
    'a table that depends on both': (Other) => ({ table: { dependsOn: [Other] } }),
    'a view over both': () => ({
      seed: 'alter table plan rename to base; create view plan as select * from base where not exists (select from other)',
      first: 'base',
    }),
    'a partitioned table': () => ({
      seed: `drop table plan, other; create table plan (id int, code text) partition by list (id);
        create table base partition of plan for values in (1); create table other partition of plan default; ${REFILL}`,
      first: 'base',
    }),
  };
  for (const [name, make] of Object.entries(both)) {
    test(`finds the first free while the check or load of ${name} waits`, async () => {
      const Other = new EntitySchema({ name: 'Other', properties: { id } });
      const { first = 'plan', ...options } = make(Other);
      const { Plan, code, cache, clock, outsider, blocked } = await plans({ ...options, entities: [Other] });
      await cache.warm();
      for (const expire of [() => clock.advance(TTL), () => cache.reset()]) {
        const outside = await outsider('begin; lock other');
        expire();
        const loading = cache.finder(Plan).load();
        await blocked();
        await outside.query(`lock ${first} nowait; commit`);
        await loading;
        expect(await code()).toBe('free');
      }
    });
  }
});

describe('an outside change that writes no row is seen within ttl', () => {
  const tier = (type) => `create type tier as enum ('Free', 'Paid'); create domain named as tier;
    create type pair as (tier tier, n int); alter table plan alter code type ${type}`;
  const relabel = `alter type tier rename value 'Free' to 'Basic'`;
  const changes = {
    'an enum label': [tier(`tier using 'Free'`), relabel],
    'a label below a domain': [tier(`named using 'Free'`), relabel],
    'a label in an array': [tier(`tier[] using '{Free}'`), relabel],
    'a label in a composite': [tier(`pair using '(Free,1)'`), relabel],
    'a part added to a composite': [tier(`pair using '(Free,1)'`), 'alter type pair add attribute more int'],
    'two columns that swap names': [
      `alter table plan add other text default 'x'`,
      'alter table plan rename code to tmp; alter table plan rename other to code',
    ],
    'a column that is replaced': ['', `alter table plan drop code; alter table plan add code text default 'new'`],
    "a view's columns": [
      `alter table plan rename to base; create view plan as select id, code, 'x' as other from base`,
      'drop view plan; create view plan as select id, code as other, $$x$$ as code from base',
    ],
    'a table that becomes a view': [
      '',
      'alter table plan rename to base; create view plan as select id, upper(code) code from base',
    ],
    'a child table': [
      `create table more (like plan); insert into more values (3, 'x')`,
      'alter table more inherit plan',
    ],
  };
  for (const [name, [seed, change]] of Object.entries(changes)) {
    test(name, async () => {
      const { Plan, codes, oracle, clock, sql, warnings } = await plans({ seed });
      const before = await codes();
      await sql(change);
      clock.advance(TTL);
      const expected = (await oracle.em.fork().findAll(Plan)).map(({ code }) => code).sort();
      expect(expected).not.toEqual(before);
      expect([await codes(), warnings]).toEqual([expected, []]);
    });
  }
});

test('a role with privileges on some columns alone checks without reloading', async () => {
  const properties = { secret: { ...text, lazy: true, nullable: true } };
  const { clientUrl, sql, clock, another } = await plans({ properties });
  const user = `narrow_${clientUrl.split('/').at(-1)}`;
  await sql(`create role ${user} login; grant select (id, code) on plan, country to ${user}`);
  const { code, cache, warnings } = await another({}, { clientUrl: clientUrl.replace('postgres@', `${user}@`) });
  await cache.warm();
  clock.advance(TTL);
  await code();
  expect(cache.stats().Plan).toMatchObject({ loads: 1, checks: 1 });
  await sql(`update plan set code = 'basic' where id = 1`);
  clock.advance(TTL);
  expect([await code(), warnings]).toEqual(['basic', []]);
});

for (const store of [undefined, memoryStore()]) {
  test(`a reload of 250 rows is one statement (${store?.name ?? 'postgres'} store)`, async () => {
    const { Plan, proxied, clock } = await plans({
      table: { orderBy: { id: 'desc' } },
      properties: { since: { type: 'datetime', nullable: true } },
      seed: `insert into plan select i, 'p' || i, '2020-01-01Z' from generate_series(3, 250) i`,
    });
    const { cache, execute, proxy } = await proxied({ store });
    await cache.warm();
    for (const expire of [() => execute(`update plan set code = 'x' where id = 9`), () => clock.advance(3_600_000)]) {
      await expire();
      proxy.statements.length = 0;
      const rows = await cache.finder(Plan).all();
      expect(rows.map((row) => row.id)).toEqual(Array.from({ length: 250 }, (_, i) => 250 - i));
      expect(await cache.finder(Plan, 'since').findAll(new Date('2020-01-01Z'))).toHaveLength(248);
      expect(proxy.statements).toHaveLength(1);
    }
  });
}

test('an empty table, and names with marks in them, load like any other', async () => {
  const properties = { id, at: { type: 'datetime', fieldName: 'a t', nullable: true } };
  const Odd = cached(new EntitySchema({ name: 'Odd', tableName: "O'd <d>", properties }));
  const { orm, cache, clock, sent } = await plans({ entities: [Odd] });
  await cache.warm();
  expect(await Odd.finderCache().all()).toEqual([]);
  await orm.em.fork().insert(Odd, { id: 1 });
  expect(await Odd.finderCache().all()).toMatchObject([{ id: 1, at: null }]);
  clock.advance(TTL);
  expect(await sent(() => cache.warm())).toHaveLength(1);
});
