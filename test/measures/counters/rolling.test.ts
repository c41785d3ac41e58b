// Processes of two releases, on one database.
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { failure } from '../../support/failure.ts';
import { stallWorld, unseen, waiters } from '../../support/stall.ts';

const RUN_UP = failure('NOT_REGISTERED', "Run the 'up'");

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  const productCount = { count: 'products', storage };
  const units = { sum: 'products.stock', storage };
  const visits = { manual: true, onChange() {} };

  test('all that an old release does goes on once a counter is added, and once that is rolled back', async () => {
    const { sql, up, fork, sent, Category } = await stallWorld({ storage, install: false });
    const [old, next] = [{}, { units }].map((more) => counters(Category, { productCount, visits, ...more }));
    await up(old);
    await up(next);
    await up(counters(Category, { productCount, visits, units, likes: { manual: true } }));
    expect(await sent(() => old.increment(fork(), 1, 'visits', 41))).toHaveLength(1);
    await sql(unseen('delete from product_tags; update product set category_id = 1 where id = 4'));
    expect(await old.repair(fork())).toHaveLength(1);
    expect(await old.settle(fork())).toBe(1);
    expect(await old.count(fork(), { visits: 41, productCount: 3 })).toBe(1);
    await up(old);
    await next.increment(fork(), 1, 'visits');
    expect(await next.load(fork(), [1], ['productCount', 'visits'])).toEqual([{ productCount: 3, visits: 42 }]);
    await expect(next.get(fork(), 1)).rejects.toEqual(RUN_UP);
  });

  test('it reads what is unchanged, in whichever definition, and nothing else', async () => {
    const { sql, up, orm, fork, Category } = await stallWorld({ storage, install: false });
    const old = counters(Category, { productCount, units, inStock: { ...productCount, where: { stock: 5 } }, visits });
    const parts = [{ productCount, inStock: { ...productCount, where: { stock: 0 } } }, { visits }].map((one) =>
      counters(Category, one),
    );
    for (const one of [old, ...parts]) await up(one);
    await old.increment(fork(), 1, 'visits');
    const unchanged = () => old.load(fork(), [1], ['productCount', 'visits']);
    expect(await unchanged()).toEqual([{ productCount: 2, visits: 1 }]);
    for (const name of ['units', 'inStock']) {
      await expect(old.load(fork(), [1], [name])).rejects.toEqual(RUN_UP);
      await expect(old.count(fork(), { [name]: 1 })).rejects.toEqual(RUN_UP);
    }
    await sql('alter table product disable trigger user');
    await expect(unchanged()).rejects.toEqual(RUN_UP);
    for (const one of parts) await sql((await one.sql(orm)).down);
    expect(await sql(`select from pg_proc where proname ~ 'finder_cache'`)).toEqual([]);
  });
});

test('so do counters with no owner', async () => {
  const { up, fork } = await stallWorld({ install: false });
  const old = counters({ signups: { manual: true } });
  await up(old);
  await up(counters({ signups: { manual: true }, logins: { manual: true } }));
  await old.increment(fork(), 'signups');
  expect(await old.get(fork())).toEqual({ signups: 1 });
});

test("a definition is removed only once no writer of another's tables is in the old triggers", async () => {
  const { up, orm, fork, connect, Category } = await stallWorld({ install: false });
  const [going, staying] = [{ childCount: { count: 'children' } }, { reviewCount: { count: 'products.reviews' } }].map(
    (one) => counters(Category, one),
  );
  for (const one of [going, staying]) await up(one);
  const [migrator, writer] = await Promise.all([connect(), connect()]);
  await migrator(`begin; ${(await going.sql(orm)).down}`);
  const writing = writer('insert into review values (9, 1, 5)');
  await waiters(migrator);
  await migrator('alter table category drop child_count; commit');
  await writing;
  expect(await staying.get(fork(), 1)).toEqual({ reviewCount: 3 });
});
