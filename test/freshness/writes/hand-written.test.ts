import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, memoryStore, postgresStore } from '../../../src/index.ts';
import { isMissing } from '../../support/databases.ts';
import { id, plans, TTL, text } from '../../support/plans.ts';
import { MAJOR } from '../../support/version.ts';
import { nextEvent } from '../../support/world.ts';

const BUMP = `update plan set code = code || '+' where id = 1`;
const plpgsql = (name, returns, body) =>
  `create function ${name} returns ${returns} language plpgsql as $$ begin ${body}; end $$`;
const OBJECTS = `
  create function bump() returns int language sql as $$ ${BUMP} returning 1 $$;
  create function atomically() returns int begin atomic ${BUMP} returning 1; end;
  ${plpgsql('nested()', 'int', 'if true then return bump(); end if')};
  ${plpgsql('dynamic()', 'void', `execute 'update pl' || 'an set code = code || ''+'' where id = 1'`)};
  ${plpgsql('fire()', 'trigger', `${BUMP}; return null`)};
  ${plpgsql('touch()', 'trigger', 'new.note := now()::text; return new')};
  ${plpgsql('twice(n int)', 'int', 'return n * 2')};
  create table fired (id int); create trigger t after insert on fired for each row execute function fire();
  create table deferred (id int);
  create constraint trigger t after insert on deferred initially deferred for each row execute function fire();
  create sequence ids;
  create table ruled (id int); create rule r as on insert to ruled do also ${BUMP};
  create table defaulted (id int default bump());
  create view through as select id as key, code from plan;
  create table parts (id int) partition by list (id); create table part partition of parts default;
  create trigger t after insert on part for each row execute function fire();
  create trigger t before insert or update on event for each row execute function touch()`;

/** Each changes the first plan. */
const indirect = {
  'a function': 'select bump()',
  'a function in FROM': 'select * from public."bump"() x',
  'a function with a standard body': 'values (atomically())',
  'a function that calls it': 'select nested()',
  'a function that builds its SQL': 'select dynamic()',
  "a built-in function's argument": `select query_to_xml('select bump()', true, true, '')`,
  'a trigger': 'insert into fired values (1)',
  'a trigger, from SQL as MikroORM writes it': 'insert into "fired" ("id") values (1)',
  'a function within such SQL': 'insert into "event" ("id", "note") values (nextval(\'ids\'), bump())',
  'a second statement after such SQL': `delete from "event" where "id" in (0); ${BUMP}`,
  'a rule': 'insert into ruled values (1)',
  'a default': 'insert into defaulted default values',
  'a write to a view': `update through set code = code || '+' where key = 1`,
  "a partition's trigger": 'insert into parts values (1)',
  'a prepared statement': `prepare p as ${BUMP}; execute p; deallocate p`,
  'a write after a body with END in it': `create or replace function one() returns int begin atomic select case when true then 1 end; end; ${BUMP}`,
  'a write after set_config': `select set_config('role', 'postgres', true); ${BUMP}`,
};

