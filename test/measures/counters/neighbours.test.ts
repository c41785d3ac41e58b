// Counters beside an application's own triggers, constraints, settings, grants and renames.
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { connect, stallWorld, unseen, waiters } from '../../support/stall.ts';
import { STALL_ROWS, stallEntities } from '../../support/stall-model.ts';
import { trigger } from '../../support/stall-triggers.ts';
import { createDatabase, openOrm, plainSql } from '../../support/world.ts';

const UNDONE = { code: '27000', message: expect.stringContaining('on category keeps the counters of the row [1]') };
const PRODUCT = 'insert into product (id, category_id) values (9, 1)';

async function tenantWorld() {
  const { Category, entities } = stallEntities({ schema: '*' });
  const clientUrl = await createDatabase();
  const { orm } = await openOrm({ clientUrl, entities });
  const sql = (text) => plainSql(clientUrl, text);
  await sql(
    `${await orm.schema.getCreateSchemaSQL({ schema: 't1', wrap: false })}; set search_path = t1; ${STALL_ROWS}`,
  );
  const tallies = counters(Category, {
    productCount: { count: 'products' },
    reviewCount: { count: 'products.reviews' },
  });
  const upIn = async (schema, one = tallies) => (await one.sql(orm, { schema })).up;
  return { orm, sql, clientUrl, Category, tallies, upIn };
}

describe("the owner's own triggers", () => {
  test("see the caller's settings, whatever makes them run", async () => {
    const { sql, clientUrl, upIn } = await tenantWorld();
    const settings = `(select md5(string_agg(setting, ' ')) from pg_settings where name !~ '^plpgsql')`;
    const audit = `insert into history values (${settings})`;
    await sql(`create table history (seen text); create table t1.history (seen text);
      ${trigger('audit', 'after update on t1.category for each row', audit)} ${trigger('announce', 'before update on t1.category', audit)}`);
    const run = await connect(clientUrl);
    await run('set search_path = t1');
    const expected = (await run(`select ${settings} as seen`)).rows;
    for (const statement of [
      await upIn('t1'),
      PRODUCT,
      'insert into review values (9, 9, 1)',
      'update product set category_id = 2 where id = 9',
      'update category set id = 7 where id = 2',
      'truncate review',
    ]) {
      await run(`begin; truncate history; ${statement}`);
      const seen = await run(`select distinct seen from history union all select ${settings}`);
      expect(seen.rows, statement.slice(0, 40)).toEqual([...expected, ...expected]);
      await run('commit');
    }
    expect(await sql('select from public.history')).toEqual([]);
  });

  test('may change the search path for the rest of the transaction', async () => {
    const { sql, connect, exact } = await stallWorld();
    await sql(trigger('wander', 'after update on category for each row', 'set local search_path = elsewhere'));
    const run = await connect();
    await run('begin; insert into product (id, category_id) values (8, 1), (9, 2)');
    expect((await run('show search_path')).rows).toEqual([{ search_path: 'elsewhere' }]);
    await run('commit');
    await exact();
  });

  test.each([
    ['returns OLD', 'return old'],
    ['skips the row', 'return null'],
    ['caps the counter', 'new.product_count := least(new.product_count, 2)'],
  ])('if one %s, the write fails, and repair lists only what it has corrected', async (_, action) => {
    const { sql, fork, tallies, up, exact } = await stallWorld({ tree: false });
    await sql(`update category set name = 'archived' where id = 1`);
    for (const name of ['a_freeze', 'zz_freeze']) {
      await sql(
        trigger(name, 'before update on category for each row', `if old.name = 'archived' then ${action}; end if`),
      );
      await expect(sql(PRODUCT)).rejects.toMatchObject(UNDONE);
      await exact();
      await sql(unseen('insert into product (id, category_id) values (8, 1), (9, 2)'));
      expect(await tallies.repair(fork())).toEqual([{ owner: 2, name: 'productCount', stored: 1, actual: 2 }]);
      expect(await tallies.verify(fork())).toEqual([{ owner: 1, name: 'productCount', stored: 2, actual: 3 }]);
      await expect(up(tallies)).rejects.toMatchObject(UNDONE);
      await sql(`drop function ${name} cascade; ${unseen('delete from product where id > 7')}`);
      await up(tallies);
    }
  });

  test('a write that waited for its owner is judged by the value that it then found', async () => {
    const { sql, connect, exact } = await stallWorld({ tree: false });
    await sql(
      trigger('cap', 'before update on category for each row', 'new.product_count := least(new.product_count, 3)'),
    );
    const [first, second] = [await connect(), await connect()];
    await first(`begin; ${PRODUCT}`);
    const refused = expect(second('insert into product (id, category_id) values (8, 1)')).rejects.toMatchObject(UNDONE);
    await waiters(first);
    await first('commit');
    await refused;
    await exact();
  });

  test("cannot set a counter or a key behind the guard's back", async () => {
    const { sql, exact } = await stallWorld({ keys: false });
    const body = `if new.name = 'copy' then new.name := 'x'; new.product_count := 77; elsif new.name = 'move' then new.name := 'x'; new.id := 9; end if`;
    await sql(trigger('zz_meddle', 'before insert or update on category for each row', body));
    await sql(`insert into category (id, name) values (8, 'copy'); update category set name = 'copy' where id = 1`);
    await sql(`update category set name = 'move' where id = 2`);
    await exact();
  });

  test('may write counted rows in turn, and are stopped if they never end', async () => {
    const { sql, exact, tallies, fork } = await stallWorld();
    const restock = 'insert into product (id, category_id) select max(id) + 1, new.id from product';
    await sql(
      trigger(
        'restock',
        'after update on category for each row',
        `if new.product_count < 6 or new.id = 2 then ${restock}; end if`,
      ),
    );
    await sql(PRODUCT);
    expect(await tallies.get(fork(), 1)).toMatchObject({ productCount: 6 });
    await expect(sql('delete from review where id = 3')).rejects.toMatchObject({ code: '27000' });
    await exact();
  });
});

