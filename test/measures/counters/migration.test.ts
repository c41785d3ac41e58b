import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { failure } from '../../support/failure.ts';
import { startPostgres } from '../../support/postgres.ts';
import { OUTWAIT_UP, stallWorld, unseen, waiters } from '../../support/stall.ts';
import { STALL_ROWS, stallEntities } from '../../support/stall-model.ts';
import { VERSION } from '../../support/version.ts';
import { createDatabase, createWorld, openOrm, plainSql } from '../../support/world.ts';

const RUN_UP = failure('NOT_REGISTERED', "Run the 'up'");
const OURS = `select relname as name from pg_class where relname ~ 'finder_cache' union all
  select proname from pg_proc where proname ~ 'finder_cache' union all select tgname from pg_trigger where tgname ~ 'finder_cache'`;

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  test('up can be run again, and down leaves nothing', async () => {
    const { orm, sql, sets, exact, fork } = await stallWorld({ storage });
    const count = (await sql(OURS)).length;
    await sql(unseen('insert into review values (9, 1, 5)'));
    await fork().transactional(async (em) => {
      await em.execute('insert into review select g, 3, 5 from generate_series(10, 20) g');
      for (let i = 0; i < 30; i++) await em.execute(`insert into review values (${100 + i}, 3, 5)`);
      for (const { own } of sets) await em.execute((await own.sql(orm)).up);
      expect(await em.execute('show search_path')).toEqual([{ search_path: '"$user", public' }]);
    });
    await sql('insert into review values (21, 1, 5)');
    await exact();
    expect(await sql(OURS)).toHaveLength(count);
    for (const { own } of [...sets, ...sets]) await orm.schema.execute((await own.sql(orm)).down);
    expect(await sql(OURS)).toEqual([]);
    await sql('delete from product');
    await orm.schema.execute((await sets[0].own.sql(orm)).up);
    expect(await sets[0].own.get(fork(), 1)).toMatchObject({ productCount: 0 });
  });

  test('every way of reading says when the triggers are missing, disabled or out of date', async () => {
    const { orm, sql, up, fork, Category } = await stallWorld({ storage, install: false });
    const define = (where) => counters(Category, { inStock: { count: 'products', where, storage } });
    const tallies = define({ stock: { $gt: 0 } });
    async function allFail() {
      const reads = [
        () => tallies.get(fork(), 1),
        () => tallies.load(fork(), [1]),
        () => tallies.find(fork(), {}),
        () => tallies.find(fork(), {}, { orderBy: { inStock: 'desc' } }),
        () => tallies.count(fork(), { inStock: 77 }),
        () => tallies.verify(fork()),
        () => tallies.repair(fork()),
      ];
      for (const read of reads) await expect(read(), String(read)).rejects.toEqual(RUN_UP);
    }
    await allFail();
    for (const spoil of [
      () => up(define({ stock: { $gt: 1 } })),
      () => sql('alter table product disable trigger user'),
      () =>
        sql(
          `do $$ begin execute (select format('drop trigger %I on product', tgname) from pg_trigger where tgname ~ '_delete_' and tgrelid = 'product'::regclass); end $$`,
        ),
      async () => sql((await tallies.sql(orm)).down),
    ]) {
      await up(tallies);
      expect(await tallies.get(fork(), 1)).toEqual({ inStock: 1 });
      await spoil();
      await allFail();
    }
  });

  test('a new definition replaces those that share a name with it, and no other', async () => {
    const { sql, up, fork, Category } = await stallWorld({ storage, install: false });
    const other = counters(Category, { units: { sum: 'products.stock', storage } });
    const before = counters(Category, {
      productCount: { count: 'products', storage },
      reviewCount: { count: 'products.reviews', storage },
      visits: { manual: true },
    });
    await up(other);
    await up(before);
    await before.increment(fork(), 1, 'visits', 3);
    const after = counters(Category, {
      productCount: { count: 'products', where: { stock: 5 }, storage },
      visits: { manual: true },
    });
    await up(after);
    await sql('alter table category drop if exists review_count');
    await sql(
      'insert into product (id, category_id, stock) values (8, 1, 5), (9, 1, 1); insert into review values (9, 9, 1)',
    );
    expect([await after.get(fork(), 1), await other.get(fork(), 1)]).toEqual([
      { productCount: 2, visits: 3 },
      { units: 11 },
    ]);
    expect(await sql(`select from pg_trigger where tgrelid = 'review'::regclass and not tgisinternal`)).toEqual([]);
    await expect(before.load(fork(), [1], ['productCount'])).rejects.toEqual(RUN_UP);
  });

  test('up waits for an open write without failing it, and counts it', async () => {
    const { connect, orm, sets, up, exact, tallies } = await stallWorld({ storage, install: false });
    const [writer, migrator] = await Promise.all([connect(), connect()]);
    await writer(`${OUTWAIT_UP}; begin; insert into review values (9, 1, 5)`);
    const running = migrator((await tallies.sql(orm)).up);
    await waiters(writer);
    // In the order opposite to that of up's locks.
    await writer(`insert into product (id, category_id) values (9, 1); update category set name = 'y'; commit`);
    await running;
    for (const { own } of sets.slice(1)) await up(own);
    await exact();
  });

  test('readers that have waited for up to replace the triggers get their values', async () => {
    const { connect, orm, fork, up, Category } = await stallWorld({ storage, install: false });
    const visits = { manual: true, onChange() {} };
    const tallies = counters(Category, { productCount: { count: 'products', storage }, visits });
    await up(tallies);
    const migrator = await connect();
    await migrator(`begin; ${(await tallies.sql(orm)).up}`);
    const calls = Promise.all([
      tallies.load(fork(), [1], ['productCount']),
      tallies.verify(fork()),
      tallies.settle(fork()),
      tallies.increment(fork(), 2, 'visits', 0),
    ]);
    await waiters(migrator, 4);
    await migrator('commit');
    expect(await calls).toEqual([[{ productCount: 2 }], [], 0, undefined]);
  });

  test('an up that is killed half-way leaves the older definition at work', async () => {
    const { connect, orm, sql, exact, Category } = await stallWorld({ storage });
    const [holder, migrator] = await Promise.all([connect(), connect()]);
    await sql(`create function stall() returns event_trigger language plpgsql as $$ begin perform pg_advisory_xact_lock(1); end $$;
      create event trigger stall on ddl_command_start when tag in ('CREATE TRIGGER') execute function stall()`);
    await holder('select pg_advisory_lock(1)');
    const changed = counters(Category, { productCount: { count: 'products', where: { stock: 5 }, storage } });
    const running = migrator((await changed.sql(orm)).up).catch(({ code }) => code);
    await waiters(holder);
    await holder(`select pg_terminate_backend(${migrator.pid})`);
    expect(await running).toBe('57P01');
    await sql('insert into product (id, category_id) values (9, 1)');
    await exact();
  });

  test('each tenant has its own, by schema or by search path', async () => {
    const { Category, Product, entities } = stallEntities({ storage, schema: '*' });
    const clientUrl = await createDatabase();
    const { orm } = await openOrm({ clientUrl, entities });
    const tallies = counters(Category, {
      reviewCount: { count: 'products.reviews', storage },
      visits: { manual: true },
    });
    const tenants = ['acme', 'Odd $$ % tenant'];
    for (const schema of tenants) {
      await plainSql(
        clientUrl,
        `${await orm.schema.getCreateSchemaSQL({ schema, wrap: false })}; set search_path = "${schema}"; ${STALL_ROWS}`,
      );
    }
    await plainSql(clientUrl, `set search_path = acme; ${(await tallies.sql(orm)).up}`);
    const read = () => Promise.all(tenants.map((schema) => tallies.get(orm.em.fork({ schema }), 1)));
    await expect(read()).rejects.toEqual(RUN_UP);
    for (const _ of [0, 1]) await plainSql(clientUrl, (await tallies.sql(orm, { schema: tenants[1] })).up);
    await plainSql(
      clientUrl,
      `with a as (insert into acme.review values (8, 1, 1), (9, 1, 1)) insert into "${tenants[1]}".review values (9, 2, 1)`,
    );
    await tallies.increment(
      orm.em.fork(),
      await orm.em.fork().findOneOrFail(Category, 1, { schema: 'acme' }),
      'visits',
    );
    expect(await read()).toEqual([
      { reviewCount: 4, visits: 1 },
      { reviewCount: 3, visits: 0 },
    ]);
    await plainSql(clientUrl, (await tallies.sql(orm, { schema: 'acme' })).down);
    await orm.em.fork({ schema: tenants[1] }).nativeDelete(Product, 2);
    expect(await tallies.verify(orm.em.fork({ schema: tenants[1] }))).toEqual([]);
  });

  test("a tenant with no triggers is not ready because of another's, later in its search path", async () => {
    const { sql, orm, fork, tallies } = await stallWorld({ storage, tree: false });
    await sql(`create schema acme; set search_path = acme; ${await orm.schema.getCreateSchemaSQL()}`);
    const reading = fork().transactional((em) =>
      em.execute('set local search_path = acme, public').then(() => tallies.get(em, 1)),
    );
    await expect(reading).rejects.toEqual(RUN_UP);
  });

  test('up needs no superuser', async () => {
    const { sql, orm, clientUrl, sets, exact } = await stallWorld({ storage, install: false });
    const role = `r${clientUrl.slice(-20)}`;
    const tables = ['category', 'product', 'tag', 'product_tags', 'review', 'sale'];
    await sql(
      `create role ${role} login; grant create on schema public to ${role}; ${tables.map((table) => `alter table ${table} owner to ${role};`).join('')}`,
    );
    const run = (text) => plainSql(clientUrl.replace('postgres@', `${role}@`), text);
    for (const { own } of [...sets, ...sets]) await run((await own.sql(orm)).up);
    await run('update product set category_id = 3; truncate sale');
    await exact();
    // A policy would hide rows from the triggers.
    await sql('alter table product enable row level security, force row level security');
    await expect(sql('insert into review values (9, 1, 5)')).rejects.toThrow('row-level security');
  });

  test("a writer needs no privilege on the owner's table, and a table of its own cannot stand in", async () => {
    const { sql, exact, clientUrl, tallies, up, spawn } = await stallWorld({ storage });
    const role = `r${clientUrl.slice(-20)}`;
    await sql(`create role ${role} login; grant insert on review to ${role}`);
    const url = clientUrl.replace('postgres@', `${role}@`);
    await plainSql(
      url,
      `create temp table category (id int); create temp table product (id int); insert into review values (9, 1, 5)`,
    );
    await exact();
    await sql(`grant select on category to ${role}`);
    await up(tallies);
    const { orm } = await spawn({}, { clientUrl: url });
    expect(await tallies.get(orm.em.fork(), 1)).toMatchObject({ reviewCount: 3 });
  });

  test('names can be long or odd, and values are only values', async () => {
    const long = 'ø'.repeat(31);
    const name = `it's a ${'very '.repeat(20)}long name? $fc0$`;
    const value = `O'Brien "$fc0$ $fc1$ $$" %s %1$s \\ \\? ?? ;\n\n--\n'); drop table x; --`;
    const Owner = new EntitySchema({
      name: 'Owner',
      tableName: `Select ${'x'.repeat(55)}`,
      properties: {
        id: { type: 'string', primary: true, fieldName: 'fc_rows' },
        items: { kind: '1:m', entity: () => Item, mappedBy: 'owner' },
        ...(storage === 'column' && { total: { type: 'integer', default: 0, fieldName: "o'clock %s" } }),
      },
    });
    const Item = new EntitySchema({
      name: 'Item',
      tableName: 'user',
      properties: {
        id: { type: 'integer', primary: true },
        owner: { kind: 'm:1', entity: () => Owner, fieldName: long },
        text: { type: 'text', fieldName: 'Found' },
      },
    });
    const { orm } = await createWorld({ entities: [Owner, Item] });
    const tallies = counters(Owner, {
      total: { count: 'items', where: { text: value }, storage },
      [name]: { manual: true },
    });
    await orm.schema.execute((await tallies.sql(orm)).up);
    await orm.em.fork().execute((await tallies.sql(orm)).up);
    const em = orm.em.fork();
    await em.insert(Owner, { id: value });
    await em.insertMany(
      Item,
      [value, value, `${value} `, 'O'].map((text, i) => ({ id: i + 1, owner: value, text })),
    );
    await tallies.increment(em, value, name);
    expect(await tallies.get(em, value)).toEqual({ total: 2, [name]: 1 });
    expect(await tallies.verify(em, { batchSize: 1 })).toEqual([]);
  });

  test("MikroORM's schema diff leaves it all alone, with no cache in the config", async () => {
    const { Category, entities } = stallEntities({ storage });
    const clientUrl = await createDatabase();
    const tallies = counters(Category, {
      reviewCount: { count: 'products.reviews', storage },
      visits: { manual: true },
    });
    const { orm: installer } = await openOrm({ clientUrl, entities });
    await plainSql(clientUrl, `${await installer.schema.getCreateSchemaSQL()};${(await tallies.sql(installer)).up}`);
    const { orm } = await openOrm({ clientUrl, entities: stallEntities({ storage }).entities });
    expect(await orm.schema.getUpdateSchemaMigrationSQL({ wrap: false })).toEqual({ up: '', down: '' });
    await plainSql(clientUrl, 'create table stray (id int)');
    expect((await orm.schema.getUpdateSchemaSQL({ wrap: false })).trim()).toBe('drop table if exists "stray" cascade;');
  });
});

