import { resolve } from 'node:path';
import pg from 'pg';
import { hasMariaDb, NO_MARIADB, startMariaDb } from './mariadb.ts';
import { startPostgres, throwawaySettings } from './postgres.ts';
import { hasRedis, NO_REDIS } from './redis.ts';
import { VERSION } from './version.ts';

async function startSharedPostgres() {
  const server = await startPostgres({ inMemory: true, settings: throwawaySettings });
  // The first connection to a database writes a cache of its catalog. This way, each copy of the template has one.
  const template = new pg.Client(`${server.url}/template1`);
  try {
    await template.connect();
    await template.end();
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}

export default async function setup(project) {
  const expected = Number.parseFloat(process.env.EXPECT_MIKRO_ORM ?? '7.2');
  if (VERSION !== expected) throw new Error(`The tests found MikroORM ${VERSION}, not ${expected}.`);
  const skips = [
    ...(hasRedis ? [] : [`The Redis tests were skipped. ${NO_REDIS}`]),
    ...(hasMariaDb ? [] : [`The MariaDB tests were skipped. ${NO_MARIADB}`]),
  ].join('\n');
  if (skips && process.env.NO_SKIPS) throw new Error(skips);
  const starts = await Promise.allSettled([startSharedPostgres(), hasMariaDb ? startMariaDb() : undefined]);
  const [postgres, mariadb] = starts.map(({ value }) => value);
  const stop = () => Promise.all([postgres?.stop(), mariadb?.stop()]);
  const failure = starts.find(({ status }) => status === 'rejected');
  if (failure) {
    await stop();
    throw failure.reason;
  }
  // Tests start dozens of processes, each of which would compile MikroORM and the source anew.
  process.env.NODE_COMPILE_CACHE = resolve('node_modules/.cache/compiled');
  project.provide('postgresUrl', postgres.url);
  project.provide('mariadbPort', mariadb?.port);
  return async () => {
    await stop();
    if (skips) console.warn(`\n${skips}\n`);
  };
}
