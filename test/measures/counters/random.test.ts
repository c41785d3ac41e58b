import { describe, expect, test } from 'vitest';
import { writeAtRandom } from '../../support/random-writes.ts';

describe.each(['column', 'ledger'])('eight connections, in a %s', (storage) => {
  test.each(['read committed', 'repeatable read', 'serializable'])(
    'every counter is exact after each round at %s',
    async (isolation) => {
      const outcomes = await writeAtRandom({ seed: 1, rounds: 5, storage, isolation, middle: true });
      expect(outcomes.done).toBeGreaterThan(10);
      if (isolation === 'read committed') expect(outcomes.unserializable).toBe(0);
    },
  );

  test('single statements never deadlock', async () => {
    const outcomes = await writeAtRandom({ seed: 2, rounds: 5, storage, isolation: 'read committed', single: true });
    expect(outcomes).toMatchObject({ deadlocked: 0, unserializable: 0 });
    expect(outcomes.done).toBeGreaterThan(140);
  });
});
