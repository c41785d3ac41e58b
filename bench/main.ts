// Runs each suite in a process of its own. Arguments name the suites to run; CASES is a pattern for their cases.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startPostgres } from '../test/support/postgres.ts';
import { hasRedis, NO_REDIS, startStandalone } from '../test/support/redis.ts';
import { machine } from './support/figures.ts';
import { createTables } from './support/model.ts';

const SUITES = `requests repeats burdens upkeep lookups references page finder-page queries orders overhead warming json
  named-rows memory checks rows edits statements selects imports aggregates counters`.split(/\s+/);
const chosen = process.argv.length > 2 ? process.argv.slice(2) : SUITES;
const unknown = chosen.find((name) => !SUITES.includes(name));
if (unknown) throw new Error(`There is no suite '${unknown}'. Use one of: ${SUITES.join(', ')}.`);
if (!hasRedis) throw new Error(NO_REDIS);

const [postgres, redis] = await Promise.all([startPostgres({ inMemory: !!process.env.IN_MEMORY }), startStandalone()]);
try {
  process.env.BENCH_DATABASE = `${postgres.url}/postgres`;
  process.env.BENCH_REDIS = JSON.stringify(redis.options);
  await createTables();
  console.log(`${machine()}\nEach line has the median of its rounds, then their quartiles.`);
  for (const name of chosen) {
    const [code] = await once(fork(new URL(`suites/${name}.ts`, import.meta.url)), 'exit');
    if (code !== 0) process.exitCode = 1;
  }
} finally {
  await Promise.all([postgres.stop(), redis.stop()]);
}
