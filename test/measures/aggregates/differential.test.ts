import { test } from 'vitest';
import { isMissing } from '../../support/databases.ts';
import { compareMeasures } from '../../support/differential-measures.ts';

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  test.skipIf(database !== 'postgres' && isMissing(database))(
    `on ${database}, random measures equal what loading the entities gives`,
    () => compareMeasures({ database, seed: 1, rounds: 40 }),
  );
}
