import { expect, onTestFinished, test } from 'vitest';
import { startFleet } from '../support/fleet.ts';
import { hasRedis, startStandalone } from '../support/redis.ts';

for (const store of ['PostgreSQL', 'Redis']) {
  for (const push of [false, true]) {
    const name = `derived values follow another process's writes ${push ? 'at its push' : 'within ttl'}, on ${store}`;
    test.skipIf(store === 'Redis' && !hasRedis)(name, async () => {
      const redis = store === 'Redis' ? await startStandalone() : undefined;
      onTestFinished(() => redis?.stop());
      const options = redis ? { push, timeout: 5000 } : { listen: push };
      const { writer, reader } = await startFleet({ redis: redis?.options, store: options });
      // The writer's first write comes before it has ever called them.
      for (const count of [1, 2]) {
        expect(await reader.derived()).toEqual([count - 1, count - 1]);
        await Promise.all([push && reader.pushed(), writer.addNote(count)]);
        expect(await writer.derived()).toEqual([count, count]);
        if (!push) {
          expect(await reader.derived()).toEqual([count - 1, count - 1]);
          await reader.advance(60_000);
        }
        expect(await reader.derived()).toEqual([count, count]);
      }
    });
  }
}
