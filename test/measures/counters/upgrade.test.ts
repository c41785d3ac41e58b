import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { unseen } from '../../support/stall.ts';
import { stallEntities } from '../../support/stall-model.ts';
import { createDatabase, openOrm, plainSql } from '../../support/world.ts';

const DUMP = readFileSync(new URL('version-1.sql', import.meta.url), 'utf8');
const WRITES = (id) => `insert into product (id, category_id, stock) values (${id}, 3, 2);
  insert into sale (id, product_id, total) values (${id}, ${id}, 1); update product set category_id = 2 where id = ${id}`;

async function restored(dump = DUMP) {
  const { Category, entities } = stallEntities();
  const clientUrl = await createDatabase();
  const sql = (text) => plainSql(clientUrl, text);
  await sql(dump);
  const { orm, sent } = await openOrm({ clientUrl, entities });
  const changes = [];
  const onChange = (_, change) => changes.push(change);
  const measures = {
    productCount: { count: 'products' },
    takings: { sum: 'products.sales.total', storage: 'ledger', onChange },
    visits: { manual: true, onChange },
  };
  const tallies = counters(Category, measures);
  const stock = counters(Category, { units: { sum: 'products.stock' } });
  const ownerless = counters({ signups: { manual: true, onChange } });
  const fork = () => orm.em.fork();
  const wrong = async () => [...(await tallies.verify(fork())), ...(await stock.verify(fork()))];
  return { orm, sql, sent, fork, tallies, stock, ownerless, changes, wrong, Category, measures };
}

test('version 1 is read, incremented, settled and repaired as it is', async () => {
  const { sql, sent, fork, tallies, ownerless, changes, wrong } = await restored();
  expect(await sent(() => tallies.increment(fork(), 1, 'visits'))).toHaveLength(1);
  await sql(WRITES(9));
  expect(await tallies.load(fork(), [1, 2])).toEqual([
    { productCount: 2, takings: '12.00', visits: 42 },
    { productCount: 2, takings: '100.99', visits: 9 },
  ]);
  expect([await ownerless.settle(fork()), changes]).toEqual([1, [{ from: 3, to: 4 }]]);
  await sql(unseen('update product set category_id = 1, stock = 0 where id = 4'));
  expect(await tallies.repair(fork())).toEqual([{ owner: 1, name: 'productCount', stored: 2, actual: 3 }]);
  expect(await wrong()).toEqual([]);
});

test('up migrates one definition at a time, with every manual and settled value', async () => {
  const { orm, sql, fork, tallies, stock, ownerless, changes, wrong } = await restored();
  for (const [i, one] of [tallies, stock, ownerless].entries()) {
    await sql((await one.sql(orm)).up);
    await sql(WRITES(10 + i));
    expect(await wrong()).toEqual([]);
  }
  expect(await tallies.load(fork(), [1, 2], ['visits'])).toEqual([{ visits: 41 }, { visits: 9 }]);
  await tallies.settle(fork());
  await ownerless.settle(fork());
  expect(changes).toEqual([
    { owner: 1, from: '10.75', to: '12.00' },
    { owner: 2, from: '99.99', to: '102.99' },
    { owner: 2, from: 7, to: 9 },
    { from: 3, to: 4 },
  ]);
  const left = await sql(`select proname as name from pg_proc where proname ~ '_v1_' union all
    select relname from pg_class where relname ~ '_v1_' and relkind = 'r' union all select tgname from pg_trigger where tgname ~ '_v1_'`);
  expect(new Set(left.map(({ name }) => name.split('_').at(-1)))).toEqual(
    new Set(['ready', 'total', 'parts', 'ledger', 'fold', 'owner']),
  );
});

test('down removes version 1 too', async () => {
  const { orm, sql, tallies, stock, ownerless } = await restored();
  for (const one of [tallies, stock, ownerless]) await sql((await one.sql(orm)).down);
  expect(
    await sql(
      `select from pg_proc where proname ~ 'finder_cache' union all select from pg_class where relname ~ 'finder_cache'`,
    ),
  ).toEqual([]);
});

/** How a release that knows only version 1 asks, for the definition with `productCount`. */
const [OLD_GATE] = [...DUMP.matchAll(/(\w+fdd144f6_ready)\([^$]*\$\$[^$]*?<> ('\w+')/g)].map(
  ([, name, signature]) => `select ${name}(${signature}, 'category')`,
);

test.each([
  ['with', DUMP],
  ['without', DUMP.replace(/^COMMENT ON.*/gm, '')],
])('a counter is added to version 1 %s its comments, and the old release reads on', async (_, dump) => {
  const { orm, sql, fork, tallies, wrong, Category, measures } = await restored(dump);
  const next = counters(Category, { ...measures, reviewCount: { count: 'products.reviews' } });
  await sql((await next.sql(orm, { online: true })).up);
  await sql(`${WRITES(9)}; ${OLD_GATE}`);
  expect(await tallies.get(fork(), 2)).toEqual({ productCount: 2, takings: '100.99', visits: 9 });
  await next.fill(fork());
  expect([await wrong(), await next.verify(fork())]).toEqual([[], []]);
  await sql((await counters(Category, { productCount: { count: 'products', where: { stock: 2 } } }).sql(orm)).up);
  await expect(sql(OLD_GATE)).rejects.toMatchObject({ code: '55000' });
});

test('a changed counter replaces version 1 with no comments, whose release is then told so', async () => {
  const { orm, sql, fork, Category } = await restored(DUMP.replace(/^COMMENT ON.*/gm, ''));
  const next = counters(Category, {
    productCount: { count: 'products', where: { stock: 2 } },
    likes: { manual: true },
  });
  await sql(`${(await next.sql(orm)).up} ${WRITES(9)}`);
  expect(await next.get(fork(), 2)).toEqual({ productCount: 1, likes: 0 });
  await expect(sql(OLD_GATE)).rejects.toMatchObject({ code: '55000' });
});
