import { onTestFinished, test } from 'vitest';
import { isMissing } from '../../support/databases.ts';
import { compareReports } from '../../support/differential-reports.ts';
import { hasMySql, startMySql } from '../../support/mysql.ts';
import { openOrm } from '../../support/world.ts';

const seed = Number(process.env.REPORT_SEED ?? 2);
const rounds = Number(process.env.REPORT_ROUNDS ?? 400);

for (const database of ['postgres', 'mariadb', 'mysql', 'sqlite']) {
  test.skipIf(database !== 'postgres' && isMissing(database))(
    `on ${database}, ${rounds} rounds of random reports from seed ${seed} equal what hand-written SQL gives`,
    () => compareReports({ database, seed, rounds }),
  );
}

test.skipIf(!hasMySql || isMissing('mysql'))('they do on a server of MySQL too', async () => {
  const { port, stop } = await startMySql();
  onTestFinished(stop);
  const { MikroORM } = await import('@mikro-orm/mysql');
  const server = { MikroORM, host: '127.0.0.1', port, user: 'root' };
  const admin = await openOrm({ ...server, dbName: 'mysql', entities: [], discovery: { warnWhenNoEntities: false } });
  await admin.orm.em.execute('create database reports');
  await compareReports({ database: 'mysql', seed, rounds, orm: { port, dbName: 'reports' } });
});
