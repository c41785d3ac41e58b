import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { memoryStore, postgresStore } from '../../src/index.ts';
import { redisStore } from '../../src/redis.ts';
import { runChaos } from '../support/chaos.ts';
import { hasRedis, startStandalone } from '../support/redis.ts';

const SEED = Number(process.env.CHAOS_SEED ?? 20261221);
const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 30);

const stores = {
  postgres: () => postgresStore(),
  memory: () => memoryStore(),
  async redis() {
    const server = await startStandalone();
    const client = new Redis(server.options);
    onTestFinished(() => client.disconnect() ?? server.stop());
    return redisStore(client, { timeout: 5000 });
  },
};

for (const [i, [name, make]] of Object.entries(stores).entries()) {
  test.skipIf(name === 'redis' && !hasRedis)(
    `under migrations and silent connections, answers are true and writes succeed (${name} store)`,
    async () => {
      const options = { store: await make(), seed: SEED + i, rounds: ROUNDS, seesOutside: name === 'postgres' };
      const counts = await runChaos(options);
      if (process.env.CHAOS_ROUNDS) console.log(name, counts);
      expect(counts.answers).toBeGreaterThan(ROUNDS * 8);
      expect(Math.min(counts.hits, counts.blocked, counts.silenced, counts.failures)).toBeGreaterThan(0);
    },
    300_000 + ROUNDS * 2000,
  );
}
