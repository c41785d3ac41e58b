// How much the triggers do, counted in rows and calls.
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { stallWorld, waiters } from '../../support/stall.ts';

/** What `statement` adds to the figure that `query` gives. */
async function growth(run, query, statement) {
  const read = async () => Number(Object.values((await run(query)).rows[0])[0]);
  await run(`begin; set local track_functions = 'all'`);
  const before = await read();
  await run(statement);
  const after = await read();
  await run('commit');
  return after - before;
}

const ofTables = (figure, test) => `select sum(${figure}) from pg_stat_xact_user_tables where ${test}`;
const CALLS = 'select sum(calls) from pg_stat_xact_user_functions';

test('a statement updates each owner once, whatever it fires and however many definitions there are', async () => {
  const { connect, exact } = await stallWorld();
  const run = await connect();
  const updates = (statement) => growth(run, ofTables('n_tup_upd', `relname = 'category'`), statement);
  expect([
    await updates('insert into product (id, category_id, stock) values (8, 1, 1), (9, 1, 1)'),
    await updates(
      'insert into product (id, category_id, stock) values (1, 1, 0), (10, 1, 1) on conflict (id) do update set stock = 0',
    ),
    await updates('with r as (insert into review values (9, 9, 5)) delete from product where id = 1'),
    await updates(`update product set title = 'no part in any'`),
  ]).toEqual([1, 1, 1, 0]);
  await exact();
});

test.each(['products', 'products.reviews'])(
  'many definitions of %s cost the triggers and calls of one',
  async (count) => {
    const { connect, up, sql, Category } = await stallWorld({ install: false });
    const run = await connect();
    const figures = [];
    for (let i = 0; i < 6; i++) {
      await up(counters(Category, { [`n${i}`]: { count, storage: 'ledger' } }));
      const write = `with p as (insert into product (id, category_id) values (${10 + i}, 1)) insert into review values (${10 + i}, 1, 1)`;
      const calls = await growth(run, `${CALLS} where funcname !~ 'fold|prune|named'`, write);
      figures.push([calls, (await sql(`select from pg_trigger where tgrelid = 'product'::regclass`)).length]);
    }
    expect(figures[0][0]).toBeGreaterThan(2);
    expect(figures).toEqual(figures.map(() => figures[0]));
  },
);

test("a view's columns are looked up only while a connection makes its plans", async () => {
  const { connect } = await stallWorld();
  const run = await connect();
  const lookups = [];
  for (let id = 10; id < 20; id++) {
    const write = `insert into review values (${id}, 1, 5); update review set stars = 1 where id = ${id}`;
    lookups.push(await growth(run, `${CALLS} where funcname ~ 'named|_read_|_cells_'`, write));
  }
  expect([lookups[0] > 0, lookups.at(-1)]).toEqual([true, 0]);
});

test('a write that waited for its owner adds to it, and counts nothing afresh', async () => {
  const { connect, up, sql, Category } = await stallWorld({ install: false });
  await up(counters(Category, { productCount: { count: 'products' } }));
  const [first, second] = [await connect(), await connect()];
  await first('begin; insert into product (id, category_id) values (8, 1)');
  const write = 'insert into product (id, category_id) values (9, 1)';
  const reads = growth(second, ofTables('seq_scan + idx_scan', `relname = 'product'`), write);
  await waiters(first);
  await first('commit');
  expect(await reads).toBe(0);
  expect(await sql('select product_count from category where id = 1')).toEqual([{ product_count: 4 }]);
});

test('a count of one level installs no table', async () => {
  const { sql, up, Category } = await stallWorld({ install: false });
  await up(counters(Category, { productCount: { count: 'products' } }));
  expect(await sql(`select from pg_class where relname ~ 'finder_cache' and relkind = 'r'`)).toEqual([]);
});

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  test('a plan that was made for small tables does not scan them as they grow', async () => {
    const { connect, exact } = await stallWorld({ storage, keys: false });
    const run = await connect();
    const write = (
      from,
      to,
    ) => `do $$ begin for i in ${from}..${to} loop insert into product (id, category_id) values (i, 1);
      insert into sale (id, product_id, total) values (i, i, 1); end loop; end $$`;
    await run(`analyze; ${write(10, 20)}`);
    const read = ofTables('seq_tup_read + idx_tup_fetch', `relname ~ 'locks|traces|ledger|^product$|sale'`);
    expect(await growth(run, read, write(21, 520))).toBeLessThan(500 * 150);
    await exact();
  });

  test('verify reads each row of a lower level about once', async () => {
    const { sql, fork, up, Category } = await stallWorld({ storage, install: false });
    const tallies = counters(Category, { revenue: { sum: 'products.sales.total', storage } });
    await sql(`insert into category (id) select generate_series(10, 2000); insert into product (id, category_id) select id, id from category where id > 9;
      insert into sale (id, product_id, total) select g, 10 + g % 1990, 1 from generate_series(10, 12000) g; analyze`);
    await up(tallies);
    const read = await fork().transactional(async (em) => {
      const figure = async () =>
        Number((await em.execute(ofTables('seq_tup_read + idx_tup_fetch', `relname = 'sale'`)))[0].sum);
      const before = await figure();
      expect(await tallies.verify(em, { batchSize: 200 })).toEqual([]);
      return (await figure()) - before;
    });
    expect(read).toBeGreaterThan(11_000);
    expect(read).toBeLessThan(13_000);
  });
});
