import { describe, expect, test } from 'vitest';
import { writeAtRandom } from '../../support/random-writes.ts';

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

  test.each([true, false])('so are those with one level, which have no locks (foreign keys: %s)', async (keys) => {
    const outcomes = await writeAtRandom({ seed, rounds, storage, keys, shallow: true, isolation: COMMITTED });
    expect(outcomes.done).toBeGreaterThan(rounds * 2);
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

/** The clause that sorts deltas by owner, which sets the order in which owners are locked. */
const ORDER = /(?<=collate "C", )e\.k::jsonb/;

describe('it catches a deliberate fault', () => {
  test.each([
    ['no lock on a middle row', COMMITTED, without(/ for (key )?share( skip locked)?;/g, ';')],
    [
      'no trace for an old snapshot to trip on',
      'repeatable read',
      without(/insert into \S+traces select unnest\(fc_ids\);/g),
    ],
    [
      "each trigger applies its changes without waiting for the statement's last",
      COMMITTED,
      without(`^@ '..'`, '$& and pg_trigger_depth() > 1'),
    ],
  ])('%s', async (_, isolation, fault) => {
    await expect(writeAtRandom({ seed, rounds: 400, storage: 'ledger', isolation, fault })).rejects.toThrow(
      /round \d+/,
    );
  });

  test.each([
    ['owners are locked in no order', without(ORDER, 'md5(e.k || txid_current())')],
    ["two definitions lock an owner's rows one after the other", without(ORDER, 'e.f, e.k::jsonb')],
  ])('%s', async (_, fault) => {
    await expect(
      writeAtRandom({ seed, rounds: 400, storage: 'column', isolation: COMMITTED, single: true, fault }),
    ).rejects.toThrow('deadlock');
  });
});
