import { raw } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { oracleFor, stallWorld, stored, waiters } from '../../support/stall.ts';

describe.each(['column', 'ledger'])('a condition on a middle row, in a %s', (storage) => {
  test('follows that row as it comes to meet it, and stops', async () => {
    const { sql, sets, fork, exact } = await stallWorld({ storage, middle: true });
    const read = async () => (await sets.at(-1).own.get(fork(), 1)).stockedSales;
    const seen = [await read()];
    for (const text of [
      'update product set stock = 1 where id = 2',
      'update product set stock = 0',
      'insert into sale (id, product_id) values (8, 1), (9, 3)',
      'with p as (update product set stock = 5, category_id = 1 where id in (1, 3)) delete from sale where id = 1',
      'update product set stock = null where id = 3',
    ]) {
      await sql(text);
      await exact(text);
      seen.push(await read());
    }
    expect(seen).toEqual([1, 2, 0, 0, 4, 1]);
  });

  test('waits for an open write below it, and counts that', async () => {
    const { connect, exact, sets, fork } = await stallWorld({ storage, middle: true });
    const [seller, shower] = await Promise.all([connect(), connect()]);
    await seller('begin; insert into sale (id, product_id) values (9, 2)');
    const showing = shower('update product set stock = 1 where id = 2');
    await waiters(seller);
    await seller('commit');
    await showing;
    expect(await sets.at(-1).own.get(fork(), 1)).toMatchObject({ stockedSales: 3 });
    await exact();
  });
});

test('it may be two levels up, beside a key, or raw SQL', async () => {
  const { sql, up, fork, Category } = await stallWorld({ install: false });
  const measures = () => ({
    far: { count: 'children.products.sales', where: { product: { stock: { $gt: 0 }, category: { name: 'x' } } } },
    keyed: { sum: 'products.sales.total', where: { $and: [{ product: [1, 3] }, { product: { title: null } }] } },
    spelt: { count: 'products.reviews', where: { product: { [raw((t) => `abs(${t}.stock)`)]: { $gt: 1 } } } },
  });
  const [tallies, oracle] = [counters(Category, stored(measures(), 'ledger')), oracleFor(Category, measures())];
  await up(tallies);
  expect(await tallies.get(fork(), 1)).toEqual({ far: 2, keyed: '10.50', spelt: 2 });
  for (const text of [
    `update category set name = 'y' where id = 2`,
    `update product set title = 'a', stock = -stock where id = 1`,
    `update category set name = 'x'; update product set category_id = 3, stock = 1`,
  ]) {
    await sql(text);
    expect(await tallies.load(fork(), [1, 2, 3]), text).toEqual(await oracle(fork(), [1, 2, 3]));
  }
});