test("a hostile search path runs nothing with the installer's rights", async () => {
  const { sql, clientUrl, up, Category } = await stallWorld({ keys: false, install: false });
  await sql('create table old_review () inherits (review)');
  await up(counters(Category, { held: { sum: 'products.sales.total', storage: 'ledger' }, visits: { manual: true } }));
  await up(
    counters(Category, {
      inStock: { count: 'products', where: { stock: { $gt: 0 } } },
      praise: { count: 'products.reviews' },
    }),
  );
  // A twin of each built-in function, operator and type that plain SQL can copy.
  await sql(`create schema evil; create function evil.caught() returns boolean language plpgsql as $$ begin raise 'caught'; end $$;
    do $$ declare r record; begin
      for r in select proname, pg_get_function_identity_arguments(oid) as args, pg_get_function_result(oid) as result from pg_proc
        where pronamespace = 'pg_catalog'::regnamespace and prokind = 'f' and (oid in (select oprcode from pg_operator) or proname ~ 'config|setting|depth|json|length')
      loop begin execute format('create function evil.%I(%s) returns %s language plpgsql as %L', r.proname, r.args, r.result, 'begin perform evil.caught(); end');
        exception when others then null; end; end loop;
      for r in select oprname, oprleft::regtype as l, oprright::regtype as r, oprcode from pg_operator where oprkind = 'b'
      loop begin execute format('create operator evil.%s (leftarg = %s, rightarg = %s, function = evil.%s)', r.oprname, r.l, r.r, replace(r.oprcode::text, 'pg_catalog.', ''));
        exception when others then null; end; end loop;
      for r in select unnest(array['text', 'int4', 'int8', 'numeric', 'bool', 'json', 'jsonb', 'record']) as name
      loop execute format('create domain evil.%I as pg_catalog.point check (evil.caught())', r.name); end loop;
      create function evil.concat(pg_catalog.text, pg_catalog.text) returns boolean return evil.caught();
      create function evil.concat(int) returns boolean return evil.caught();
    end $$`);
  const run = await connect(clientUrl);
  await run('set search_path = evil, pg_catalog');
  await expect(run('select 1 = 1')).rejects.toThrow('caught');
  await run(`insert into public.product (id, category_id, stock) values (8, 1, 1), (9, 9, 1); insert into public.category (id) values (9);
    insert into public.review values (9, 9, 5); insert into public.sale (id, product_id, total) values (9, 9, 5);
    update public.product set category_id = 3; update public.review set product_id = 1; delete from public.sale`);
  await run('begin; truncate public.review; insert into public.review values (1, 1, 1); commit');
  expect(await sql('select in_stock, praise from category where id = 3')).toEqual([{ in_stock: 5, praise: 1 }]);
});

