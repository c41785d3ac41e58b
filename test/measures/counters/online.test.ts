import { describe, expect, test, vi } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { failure } from '../../support/failure.ts';
import { writeAtRandom } from '../../support/random-writes.ts';
import { stallWorld, waiters } from '../../support/stall.ts';

const FILL = failure('NOT_REGISTERED', 'fill()');

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  /** `revenue` is added to a definition that is in use. */
  async function added(options) {
    const world = await stallWorld({ storage, install: false, ...options });
    const changes = [];
    const onChange = storage === 'ledger' ? (_, change) => changes.push(change) : undefined;
    const kept = { productCount: { count: 'products', storage }, visits: { manual: true } };
    const old = counters(world.Category, kept);
    const tallies = counters(world.Category, { ...kept, revenue: { sum: 'products.sales.total', storage, onChange } });
    await world.up(old);
    const { up } = await tallies.sql(world.orm, { online: true });
    return { ...world, old, tallies, changes, install: () => world.sql(up) };
  }

  test('a new counter cannot be read until it is filled, and the others can', async () => {
    const { install, sql, fork, old, tallies, changes } = await added();
    await install();
    await sql('insert into sale (id, product_id, total) values (9, 1, 1)');
    await tallies.increment(fork(), 1, 'visits');
    expect(await old.get(fork(), 1)).toEqual({ productCount: 2, visits: 1 });
    expect(await tallies.load(fork(), [1], ['productCount'])).toEqual([{ productCount: 2 }]);
    for (const read of [
      () => tallies.get(fork(), 1),
      () => tallies.count(fork(), { revenue: 1 }),
      () => tallies.verify(fork()),
    ])
      await expect(read()).rejects.toEqual(FILL);
    await tallies.fill(fork());
    expect(await tallies.load(fork(), [1, 2], ['revenue'])).toEqual([{ revenue: '11.75' }, { revenue: '99.99' }]);
    await tallies.settle(fork());
    expect(changes).toEqual(storage === 'ledger' ? [{ owner: 1, from: '10.75', to: '11.75' }] : []);
    const locks = 'select id from finder_cache_counters_v2_locks order by id';
    const filled = await sql(locks);
    await sql((await tallies.sql(fork())).up);
    expect([filled, filled.length]).toEqual([await sql(locks), 4]);
  });

  test('a fill that was stopped goes on from there, and a finished one does nothing', async () => {
    const { install, fork, tallies, sent } = await added();
    await install();
    const stopping = tallies.fill(fork(), {
      batchSize: 1,
      onProgress: ({ done }) => done === 2 && Promise.reject(new Error('stop')),
    });
    await expect(stopping).rejects.toThrow('stop');
    await expect(tallies.get(fork(), 1)).rejects.toEqual(FILL);
    const onProgress = vi.fn();
    await tallies.fill(fork(), { onProgress });
    expect(onProgress.mock.calls).toEqual([[{ done: 1, total: 1 }]]);
    expect(await tallies.verify(fork())).toEqual([]);
    expect(await sent(() => tallies.fill(fork()))).toHaveLength(2);
    await install();
    expect(await tallies.get(fork(), 1)).toMatchObject({ revenue: '10.75' });
  });

  test('a snapshot from before the fill trusts no new value', async () => {
    const { install, fork, tallies } = await added();
    await install();
    const reading = fork().transactional(
      async (em) => {
        await em.execute('select 1');
        await tallies.fill(fork());
        expect(await tallies.load(em, [1], ['productCount'])).toEqual([{ productCount: 2 }]);
        return tallies.get(em, 1);
      },
      { isolationLevel: 'repeatable read' },
    );
    await expect(reading).rejects.toEqual(FILL);
  });

  test('a fill does not mark as done an up that came after it began', async () => {
    const { install, sql, fork, tallies } = await added();
    await install();
    const missed = vi.fn().mockImplementationOnce(async () => {
      await sql('alter table sale disable trigger user; delete from sale where id = 1');
      await install();
    });
    await tallies.fill(fork(), { batchSize: 1, onProgress: missed });
    expect(await tallies.get(fork(), 1)).toMatchObject({ revenue: '0.25' });
  });

  test('a write that is open or comes during a batch is counted once', async () => {
    const { install, sql, connect, fork, tallies, pauseAfter } = await added();
    await install();
    const writer = await connect();
    await writer('begin; insert into sale (id, product_id, total) values (8, 1, 100)');
    const found = pauseAfter(/row_number/);
    const filling = tallies.fill(fork());
    await found.reached;
    await sql('insert into sale (id, product_id, total) values (9, 3, 1000)');
    found.resume();
    await waiters(writer);
    await writer('commit');
    await filling;
    expect(await tallies.load(fork(), [1, 2], ['revenue'])).toEqual([{ revenue: '110.75' }, { revenue: '1099.99' }]);
  });

  test('with no owner yet, there is nothing to fill', async () => {
    const { install, sql, fork, tallies } = await added({ seed: '' });
    await install();
    await sql('insert into category (id) values (1)');
    expect(await tallies.get(fork(), 1)).toEqual({ productCount: 0, revenue: '0.00', visits: 0 });
  });

  test('a sum of NaN is never called filled', async () => {
    const { install, sql, fork, tallies } = await added();
    await sql(`update sale set total = 'NaN' where id = 1`);
    await install();
    await expect(tallies.fill(fork())).rejects.toEqual(failure('UNSUPPORTED', 'NaN'));
    await expect(tallies.get(fork(), 1)).rejects.toEqual(FILL);
  });

  test('it is exact beside eight connections that write at random', async () => {
    async function beside({ sets, sql, orm, fork }, round) {
      const { own } = sets[round % sets.length];
      await sql((await own.sql(orm)).down);
      await sql((await own.sql(orm, { online: true })).up);
      await own.fill(fork(), { batchSize: 2 });
    }
    const outcomes = await writeAtRandom({
      seed: 3,
      rounds: 6,
      storage,
      isolation: 'read committed',
      single: true,
      beside,
    });
    expect(outcomes.deadlocked).toBe(0);
  });
});

describe('a fill that cannot do all of it does not end', () => {
  async function unfilled() {
    const world = await stallWorld({ install: false });
    const tallies = counters(world.Category, { units: { sum: 'products.stock' } });
    await world.sql((await tallies.sql(world.orm, { online: true })).up);
    return { ...world, tallies };
  }

  test("where an owner's trigger undoes it", async () => {
    const { sql, fork, tallies } = await unfilled();
    await sql(`create function frozen() returns trigger language plpgsql as 'begin return old; end';
      create trigger frozen before update on category for each row when (old.id = 2) execute function frozen()`);
    await expect(tallies.fill(fork())).rejects.toEqual(failure('UNSUPPORTED', 'cannot be filled for 2'));
    await expect(tallies.get(fork(), 2)).rejects.toEqual(FILL);
  });

  test('where a policy hides rows from it', async () => {
    const { sql, fork, tallies, clientUrl, spawn } = await unfilled();
    const role = `r${clientUrl.slice(-20)}`;
    await sql(`create role ${role} login; grant all on all tables in schema public to ${role};
      alter table product enable row level security`);
    const { orm } = await spawn({}, { clientUrl: clientUrl.replace('postgres@', `${role}@`) });
    await expect(tallies.fill(orm.em.fork())).rejects.toEqual(failure('UNSUPPORTED', 'every row of product'));
    await expect(tallies.get(fork(), 2)).rejects.toEqual(FILL);
  });
});
