import { test } from 'vitest';
import { isMissing } from '../../support/databases.ts';
import { compareFlushes } from '../../support/differential-flushes.ts';
import { compareMeasures } from '../../support/differential-measures.ts';

const seed = Number(process.env.MEASURE_SEED ?? 2);
const rounds = Number(process.env.MEASURE_ROUNDS ?? 150);

for (const database of ['postgres', 'mariadb', 'mysql', 'sqlite']) {
  test.skipIf(database !== 'postgres' && isMissing(database))(
    `on ${database}, ${rounds} rounds of random measures from seed ${seed} equal what loading the entities gives`,
    () => compareMeasures({ database, seed, rounds }),
  );
  test.skipIf(database !== 'postgres' && isMissing(database))(
    `on ${database}, ${rounds} cached reads from seed ${seed} flush as they do without the cache`,
    () => compareFlushes({ database, seed, rounds }),
  );
}