test.skipIf(VERSION < 7.2)('the functions that MikroORM would diff are not ours', async () => {
  const { orm, sql } = await stallWorld({ tree: false });
  await sql(`create function own() returns int language sql as 'select 1'`);
  const routines = await orm.em.getPlatform().getSchemaHelper().getAllRoutines(orm.em.getConnection());
  expect(routines.map(({ name }) => name)).toEqual(['own']);
});

test('above read committed, up and TRUNCATE pass on a server where nobody else commits', async () => {
  const server = await startPostgres({ inMemory: true });
  onTestFinished(() => server.stop());
  const { sql, orm, sets, exact } = await stallWorld({ serverUrl: server.url, install: false });
  const scripts = await Promise.all(sets.map(async ({ own }) => (await own.sql(orm)).up));
  // Autovacuum may be the one to commit.
  await vi.waitFor(
    () => sql(`begin isolation level serializable; ${scripts.join('')} truncate review; commit`),
    30_000,
  );
  await exact();
});

test('up names a missing column, and gives up within lock_timeout', async () => {
  const { sql, up, tallies, orm, connect } = await stallWorld({ install: false });
  const holder = await connect();
  await holder('begin; delete from review');
  await expect(sql(`set lock_timeout = '20ms'; ${(await tallies.sql(orm)).up}`)).rejects.toMatchObject({
    code: '55P03',
  });
  await holder('rollback; alter table category drop praise');
  await expect(up(tallies)).rejects.toThrow('praise');
  expect(await sql(OURS)).toEqual([]);
});

