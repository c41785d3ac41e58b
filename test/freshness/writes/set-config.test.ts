import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { plans } from '../../support/plans.ts';

const USE = 'insert into place (v) values (?)';
const withPlace = (more, column = '') => `create table place (v text, w text ${column}); ${more}`;
const routine = (body) => `create function f(v text) returns text ${body}`;

/** Where a call can stand: what to create, and the statement that then runs it. `v` is a text in each but a default. */
const PLACES = {
  'a statement': (call) => ['', `select ${call} from (values (?)) t(v)`],
  'a RETURN body': (call) => [routine(`return ${call}`), 'select f(?)'],
  'a BEGIN ATOMIC body': (call) => [routine(`begin atomic select 1 "}{"; select ${call}; end`), 'select f(v => ?)'],
  'a quoted body': (call) => [routine(`language sql as $$ select ${call} $$`), 'select f(?)'],
  'a PL/pgSQL body': (call) => [routine(`language plpgsql as $$ begin return ${call}; end $$`), 'select f(?)'],
  'a procedure': (call) => [`create procedure f(v text) begin atomic select ${call}; end`, 'call f(?)'],
  'a view': (call) => [
    `create view place as select v, ${call} c from (values ('acme')) t(v)`,
    'select *, ? from place',
  ],
  'a trigger': (call) => [
    withPlace(`${routine(`return ${call}`)};
      create function g() returns trigger language plpgsql as $$ begin perform f(new.v); return new; end $$;
      create trigger g before insert on place for each row execute function g()`),
    USE,
  ],
  'a default': (call) => [withPlace('', `default ${call.replace(/\bv\b/g, "'acme'")}`), USE],
  'a check': (call) => [withPlace('', `check (${call} <> '')`), USE],
};

const HARMLESS = [
  `set_config('app.user_role', v, true)`,
  `set_config('app.search_path', 'role', false)`,
  `pg_catalog.set_config(('app.user_role'::character varying)::text, (v)::text, false)`,
  `set_config(cast('app.rôle' as pg_catalog.text), v, false)`,
  `set_config(text 'app.role', coalesce(v, 'x'), v is null)`,
  `set_config((('app.'::text || v) || '_role'), v, false)`,
  `set_config('application_name', 'role', false)`,
];
const LOCAL = [
  `set_config('search_path', v, true)`,
  `set_config(('search_path')::varchar, v, 't'::boolean)`,
  `set_config('search_' || 'path', v, cast('true'::text as bool))`,
  `set_config('app.x', set_config('SEARCH_PATH', v, (true)), false)`,
];
const LASTING = [
  `set_config('search_path', v, false)`,
  `set_config('search_path', v, true and v is null)`,
  `set_config('search_path.x'::varchar(11), v, false)`,
  `set_config(reverse('htap_hcraes'), v, false)`,
  `set_config(substr('app.' || 'search_path', 5), v, false)`,
];

let world;
const closers = [];
beforeAll(async () => {
  const seed = `create schema acme; create table acme.plan as select 1 as id, 'acme' as code`;
  world = await plans({ seed, orm: { pool: { min: 0, max: 1 } }, closeWith: (close) => closers.push(close) });
});
afterAll(() => Promise.all(closers.map((close) => close())));

/** The codes that the transaction reads after the call, and those that anyone reads after its commit. */
async function readsAfter(place, call) {
  const { orm, cache, codes, execute, sent } = world;
  const [create, use] = PLACES[place](call);
  await execute('discard all');
  await execute(`drop routine if exists f, g cascade; drop ${place === 'a view' ? 'view' : 'table'} if exists place`);
  if (create) await execute(create);
  // A write has the catalog read again, which a transaction would not wait for.
  await execute('delete from event');
  await cache.warm();
  const read = async (em) => {
    let found;
    const statements = await sent(async () => {
      found = await codes(em);
    });
    return `${found} from ${statements.length > 0 ? 'SQL' : 'memory'}`;
  };
  const em = orm.em.fork();
  await em.begin();
  await em.execute(use, ['acme']);
  const inside = await read(em);
  await em.commit();
  return [inside, await read()];
}

describe.each(Object.keys(PLACES))('set_config in %s', (place) => {
  afterAll(() => world.sql(`drop ${place === 'a view' ? 'view' : 'table'} if exists place`));

  test.each([
    [
      "leaves the cache on for an application's own settings",
      HARMLESS,
      ['free,team from memory', 'free,team from memory'],
    ],
    ['counts only in its transaction if it is local', LOCAL, ['acme from SQL', 'free,team from memory']],
    ['counts for everyone if it outlives the transaction', LASTING, ['acme from SQL', 'acme from SQL']],
  ])('%s', async (_, calls, expected) => {
    for (const call of calls) expect.soft(await readsAfter(place, call), call).toEqual(expected);
  });
});

test.each([
  [`set_config('role', 'pg_read_all_data', true)`, 'memory'],
  [`set_config('role', 'pg_read_all_data', false)`, 'SQL'],
  [`set_config('timezone', 'Asia/Tokyo', false)`, 'SQL'],
])('a SQL-standard body with %s counts', async (call, afterwards) => {
  expect(await readsAfter('a RETURN body', call)).toEqual(['free,team from SQL', `free,team from ${afterwards}`]);
});

test.each([`format('app.%s', v)`, `concat('app.', v)`])("%s is an application's own setting", async (name) => {
  for (const place of ['a statement', 'a RETURN body']) {
    const reads = await readsAfter(place, `set_config(${name}, v, false)`);
    expect(reads).toEqual(['free,team from memory', 'free,team from memory']);
  }
});

test('a local change of role in a DO block ends with it', async () => {
  const { execute, codes, sent } = world;
  await execute('discard all');
  await execute(`do $$ begin perform set_config('role', 'pg_read_all_data', true); end $$`);
  await codes();
  expect(await sent(codes)).toEqual([]);
});
