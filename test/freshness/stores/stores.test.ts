import { MikroORM } from '@mikro-orm/postgresql';
import * as six from 'ioredis';
import five from 'ioredis5';
import { afterAll, beforeAll, describe, onTestFinished, test } from 'vitest';
import { storeConformance } from '../../../src/conformance.ts';
import { memoryStore, postgresStore } from '../../../src/index.ts';
import { redisStore } from '../../../src/redis.ts';
import { hasRedis, startCluster, startSentinel, startStandalone } from '../../support/redis.ts';
import { createDatabase } from '../../support/world.ts';

function conforms(name, subject) {
  describe(name, () => {
    for (const { name, run } of storeConformance(subject)) test(name, run);
  });
}

conforms('memoryStore', { store: memoryStore });

describe('postgresStore', () => {
  let orm;
  let clientUrl;
  beforeAll(async () => {
    clientUrl = await createDatabase();
    orm = await MikroORM.init({ clientUrl, entities: [], discovery: { warnWhenNoEntities: false } });
  });
  afterAll(() => orm.close());
  conforms('polling', { store: postgresStore, orm: () => orm });
  conforms('listening', { store: () => postgresStore({ listen: true }), orm: () => orm, push: true });
  conforms('listening on a direct connection', {
    store: () => postgresStore({ listen: clientUrl }),
    orm: () => orm,
    push: true,
  });
});

describe.skipIf(!hasRedis)('redisStore', () => {
  let standalone;
  let sentinel;
  let cluster;
  beforeAll(async () => {
    [standalone, sentinel, cluster] = await Promise.all([startStandalone(), startSentinel(), startCluster()]);
  });
  afterAll(() => Promise.all([standalone, sentinel, cluster].map((server) => server?.stop())));

  const awkward = { keyPrefix: 'app:', lazyConnect: true, enableOfflineQueue: false };
  for (const [major, { Redis, Cluster }] of Object.entries({ 5: five, 6: six })) {
    const clients = {
      standalone: () => new Redis(standalone.options),
      'with keyPrefix, lazyConnect and no offline queue': () => new Redis({ ...standalone.options, ...awkward }),
      'with auto-pipelining': () => new Redis({ ...standalone.options, enableAutoPipelining: true }),
      Sentinel: () => new Redis(sentinel.options),
      Cluster: () => new Cluster(cluster.addresses),
      'Cluster with scaleReads and the rest': () => new Cluster(cluster.addresses, { scaleReads: 'all', ...awkward }),
    };
    for (const [name, connect] of Object.entries(clients)) {
      conforms(`ioredis ${major}, ${name}`, {
        push: true,
        store() {
          const client = connect();
          onTestFinished(() => client.disconnect());
          return redisStore(client);
        },
        forget: () => Promise.all([standalone, sentinel.master, ...cluster.nodes].map((node) => node.call('flushall'))),
      });
    }
  }
});
