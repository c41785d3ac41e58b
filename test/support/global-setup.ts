import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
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
  const starts = await Promise.allSettled([startPostgres({ inMemory: true }), hasMariaDb ? startMariaDb() : undefined]);
  const [postgres, mariadb] = starts.map(({ value }) => value);
  const stop = () => Promise.all([postgres?.stop(), mariadb?.stop()]);
  const failure = starts.find(({ status }) => status === 'rejected');
  if (failure) {
    await stop();
    throw failure.reason;
  }
  // Tests start dozens of processes, each of which would compile MikroORM and the source anew.
  const compiled = mkdtempSync(join(tmpdir(), 'finder-cache-compiled-'));
  process.env.NODE_COMPILE_CACHE = compiled;
  project.provide('postgresUrl', postgres.url);
  project.provide('mariadbPort', mariadb?.port);
  return async () => {
    await stop();
    rmSync(compiled, { recursive: true, force: true });
    if (skips) console.warn(`\n${skips}\n`);
  };
}
