import { describe, expect, test } from 'vitest';
import { writeAtRandom } from '../support/random-writes.ts';

const seed = Number(process.env.COUNTER_SEED ?? 7);
const rounds = Number(process.env.COUNTER_ROUNDS ?? 20);
const COMMITTED = 'read committed';

describe.each(['column', 'ledger'])('eight connections, in a %s', (storage) => {
  describe.each([true, false])('foreign keys: %s', (keys) => {
    test.each([COMMITTED, 'repeatable read', 'serializable'])(
      'every counter is exact after each round at %s',
      async (isolation) => {
        expect((await writeAtRandom({ seed, rounds, storage, keys, isolation })).done).toBeGreaterThan(rounds * 2);
      },
    );
  });

  test('single statements never deadlock', async () => {
    const outcomes = await writeAtRandom({ seed, rounds: rounds * 2, storage, isolation: COMMITTED, single: true });
    expect(outcomes).toMatchObject({ deadlocked: 0, unserializable: 0 });
  });

  test('up, verify and repair run beside the writers, and fail none of them', async () => {
    async function beside({ tallies, up, fork }, round) {
      if (round % 3 === 0) await up(tallies);
      expect(await Promise.all([tallies.verify(fork()), tallies.repair(fork(), { batchSize: 3 })])).toEqual([[], []]);
    }
    const outcomes = await writeAtRandom({
      seed,
      rounds: rounds / 2,
      storage,
      isolation: COMMITTED,
      single: true,
      beside,
    });
    expect(outcomes).toMatchObject({ deadlocked: 0, unserializable: 0 });
  });
});

const without =
  (pattern, instead = '') =>
  (up) =>
    up.replace(pattern, instead);

describe('it catches a deliberate fault', () => {
  test.each([
    ['no lock on a middle row', COMMITTED, without(/ for share;/g, ';')],
    [
      'no trace for an old snapshot to trip on',
      'repeatable read',
      without(/insert into \w+_traces select unnest\(fc_ids\);/g),
    ],
    [
      "each trigger applies its changes without waiting for the statement's last",
      COMMITTED,
      without(/fc_depth = 0 and /g),
    ],
  ])('%s', async (_, isolation, fault) => {
    await expect(writeAtRandom({ seed, rounds: 400, storage: 'ledger', isolation, fault })).rejects.toThrow(
      /round \d+/,
    );
  });

  test.each([
    ['owners are locked in no order', without(/(<> 0|\) c) order by u0 loop/g, '$1 order by random() loop')],
    ["two definitions lock an owner's rows one after the other", without(/fc_later <> ''/g, 'false')],
  ])('%s', async (_, fault) => {
    await expect(
      writeAtRandom({ seed, rounds: 400, storage: 'column', isolation: COMMITTED, single: true, fault }),
    ).rejects.toThrow('deadlock');
  });
});