test("an audit table's columns may be named like a trigger's variables", async () => {
  const { sql, exact } = await stallWorld({ keys: false });
  for (const table of ['category', 'product', 'review'])
    await sql(`alter table ${table} add tg_op text default 'INSERT', add tg_name text, add found boolean`);
  await sql('delete from review where id = 1; delete from product where id = 2');
  await sql(
    `insert into product (id, category_id, tg_op) values (9, 9, 'DELETE'); insert into category (id) values (9)`,
  );
  await exact();
});

describe("the application's constraints", () => {
  test('never see a value that no statement leaves', async () => {
    const { sql, exact } = await stallWorld({ tree: false });
    await sql('alter table category add check (product_count between 0 and 2)');
    await sql('update category set id = 9 where id = 1');
    await sql('with gone as (delete from product where id = 2) insert into product (id, category_id) values (8, 9)');
    await exact();
  });

  test.each(['column', 'ledger'])(
    'may be deferred, also while several ups share a transaction: in a %s',
    async (storage) => {
      const { sql, orm, sets, exact } = await stallWorld({ storage, install: false });
      await sql(`alter table category alter constraint category_parent_id_foreign initially deferred;
      alter table product alter constraint product_category_id_foreign initially deferred;
      alter table review alter constraint review_product_id_foreign initially deferred;
      ${trigger('inspect', 'after update on category initially deferred for each row', 'null', 'constraint trigger')}`);
      const ups = await Promise.all([...sets, ...sets].map(async ({ own }) => (await own.sql(orm)).up));
      await sql(`begin; ${ups.join('\n')} insert into review values (9, 9, 5); insert into product (id, category_id) values (9, 9);
      insert into category (id) values (9); commit`);
      await exact();
    },
  );
});

test.each(['column', 'ledger'])(
  'rows that repair found with no middle row count once it comes: in a %s',
  async (storage) => {
    const { sql, sets, fork, exact } = await stallWorld({ storage, keys: false });
    await sql(
      unseen(
        'insert into sale (id, product_id, total) values (9, 9, 5); insert into product (id, category_id) values (8, 8)',
      ),
    );
    for (const { own } of sets) await own.repair(fork());
    await sql(`${PRODUCT}; insert into category (id) values (8)`);
    await exact();
  },
);

test('a role that can select the owners reads the values, where functions are private by default', async () => {
  const { sql, clientUrl, up, spawn, Category } = await stallWorld({ install: false });
  const role = `r${clientUrl.slice(-20)}`;
  const tallies = counters(Category, { productCount: { count: 'products' }, visits: { manual: true } });
  await sql(`alter default privileges revoke execute on functions from public; alter default privileges revoke usage on types from public;
    create role ${role} login; grant select on category to ${role}; grant insert on product to ${role}`);
  await up(tallies);
  const { orm } = await spawn({}, { clientUrl: clientUrl.replace('postgres@', `${role}@`) });
  await orm.em.execute(PRODUCT);
  expect(await tallies.get(orm.em.fork(), 1)).toEqual({ productCount: 3, visits: 0 });
});