test('the format: names and a signature are the same in every release', async () => {
  const { sql, up, Category } = await stallWorld({ install: false });
  const where = { stock: { $gt: 0 }, title: { $in: ['a', 'b'] } };
  await up(
    counters(Category, {
      inStock: { count: 'products', where },
      takings: { sum: 'products.sales.total', storage: 'ledger' },
      visits: { manual: true },
    }),
  );
  expect(
    await sql(
      `select r.proname, (select jsonb_object_agg(key, value) from jsonb_each(substr(p.prosrc, 4)::jsonb) where key in ('names', 'measured'))
        || jsonb_build_object('signature', substring(r.prosrc from '[0-9a-f]{16}')) as note
      from pg_proc r join pg_proc p on p.proname = replace(r.proname, 'ready', 'parts') where r.proname ~ '^finder_cache.*ready'`,
    ),
  ).toMatchInlineSnapshot(`
    [
      {
        "note": {
          "measured": [
            "takings",
          ],
          "names": [
            "inStock",
            "takings",
            "visits",
          ],
          "signature": "963ab990159ed465",
        },
        "proname": "finder_cache_counters_v1_edb2cd3b74_94b588df_ready",
      },
    ]
  `);
  const columns = await sql(
    `select concat_ws(' ', table_name, column_name, data_type) as text from information_schema.columns where table_name ~ 'ledger$' order by ordinal_position`,
  );
  expect(columns.map(({ text }) => text)).toMatchInlineSnapshot(`
    [
      "finder_cache_counters_v1_edb2cd3b74_ledger k0 bigint",
      "finder_cache_counters_v1_edb2cd3b74_ledger name text",
      "finder_cache_counters_v1_edb2cd3b74_ledger amount numeric",
      "finder_cache_counters_v1_edb2cd3b74_ledger folded boolean",
      "finder_cache_counters_v1_edb2cd3b74_ledger settled numeric",
    ]
  `);
});
