import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { failure } from '../../support/failure.ts';
import { stallWorld, waiters } from '../../support/stall.ts';
import { gate } from '../../support/world.ts';

async function ledgerWorld(onChange) {
  const world = await stallWorld({ storage: 'ledger', install: false });
  const tallies = counters(world.Category, {
    revenue: { sum: 'products.sales.total', storage: 'ledger', onChange },
    visits: { manual: true, onChange },
    quiet: { manual: true },
  });
  await world.up(tallies);
  const [{ name }] = await world.sql(`select relname as name from pg_class where relname ~ '^finder_cache.*ledger$'`);
  const visits = async (owner) => (await tallies.get(world.fork(), owner)).visits;
  return { ...world, tallies, visits, rows: async () => (await world.sql(`select from ${name}`)).length };
}

describe('a manual counter', () => {
  test("changes in the caller's transaction, with one statement", async () => {
    const { tallies, fork, visits, sent, Category } = await ledgerWorld();
    expect(await sent(() => tallies.increment(fork(), 1, 'visits'))).toHaveLength(1);
    const em = fork();
    await em.begin();
    await tallies.increment(em, em.getReference(Category, 1), 'visits', 5);
    await tallies.increment(em, '1', 'visits', -2);
    await tallies.increment(em, em.create(Category, { id: 9 }), 'visits');
    expect([(await tallies.get(em, 1)).visits, await visits(1)]).toEqual([4, 1]);
    await Promise.all([1, 1, 2].map((owner) => tallies.reset(em, owner, 'visits')));
    expect(await tallies.load(em, [1, 9], ['visits'])).toEqual([{ visits: 0 }, { visits: 1 }]);
    await em.rollback();
    expect(await visits(1)).toBe(1);
  });

  test('waits for no other writer, nor for a lock on its owner', async () => {
    const { tallies, fork, visits } = await ledgerWorld();
    await fork().transactional(async (em) => {
      await em.execute('select from category for update');
      await tallies.increment(em, 1, 'visits');
      await tallies.reset(em, 1, 'visits');
      await tallies.increment(em, 1, 'visits');
      await tallies.increment(fork(), 1, 'visits', 10);
    });
    expect(await visits(1)).toBe(11);
  });

  test('two resets at once leave 0', async () => {
    const { tallies, fork, visits, connect } = await ledgerWorld();
    await tallies.increment(fork(), 1, 'visits', 5);
    const em = fork();
    await em.begin();
    await tallies.reset(em, 1, 'visits');
    const second = tallies.reset(fork(), 1, 'visits');
    await waiters(await connect());
    await em.commit();
    await second;
    expect(await visits(1)).toBe(0);
  });

  test('follows its owner to a new key, and goes with it', async () => {
    const { tallies, fork, visits, sql } = await ledgerWorld();
    for (const owner of [1, 2, 3]) await tallies.increment(fork(), owner, 'visits', owner);
    await sql(
      'update category set id = 9 where id = 1; delete from category where id = 2; insert into category (id) values (1), (2)',
    );
    expect(await Promise.all([9, 1, 2, 3].map(visits))).toEqual([1, 0, 0, 3]);
    await sql(
      'truncate category cascade; set session_replication_role = replica; insert into category (id) values (3)',
    );
    expect(await visits(3)).toBe(0);
    await expect(tallies.increment(fork(), 77, 'visits')).rejects.toEqual(failure('INVALID_KEY', '77'));
  });

  test('can be all that an owner has', async () => {
    const { up, fork, sql, Category } = await stallWorld({ install: false });
    const tallies = counters(Category, { visits: { manual: true } });
    await up(tallies);
    await tallies.increment(fork(), 1, 'visits');
    await sql('update category set id = 9 where id = 1; truncate review');
    expect([await tallies.get(fork(), 9), await tallies.verify(fork())]).toEqual([{ visits: 1 }, []]);
  });

  test('needs no owner', async () => {
    const { orm, up, sql, fork } = await stallWorld({ install: false });
    const changes = [];
    const ownerless = counters({
      signups: { manual: true, onChange: (_, change) => changes.push(change) },
      leavers: { manual: true },
      members: { from: ['signups', 'leavers'], compute: (signups, leavers) => signups - leavers },
    });
    const other = counters({ mails: { manual: true } });
    await expect(ownerless.increment(fork(), 'signups')).rejects.toMatchObject({ code: 'NOT_REGISTERED' });
    for (const one of [ownerless, other, ownerless]) await up(one);
    await ownerless.increment(fork(), 'signups', 3);
    await ownerless.increment(fork(), 'leavers');
    await other.increment(fork(), 'mails', 0.1);
    await other.increment(fork(), 'mails', 0.2);
    expect(await ownerless.get(fork())).toEqual({ signups: 3, leavers: 1, members: 2 });
    await ownerless.reset(fork(), 'leavers');
    expect(await ownerless.load(fork(), ['members'])).toEqual({ members: 3 });
    expect([await ownerless.get(fork(), ['signups']), await ownerless.get(fork(), [])]).toEqual([{ signups: 3 }, {}]);
    expect([await ownerless.settle(fork()), changes, await ownerless.repair(fork())]).toEqual([
      1,
      [{ from: 0, to: 3 }],
      [],
    ]);
    await sql((await ownerless.sql(orm)).down);
    expect(await other.get(fork())).toEqual({ mails: 0.3 });
  });
});

