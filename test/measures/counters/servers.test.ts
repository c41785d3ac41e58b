// These need a server with settings of its own.
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { startPostgres } from '../../support/postgres.ts';
import { stallWorld, waiters } from '../../support/stall.ts';

let server;
beforeAll(async () => {
  server = await startPostgres({
    inMemory: true,
    settings: () => ['wal_level = logical', 'max_prepared_transactions = 2'],
  });
});
afterAll(() => server.stop());

test.each(['column', 'ledger'])(
  'a prepared transaction keeps its locks over a restart, and counts: in a %s',
  async (storage) => {
    const { sql, connect, exact } = await stallWorld({ serverUrl: server.url, storage, tree: false });
    await sql(`begin; insert into review values (9, 1, 5); prepare transaction 'held'`);
    await server.halt();
    await server.resume();
    const [mover, admin] = await Promise.all([connect(), connect()]);
    const moving = mover('update product set category_id = 3 where id = 1');
    await waiters(admin);
    await admin(`commit prepared 'held'`);
    await moving;
    await exact();
  },
);

test('a subscriber that is sent the ledger does not count a TRUNCATE again', async () => {
  const [source, copy] = [
    await stallWorld({ serverUrl: server.url, storage: 'ledger' }),
    await stallWorld({ serverUrl: server.url, storage: 'ledger', seed: undefined }),
  ];
  await source.sql('create publication everything for all tables');
  await source.sql(`select pg_create_logical_replication_slot('copy', 'pgoutput')`);
  await copy.sql(
    `create subscription copy connection '${source.clientUrl}' publication everything with (create_slot = false)`,
  );
  const arrived = (query) => vi.waitFor(async () => expect(await copy.sql(query)).toEqual([]), 30_000);
  await arrived(`select from pg_subscription_rel where srsubstate not in ('r', 's')`);
  await source.sql('truncate review');
  await arrived('select from review');
  expect(await copy.tallies.get(copy.fork(), 1)).toMatchObject({ reviewCount: 0, productCount: 2 });
  await copy.exact();
});
