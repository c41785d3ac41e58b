import { describe, expect, test } from 'vitest';
import { stallWorld, unseen, waiters } from '../../support/stall.ts';

const DRIFT = unseen(`insert into sale (id, product_id, total) values (9, 1, 0.25); delete from review where id = 3`);
const FOUND = [
  { owner: 1, name: 'revenue', stored: '10.75', actual: '11.00' },
  { owner: 2, name: 'reviewCount', stored: 1, actual: 0 },
  { owner: 2, name: 'praise', stored: 1, actual: 0 },
];

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  const world = () => stallWorld({ storage, tree: false });

  test('verify lists each wrong value, and repair corrects the same', async () => {
    const { sql, tallies, tagTallies, fork, exact, Category } = await world();
    expect(await tallies.verify(fork())).toEqual([]);
    await sql(DRIFT);
    expect(await tallies.verify(fork())).toEqual(FOUND);
    expect(await tallies.verify(fork(), { batchSize: 1 })).toEqual(FOUND);
    expect(await tallies.verify(fork(), { owners: [fork().getReference(Category, 1), '1', 77, 'x'] })).toEqual([
      FOUND[0],
    ]);
    expect(await tallies.verify(fork(), { owners: [] })).toEqual([]);
    expect(await tallies.verify(fork(), { names: ['praise'] })).toEqual([FOUND[2]]);
    expect(await tallies.verify(fork(), { sample: 9 })).toEqual(FOUND);
    const seen = [];
    await tallies.verify(fork(), { sample: 2, onProgress: (progress) => seen.push(progress) });
    expect(seen).toMatchObject([{ done: 2, total: 2 }]);
    expect(await tallies.repair(fork(), { owners: [2], names: ['praise'] })).toEqual([FOUND[2]]);
    expect(await tallies.repair(fork())).toEqual(FOUND.slice(0, 2));
    await tagTallies.repair(fork());
    await sql('update product set category_id = 3');
    await exact();
  });

  test('each batch commits, so a repair that is stopped half-way keeps its work', async () => {
    const { sql, tallies, fork } = await world();
    await sql(`insert into category (id) select generate_series(4, 2500);
      ${unseen('insert into product (id, category_id) select g + 10, g from generate_series(1, 2500) g')}`);
    const onProgress = () => Promise.reject(new Error('stop'));
    await expect(tallies.repair(fork(), { onProgress })).rejects.toThrow('stop');
    const seen = [];
    expect(await tallies.repair(fork(), { onProgress: (progress) => seen.push(progress) })).toHaveLength(1500);
    expect(seen).toEqual([
      { done: 1000, total: 2500, wrong: 0 },
      { done: 2000, total: 2500, wrong: 1000 },
      { done: 2500, total: 2500, wrong: 1500 },
    ]);
    expect(await tallies.verify(fork())).toEqual([]);
  });

  test('a write between finding and correcting is kept, and so is an open one', async () => {
    const { sql, tallies, fork, pauseAfter, connect } = await world();
    await sql(DRIFT);
    const writer = await connect();
    const found = pauseAfter(/row_number/);
    const repairing = tallies.repair(fork());
    await found.reached;
    await sql('insert into sale (id, product_id, total) values (10, 1, 100)');
    await writer('begin; insert into sale (id, product_id, total) values (11, 1, 1000)');
    found.resume();
    await (storage === 'column' ? waiters(writer) : repairing);
    // The repair holds no other owner while it waits for this one.
    await writer('insert into review values (9, 3, 1); commit');
    await repairing;
    expect(await tallies.load(fork(), [1, 2])).toMatchObject([{ revenue: '1111.00' }, { reviewCount: 1, praise: 0 }]);
  });

  test('of two repairs that find one fault, one corrects it', async () => {
    const { sql, tallies, fork, pauseAfter, connect } = await world();
    await sql(DRIFT);
    const repaired = pauseAfter(/^with finder_cache_gap/);
    const first = tallies.repair(fork());
    await repaired.reached;
    const second = tallies.repair(fork());
    await waiters(await connect());
    repaired.resume();
    expect([await first, await second]).toEqual([FOUND, []]);
    expect(await tallies.verify(fork())).toEqual([]);
  });

  test("in the caller's transaction it waits for no second connection", async () => {
    const { sql, tallies, fork } = await world();
    await sql(DRIFT);
    const em = fork();
    await em.begin();
    await em.execute('insert into review values (9, 3, 1)');
    expect(await tallies.repair(em)).toHaveLength(3);
    await em.execute(`insert into review values (10, 3, 1); update category set name = 'y'`);
    expect(await tallies.verify(em)).toEqual([]);
    await em.rollback();
    expect(await tallies.verify(fork())).toEqual(FOUND);
  });
});