for (const store of [undefined, memoryStore()]) {
  describe(`on the ${store?.name ?? 'postgres'} store`, () => {
    test('a write is seen by its transaction and after its commit, whatever carries it to the table', async () => {
      const { Plan, code, execute, orm, oracle, cache, clock, another } = await plans({
        seed: OBJECTS,
        cache: { store },
      });
      const other = await another();
      const stored = async () => (await oracle.em.fork().findOne(Plan, 1)).code;
      for (const [name, sql] of Object.entries(indirect)) {
        await Promise.all([cache.warm(), other.cache.warm()]);
        const before = await stored();
        await orm.em.fork().transactional(async (em) => {
          await em.execute(sql, [], 'run');
          expect([name, await code()]).toEqual([name, `${before}+`]);
        });
        expect([name, await code()]).toEqual([name, `${before}+`]);
        await execute(sql);
        expect([name, await code()]).toEqual([name, `${before}++`]);
        clock.advance(TTL);
        expect([name, await other.code()]).toEqual([name, await stored()]);
      }
    });

    test('a read of a view that calls such a function is one too', async () => {
      const { code, execute } = await plans({
        seed: `${OBJECTS}; create view calling as select bump()`,
        cache: { store },
      });
      await code();
      await execute('select * from calling');
      expect(await code()).toBe('free+');
    });

    test('a process that has read nothing still tells the others', async () => {
      const { code, clock, another } = await plans({ seed: OBJECTS, cache: { store } });
      await code();
      await (await another({}, { pool: { min: 0, max: 1 } })).execute('insert into deferred values (1)');
      clock.advance(TTL);
      expect(await code()).toBe('free+');
    });

    test('what is created later is known: a new name at once, a new trigger within ttl', async () => {
      const { code, execute, orm, cache, clock, sql } = await plans({ cache: { store } });
      await cache.warm();
      await sql(OBJECTS);
      await orm.em.fork().transactional(async (em) => {
        await em.execute('select bump()');
        expect(await code()).toBe('free+');
      });
      expect(await code()).toBe('free+');
      await sql('create trigger late after delete on event execute function fire()');
      clock.advance(TTL);
      await code();
      await execute('delete from event');
      expect(await code()).toBe('free++');
      await execute('create trigger own after update on event execute function fire()');
      await code();
      await execute('update event set id = id');
      expect(await code()).toBe('free+++');
    });

    test('a foreign key that no entity maps, a partition and a view pass a write on', async () => {
      const Paid = cached(new EntitySchema({ name: 'Paid', properties: { id, code: text } }));
      const seed = `drop table plan, paid; create table vendor (id int primary key, name text); insert into vendor values (1), (2);
        create table plan (id int references vendor on delete cascade on update cascade, code text) partition by list (code);
        create table rest partition of plan default; insert into plan values (1, 'free'), (2, 'team');
        create view paid as select * from plan where id > 1`;
      const { codes, execute, cache, sent } = await plans({ seed, entities: [Paid], cache: { store } });
      const paid = async () => (await Paid.finderCache().all()).map((row) => `${row.id} ${row.code}`);
      await cache.warm();
      await execute(`update vendor set name = 'x'`);
      expect(await sent(() => Promise.all([codes(), paid()]))).toEqual([]);
      await execute(`update rest set code = 'pro' where id = 2`);
      expect([await codes(), await paid()]).toEqual([['free', 'pro'], ['2 pro']]);
      await execute('update vendor set id = 7 where id = 2');
      expect(await paid()).toEqual(['7 pro']);
      await execute('delete from vendor where id = 7');
      expect([await codes(), await paid()]).toEqual([['free'], []]);
    });
  });
}

test('on the PostgreSQL store, a suspect statement costs a check and no reload, in other processes too', async () => {
  const store = postgresStore({ listen: true });
  const { code, execute, cache, another, sent } = await plans({ cache: { store } });
  const other = await another();
  await Promise.all([cache.warm(), other.cache.warm()]);
  await Promise.all([nextEvent(other.cache, 'invalidate'), execute('do $$ begin null; end $$')]);
  expect(await sent(code)).toHaveLength(1);
  expect(await other.sent(other.code)).toHaveLength(1);
  for (const one of [cache, other.cache]) expect(one.stats().Plan).toMatchObject({ loads: 1, checks: 1 });
});

test('ordinary SQL keeps the cache in use, and costs no statement', async () => {
  const world = await plans({ seed: OBJECTS });
  const { code, cache, orm, proxy } = await world.proxied();
  const ordinary = [
    `set local app.user_id = '7'`,
    `SET LOCAL statement_timeout TO '5s'`,
    `select set_config('app.user_id', '7', true), set_config('request.jwt.' || 'sub', 'x', false)`,
    'select pg_advisory_xact_lock(1), pg_try_advisory_lock(2), pg_advisory_unlock(2)',
    `select now(), gen_random_uuid(), txid_current(), jsonb_build_object('a', 1), width_bucket(1, 0, 5, 2), 1::numeric(9, 2)`,
    'select twice(2), count(*) filter (where id > 0) over (partition by id) from event e(id) where exists (select from plan)',
    `insert into event (id, note) values (1, 'update plan; commit') on conflict (id) do update set note = 'x'`,
    'with gone as (delete from event returning id) select * from gone, plan for share of plan',
    'lock event; savepoint a; set constraints all deferred; release a; notify x; explain select 1',
  ];
  for (const round of ['fresh', 'after a check']) {
    if (round !== 'fresh') world.clock.advance(TTL);
    await cache.warm();
    for (const sql of ordinary) {
      proxy.statements.length = 0;
      await orm.em.fork().transactional(async (em) => {
        await em.execute(sql, [], 'run');
        await code();
      });
      await orm.em.fork().execute(sql.replace('lock event; savepoint a;', '').replace('release a;', ''), [], 'run');
      await code();
      expect(proxy.statements.slice(1, -2)).toEqual([sql]);
    }
  }
  expect(cache.stats().Plan).toMatchObject({ loads: 1, checks: 1, bypasses: {} });
});