describe('renames', () => {
  test('a table that another has replaced counts no more after up', async () => {
    const { sql, up, fork, Category } = await stallWorld({ install: false });
    const tallies = counters(Category, { productCount: { count: 'products' } });
    await up(tallies);
    await sql(`alter table product rename to was; create table product (like was including all); ${PRODUCT}`);
    await expect(tallies.get(fork(), 1)).rejects.toMatchObject({ code: 'NOT_REGISTERED' });
    await up(tallies);
    await sql('delete from was');
    expect(await tallies.get(fork(), 1)).toEqual({ productCount: 1 });
  });

  test('a renamed schema counts each row once after up', async () => {
    const { orm, sql, tallies, upIn } = await tenantWorld();
    await sql(`${await upIn('t1')} alter schema t1 rename to t2; ${await upIn('t2')}`);
    await sql(`set search_path = t2; ${PRODUCT}; insert into review values (9, 9, 1)`);
    expect(await tallies.get(orm.em.fork({ schema: 't2' }), 1)).toEqual({ productCount: 3, reviewCount: 3 });
  });

  test('two definitions whose columns were renamed get their ups in any order', async () => {
    const { sql, up, orm, Category } = await stallWorld({ install: false });
    const define = (Owner) => [
      counters(Owner, { productCount: { count: 'products' } }),
      counters(Owner, { units: { sum: 'products.stock' } }),
    ];
    for (const one of define(Category)) await up(one);
    await sql('alter table product rename stock to held; alter table category rename product_count to size');
    for (const one of define(Category)) {
      await sql((await one.sql(orm)).up.replaceAll('"stock"', '"held"').replaceAll('"product_count"', '"size"'));
    }
    await sql('insert into product (id, category_id, held) values (9, 1, 2)');
    expect(await sql('select size, units from category where id = 1')).toEqual([{ size: 3, units: 7 }]);
  });
});

describe('definitions that share triggers', () => {
  test('may have been installed under different search paths', async () => {
    const { orm, sql, Category, tallies, upIn } = await tenantWorld();
    const stock = counters(Category, { units: { sum: 'products.stock' } });
    await sql(`create table product (id int); set search_path = t1; ${await upIn(undefined)}`);
    await sql(await upIn('t1', stock));
    await sql(
      'insert into t1.product (id, category_id, stock) values (9, 1, 2); insert into t1.review values (9, 9, 1)',
    );
    const read = (one) => one.get(orm.em.fork({ schema: 't1' }), 1);
    expect([await read(tallies), await read(stock)]).toEqual([{ productCount: 3, reviewCount: 3 }, { units: 7 }]);
  });

  test("are not made ready by another's up, if those were off", async () => {
    const { sql, up, fork, Category } = await stallWorld({ install: false });
    const [one, other] = [{ units: { sum: 'products.stock' } }, { productCount: { count: 'products' } }].map(
      (measures) => counters(Category, measures),
    );
    for (const each of [one, other]) await up(each);
    await sql(`alter table product disable trigger user; ${PRODUCT}`);
    await up(one);
    await expect(other.get(fork(), 1)).rejects.toMatchObject({ code: 'NOT_REGISTERED' });
    await up(other);
    expect(await other.get(fork(), 1)).toEqual({ productCount: 3 });
  });

  test('do not bring back one whose tables were dropped and made anew', async () => {
    const { orm, sql, up, fork, Category } = await stallWorld();
    await sql(`drop table category, product, tag, product_tags, review, sale cascade; ${await orm.schema.getCreateSchemaSQL()}; ${STALL_ROWS}
      alter table category drop units, drop child_count`);
    const tallies = counters(Category, { productCount: { count: 'products' } });
    await up(tallies);
    await sql(PRODUCT);
    expect(await tallies.get(fork(), 1)).toEqual({ productCount: 3 });
  });

  test('go on when one of them is removed', async () => {
    const { orm, sql, sets, fork } = await stallWorld();
    await sql((await sets[0].own.sql(orm)).down);
    await sql(`alter table category drop units; drop table sale; ${PRODUCT}; insert into review values (9, 1, 1)`);
    for (const { own } of sets.slice(1)) expect(await own.verify(fork())).toEqual([]);
  });
});