describe('the ledger folds itself', () => {
  test.each(['read committed', 'repeatable read'])('at %s', async (level) => {
    const { tallies, fork, rows, connect } = await ledgerWorld();
    const writers = await Promise.all([0, 1, 2].map(connect));
    await Promise.all(
      writers.map(async (run, i) => {
        await run(`set default_transaction_isolation = '${level}'; select setseed(0.${i})`);
        for (let n = 0; n < 200; n++)
          await run(`insert into sale (id, product_id, total) values (${1000 * (i + 1) + n}, 1, 0.01)`);
      }),
    );
    expect(await tallies.get(fork(), 1)).toMatchObject({ revenue: '16.75' });
    expect(await rows()).toBeLessThan(150);
  });

  test('after one long transaction, and after an owner has gone', async () => {
    const { tallies, fork, rows, sql } = await ledgerWorld();
    await sql(
      `do $$ begin for i in 10..509 loop insert into sale (id, product_id, total) values (i, 1, 1); end loop; end $$`,
    );
    expect([(await tallies.get(fork(), 1)).revenue, await rows()]).toEqual(['510.75', 3]);
    await sql('delete from category');
    expect(await rows()).toBe(0);
  });
});

describe('settle', () => {
  const SALE = 'insert into sale (id, product_id, total) values (9, 1, 1.25)';

  test('reports each change once, whoever made it', async () => {
    const changes = [];
    const { tallies, fork, sql, up } = await ledgerWorld((_, change) => changes.push(change));
    expect(await tallies.settle(fork())).toBe(0);
    await sql(`${SALE}; update sale set total = 1 where id = 3; update sale set total = 99.99 where id = 3`);
    for (const name of ['visits', 'visits', 'quiet']) await tallies.increment(fork(), 3, name);
    await up(tallies);
    expect([await tallies.settle(fork()), await tallies.settle(fork())]).toEqual([2, 0]);
    await tallies.reset(fork(), 3, 'visits');
    await sql('update category set id = 9 where id = 1');
    await tallies.settle(fork());
    expect(changes).toEqual([
      { owner: 1, from: '10.75', to: '12.00' },
      { owner: 3, from: 0, to: 2 },
      { owner: 3, from: 2, to: 0 },
    ]);
  });

  test('a hook that throws is undone and called again, and holds no other back', async () => {
    const calls = [];
    const { tallies, fork, sql, Category } = await ledgerWorld(async (em, { owner, to }) => {
      (await em.findOneOrFail(Category, owner)).name = String(to);
      if (calls.push(owner) === 1) await em.flush().then(() => Promise.reject(new Error('not now')));
    });
    for (const owner of [1, 2]) await tallies.increment(fork(), owner, 'visits', 7);
    const names = async () => (await sql('select name from category order by id')).map(({ name }) => name);
    await expect(tallies.settle(fork())).rejects.toThrow('not now');
    expect(await names()).toEqual(['x', '7', 'x']);
    await tallies.settle(fork());
    expect([calls, await names()]).toEqual([
      [1, 2, 1],
      ['7', '7', 'x'],
    ]);
  });

  test('a change goes to one process, and what comes meanwhile to the next call', async () => {
    const [entered, leave, changes] = [gate(), gate(), []];
    const { tallies, fork, spawn } = await ledgerWorld(async (_, change) => {
      changes.push(change);
      entered.open();
      await leave;
    });
    const other = await spawn();
    await tallies.increment(fork(), 1, 'visits');
    const late = other.pauseAfter(/having sum/);
    const overtaken = tallies.settle(other.orm.em.fork());
    await late.reached;
    const first = tallies.settle(fork());
    await entered;
    expect(await tallies.settle(other.orm.em.fork())).toBe(0);
    leave.open();
    await first;
    late.resume();
    expect(await overtaken).toBe(0);
    await tallies.increment(fork(), 1, 'visits');
    await tallies.settle(other.orm.em.fork());
    expect(changes).toEqual([
      { owner: 1, from: 0, to: 1 },
      { owner: 1, from: 1, to: 2 },
    ]);
  });
});