test("an audit trigger, and extensions' functions, leave other tables in memory", async () => {
  const seed = `create extension pgcrypto; create extension moddatetime; create table audit (old jsonb, who text);
    alter table event add at timestamptz;
    create trigger m before update on event for each row execute function moddatetime(at);
    create function audit() returns trigger language plpgsql security definer set search_path = public as $$
      #variable_conflict use_column
      <<top>> declare r record; who text := current_setting('app.user', true);
      begin
        if tg_op = 'UPDATE' and new is distinct from old then new."at" := now(); elsif tg_op = 'DELETE' then return old; end if;
        for r in select * from plan loop continue when r.id > 1; end loop;
        begin insert into audit values (to_jsonb(old), who);
        exception when others then raise warning 'delete from plan: %', sqlerrm; end;
        case who when 'x' then perform pg_notify('a', who); else null; end case;
        return new;
      end top $$;
    create trigger a before insert or update or delete on event for each row execute function audit()`;
  const { code, orm, sent } = await plans({ seed });
  await code();
  await orm.em.fork().transactional(async (em) => {
    await em.execute(
      `insert into event (id) values (1); update event set note = crypt('a', gen_salt('bf'))`,
      [],
      'run',
    );
    expect(await sent(code)).toEqual([]);
  });
  expect(await sent(code)).toEqual([]);
});

test('where the catalog may not be read, tables are still cached, and every write is suspect', async () => {
  const { clientUrl, sql, another } = await plans({ seed: OBJECTS });
  const user = `blind_${clientUrl.split('/').at(-1)}`;
  await sql(`create role ${user} login; grant all on plan, fired to ${user}; revoke select on pg_proc from public`);
  const { code, execute, sent, warnings } = await another(
    {},
    { clientUrl: clientUrl.replace('postgres@', `${user}@`) },
  );
  expect([await code(), await sent(code)]).toEqual(['free', []]);
  for (const expected of ['free+', 'free++']) {
    await execute('insert into fired values (1)');
    expect(await code()).toBe(expected);
  }
  expect(warnings).toEqual([expect.stringContaining('catalog could not be read')]);
});

test('statements of any size run', async () => {
  const { Event, code, execute, orm, cache, sent } = await plans();
  await cache.warm();
  const values = Array.from({ length: 130_000 }, (_, i) => `(${i})`).join();
  await orm.em.fork().insert(Event, { id: 1, note: `;${"it's; ".repeat(1_700_000)}` });
  expect(await execute(`delete from event using (values ${values}) v(id) where event.id = v.id`)).toMatchObject({
    affectedRows: 1,
  });
  await execute(`select ${'('.repeat(2000)}1${')'.repeat(2000)}`);
  expect(await sent(code)).toEqual([]);
  await execute(`delete from plan using (values ${values}) v(id) where plan.id = v.id`);
  expect(await code()).toBeUndefined();
});

