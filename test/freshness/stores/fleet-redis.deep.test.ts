import { describe, expect, onTestFinished, test } from 'vitest';
import { startFleet } from '../../support/fleet.ts';
import { hasRedis, startCluster, startSentinel, startStandalone, until } from '../../support/redis.ts';

async function started(start) {
  const server = await start();
  onTestFinished(() => server.stop());
  return server;
}

/** Long enough that a busy machine is not taken for a stalled Redis. */
const PATIENT = { timeout: 5000 };

async function fleet(store = PATIENT, settings = {}) {
  const redis = await started(startStandalone);
  return { redis, ...(await startFleet({ redis: redis.options, store, ...settings })) };
}

/** Once a failed version change has been retried, one `ttl` is enough. */
const converges = (afterTtl, name) => until(async () => (await afterTtl()) === name, name);

describe.skipIf(!hasRedis)('processes that share Redis', () => {
  test("a reload during another process's transaction does not hide its commit", async () => {
    const { writer, reader, afterTtl } = await fleet({ ...PATIENT, push: false });
    await writer.flushInTransaction('new');
    expect(await reader.name()).toBe('old');
    await writer.commit();
    expect([await reader.name(), await afterTtl()]).toEqual(['old', 'new']);
  });

  test('reload after a flush of Redis, and after the next write', async () => {
    const { redis, writer, reader, sql, afterTtl } = await fleet({ ...PATIENT, push: false });
    await reader.name();
    await sql(`update item set name = 'unannounced'`);
    expect(await afterTtl()).toBe('old');
    await redis.call('flushall');
    expect(await afterTtl()).toBe('unannounced');
    await redis.call('flushall');
    await writer.write('new');
    expect(await afterTtl()).toBe('new');
  });

  test('converge within ttl when every push is dropped', async () => {
    const { redis, writer, reader, afterTtl, spread } = await fleet();
    await reader.name();
    expect(await spread('pushed')).toBe('pushed');
    await redis.call('acl', 'setuser', 'default', '-publish');
    await writer.write('new');
    expect([await reader.name(), await afterTtl()]).toEqual(['pushed', 'new']);
  });

  test('a writer killed between its commit and its version change is seen within expiresIn', async () => {
    const { writer, reader, afterTtl } = await fleet(PATIENT, { cache: { expiresIn: 120_000 } });
    await reader.name();
    void writer.writeAndDie('new');
    await writer.exited;
    expect([await afterTtl(), await afterTtl()]).toEqual(['old', 'new']);
  });

  const outages = {
    stopped: [(redis) => redis.halt(), (redis) => redis.resume()],
    stalled: [(redis) => redis.stall(), (redis) => redis.unstall()],
    'read-only': [
      (redis) => redis.call('config', 'set', 'min-replicas-to-write', '1'),
      (redis) => redis.call('config', 'set', 'min-replicas-to-write', '0'),
    ],
  };
  describe.each(Object.entries(outages))('with Redis %s', (_, [begin, end]) => {
    test.each(['at boot', 'later'])(
      '%s, lookups and writes succeed, and all converge after it returns',
      async (when) => {
        const redis = await started(startStandalone);
        if (when === 'at boot') await begin(redis);
        const { writer, reader, afterTtl } = await startFleet({ redis: redis.options });
        expect(await reader.name()).toBe('old');
        if (when === 'later') await begin(redis);

        expect(await writer.write('during')).toBe(1);
        expect(await writer.name()).toBe('during');
        expect(['old', 'during']).toContain(await afterTtl());
        expect(writer.faults).toContainEqual(expect.objectContaining({ code: 'STORE_FAILED' }));

        await end(redis);
        await converges(afterTtl, 'during');
        await writer.write('after');
        await converges(afterTtl, 'after');
        await until(async () => {
          const { loads } = await reader.stats();
          return (await afterTtl()) && (await reader.stats()).loads === loads;
        }, 'checks without reloads');
      },
    );
  });

  test('exit by themselves after close(), even while Redis is stalled', async () => {
    const { redis, writer, reader } = await fleet({});
    await reader.name();
    redis.stall();
    await writer.write('new');
    await Promise.all([reader.close(), writer.close()]);
    expect(await Promise.all([reader.exited, writer.exited])).toEqual([
      [0, null],
      [0, null],
    ]);
  });

  test('a Sentinel fail-over that loses a version change loses no write', async () => {
    const { master, replica, options } = await started(startSentinel);
    const { writer, reader, sql, afterTtl, spread } = await startFleet({ redis: options, store: PATIENT });
    await reader.name();
    expect(await spread('before')).toBe('before');
    await until(async () => (await replica.call('dbsize')) === 1);
    // To the reader, this is a write whose version change only the old master had.
    await sql(`update item set name = 'lost'`);
    await Promise.all([reader.reconnected(), master.halt()]);
    expect(await reader.name()).toBe('lost');

    await until(async () => (await replica.call('pubsub', 'numsub', ...(await replica.call('keys', '*'))))[1] === 2);
    await writer.write('after');
    await converges(afterTtl, 'after');
    expect(await spread('pushed')).toBe('pushed');
  });

  test('a Cluster of three nodes carries versions and pushes, and outlives its subscribers', async () => {
    const { nodes, addresses } = await started(startCluster);
    const { reader, writer, afterTtl, spread } = await startFleet({ cluster: addresses, store: PATIENT });
    await Promise.all([reader.name(), writer.name()]);
    expect(await spread('first')).toBe('first');
    const { loads } = await reader.stats();
    await afterTtl();
    expect([(await reader.stats()).loads, reader.faults]).toEqual([loads, []]);

    await Promise.all([reader.reconnected(), ...nodes.map((node) => node.call('client', 'kill', 'type', 'pubsub'))]);
    expect(await spread('second')).toBe('second');
  });
});
