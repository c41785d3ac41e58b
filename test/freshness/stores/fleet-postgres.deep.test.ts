import { expect, onTestFinished, test } from 'vitest';
import { startFleet } from '../../support/fleet.ts';
import { startPostgres } from '../../support/postgres.ts';

const LISTEN = { store: { listen: true } };

test("a reload during another process's transaction does not hide its commit", async () => {
  const { writer, reader, afterTtl } = await startFleet();
  await writer.flushInTransaction('new');
  expect(await reader.name()).toBe('old');
  await writer.commit();
  expect([await writer.name(), await reader.name(), await afterTtl()]).toEqual(['new', 'old', 'new']);
});

test('a writer killed after its commit is seen within ttl', async () => {
  const { writer, reader, afterTtl } = await startFleet(LISTEN);
  await reader.name();
  void writer.writeAndDie('new');
  await writer.exited;
  expect([await reader.name(), await afterTtl()]).toEqual(['old', 'new']);
});

test('when the server ends the listener, it reconnects and takes everything as changed', async () => {
  const { reader, writer, sql, spread } = await startFleet(LISTEN);
  await Promise.all([reader.name(), writer.name()]);
  await sql(`update item set name = 'unannounced'`);
  const back = Promise.all([reader.reconnected(), writer.reconnected()]);
  await sql(
    `select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and query like 'listen %'`,
  );
  await back;
  expect(await reader.name()).toBe('unannounced');
  expect(reader.faults).toMatchObject([{ code: 'STORE_FAILED', message: expect.stringContaining('terminating') }]);
  expect(await spread('new')).toBe('new');

  await Promise.all([reader.close(), writer.close()]);
  expect(await Promise.all([reader.exited, writer.exited])).toEqual([
    [0, null],
    [0, null],
  ]);
});

test('across a restart of PostgreSQL, lookups fail or are stale as configured, then push works again', async () => {
  const server = await startPostgres();
  onTestFinished(() => server.stop());
  const patient = { cache: { staleIfError: 90_000 } };
  const { writer, reader, afterTtl, spread } = await startFleet({ ...LISTEN, serverUrl: server.url, reader: patient });
  await Promise.all([reader.name(), writer.name()]);

  await server.halt();
  expect(await writer.name()).toBe('old');
  await expect(afterTtl(writer)).rejects.toThrow(/ECONNREFUSED/);
  expect([await afterTtl(), await afterTtl()]).toEqual(['old', 'old']);
  expect(reader.faults).toContainEqual(expect.objectContaining({ code: 'LOAD_FAILED' }));
  await expect(afterTtl()).rejects.toThrow(/ECONNREFUSED/);

  await Promise.all([reader.reconnected(), writer.reconnected(), server.resume()]);
  expect(await reader.name()).toBe('old');
  expect(await spread('new')).toBe('new');
});
