import { hasMariaDb, NO_MARIADB, startMariaDb } from './mariadb.ts';
import { startPostgres } from './postgres.ts';
import { hasRedis, NO_REDIS } from './redis.ts';
import { VERSION } from './version.ts';

export default async function setup(project) {
  const expected = Number(process.env.EXPECT_MIKRO_ORM ?? 7.2);
  if (VERSION !== expected) throw new Error(`The tests found MikroORM ${VERSION}, not ${expected}.`);
  const skips = [
    ...(hasRedis ? [] : [`The Redis tests were skipped. ${NO_REDIS}`]),
    ...(hasMariaDb ? [] : [`The MariaDB tests were skipped. ${NO_MARIADB}`]),
  ].join('\n');
  if (skips && process.env.NO_SKIPS) throw new Error(skips);
  const postgres = await startPostgres();
  const mariadb = await (hasMariaDb ? startMariaDb() : undefined)?.catch(async (error) => {
    await postgres.stop();
    throw error;
  });
  project.provide('postgresUrl', postgres.url);
  project.provide('mariadbPort', mariadb?.port);
  return async () => {
    await Promise.all([postgres.stop(), mariadb?.stop()]);
    if (skips) console.warn(`\n${skips}\n`);
  };
}