for (const database of ['mariadb', 'mysql']) {
  describe.skipIf(isMissing(database))(`on ${database}`, () => {
    const rename = `update plan set code = 'basic' where id = 1`;
    const outlasting = {
      TRUNCATE: ['truncate plan'],
      'a write before DDL': [rename, 'create table more (id int)'],
      'a write after DDL': ['create table more (id int)', rename],
      'a write before another BEGIN': [rename, 'start transaction'],
      'a write before LOCK TABLES': [rename, 'lock tables event write', 'unlock tables'],
      'a write before a procedure that commits': [rename, 'call finish()'],
      'a write to a table without transactions': ['update isam set id = 2'],
    };
    for (const [name, statements] of Object.entries(outlasting)) {
      test(`${name} outlasts a rollback`, async () => {
        const Isam = cached(new EntitySchema({ name: 'Isam', properties: { id } }));
        const seed = 'alter table isam engine = MyISAM; insert into isam values (1); create procedure finish() commit';
        const { Plan, orm, oracle, cache } = await plans({ database, entities: [Isam], seed });
        const state = (em) =>
          Promise.all([Plan, Isam].map(async (entity) => JSON.stringify(await em.fork().findAll(entity))));
        await cache.warm();
        const [before, em] = [await state(orm.em), orm.em.fork()];
        await em.begin();
        for (const sql of statements) await em.execute(sql, [], 'run');
        await em.rollback();
        expect(await state(oracle.em)).not.toEqual(before);
        expect(await state(orm.em)).toEqual(await state(oracle.em));
      });
    }

    test('a statement that fails has neither begun nor ended a transaction', async () => {
      const { code, execute } = await plans({ database, orm: { pool: { min: 0, max: 1 } } });
      await code();
      await expect(execute('select nothing; start transaction')).rejects.toThrow();
      await execute(rename);
      await execute('rollback');
      expect(await code()).toBe('basic');

      await execute(`begin; update plan set code = 'never'`);
      await expect(execute('create nothing')).rejects.toThrow();
      await expect(execute('select nothing; commit')).rejects.toThrow();
      expect(await code()).toBe('never');
      await execute('rollback');
      expect(await code()).toBe('basic');
    });

    test('a write is seen, whatever carries it to the table', async () => {
      const bump = `update plan set code = concat(code, '+') where id = 1`;
      const { code, execute, sql, sent } = await plans({ database });
      await sql(`create function bump() returns int begin ${bump}; return 1; end`);
      await sql(`create procedure run() l: begin declare n int default 1; if n = 1 then ${bump}; end if; end l`);
      await sql(`create trigger t after insert on event for each row ${bump}`);
      await sql('create view through as select * from plan');
      let expected = await code();
      for (const statement of [
        `set statement max_statement_time = 9 for ${bump}`,
        `/*!50000 ${bump} */`,
        'select bump()',
        'set @n = bump()',
        'call run',
        'insert into event (id) values (1)',
        bump.replace('plan', 'through'),
        `update event e join plan p on p.id = e.id set p.code = concat(p.code, '+')`,
        `begin not atomic ${bump}; end`,
      ]) {
        await execute(statement);
        expected += '+';
        expect([statement, await code()]).toEqual([statement, expected]);
      }
      await execute(`set @user = 7; select get_lock('a', 0), weight_string('a'), now(); delete from event`);
      expect(await sent(code)).toEqual([]);
    });
  });
}

test.skipIf(isMissing('sqlite'))('on SQLite, a write is seen, whatever carries it to the table', async () => {
  const seed = `create table vendor (id integer primary key, name text unique on conflict replace);
    insert into vendor values (1, 'a'), (2, 'b');
    drop table plan;
    create table plan (id integer primary key references vendor on delete cascade, code text);
    insert into plan values (1, 'free'), (2, 'team');
    create trigger t after insert on event begin ${BUMP}; end;
    create view through as select * from plan;
    create trigger v instead of delete on through begin ${BUMP}; end`;
  const { codes, execute, orm, sent } = await plans({ database: 'sqlite', seed });
  await codes();
  await execute('delete from event');
  expect(await sent(codes)).toEqual([]);
  await execute('insert into event (id) values (1)');
  expect(await codes()).toEqual(['free+', 'team']);
  await execute('delete from through where id = 2');
  expect(await codes()).toEqual(['free++', 'team']);
  await execute(`insert into vendor values (3, 'b')`);
  expect(await codes()).toEqual(['free++']);
  if (MAJOR < 7) return;
  await orm.em.getConnection().executeDump('delete from plan; select 1');
  expect(await codes()).toEqual([]);
});

test.skipIf(isMissing('sqlite') || MAJOR < 7)('SQLite: a trigger that a dump creates is followed at once', async () => {
  const { codes, execute, orm } = await plans({ database: 'sqlite' });
  await codes();
  await execute('insert into event (id) values (1)');
  await orm.em.getConnection().executeDump(`create trigger t after insert on event begin ${BUMP}; end`);
  expect(await codes()).toEqual(['free', 'team']);
  await execute('insert into event (id) values (2)');
  expect(await codes()).toEqual(['free+', 'team']);
});
