import { test } from 'vitest';
import { isMissing } from '../../support/databases.ts';
import { compareReports } from '../../support/differential-reports.ts';

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  test.skipIf(database !== 'postgres' && isMissing(database))(
    `on ${database}, random reports equal what hand-written SQL gives`,
    () => compareReports({ database, seed: 1, rounds: 100 }),
  );
}
