// What one process costs the database with 50 tables of 250 rows, for docs/stores.md.
import { EntitySchema } from '@mikro-orm/core';
import { Redis } from 'ioredis';
import { cached, FinderCache, postgresStore } from 'mikro-orm-finder-cache';
import { redisStore } from 'mikro-orm-finder-cache/redis';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printTimes } from '../support/report.ts';

const TTL = 60_000;
const redis = new Redis(JSON.parse(process.env.BENCH_REDIS));

async function start(store, names) {
  const properties = { id: { type: 'integer', primary: true } };
  const schemas = names.map((name) => cached(new EntitySchema({ name, properties })));
  let now = 0;
  const cache = new FinderCache({ store, ttl: TTL, expiresIn: Infinity, clock: () => now });
  const orm = await openOrm({ schemas }, cache);
  const timed = (prepare) => async (count) => {
    for (let i = 0; i < count; i++) {
      prepare();
      await cache.warm();
    }
    return count;
  };
  return { orm, check: timed(() => (now += TTL)), reload: timed(() => cache.reset()) };
}

const names = Array.from({ length: 50 }, (_, i) => `small_${i}`);
const sides = [
  await start(postgresStore(), names),
  await start(redisStore(redis, { push: false }), names),
  await start(postgresStore(), ['product']),
];
const [small, tokens, large] = sides;
for (const name of names) await small.orm.em.execute(`create table ${name} as select * from product limit 250`);
await small.orm.em.execute('vacuum analyze');

const cases = {
  'check 50 tables of 250 rows, PostgreSQL store': small.check,
  'check 50 tables of 250 rows, Redis store': tokens.check,
  'check 1 table of 100 000 rows, PostgreSQL store': large.check,
  'reload 50 tables of 250 rows, PostgreSQL store': small.reload,
  'reload 50 tables of 250 rows, Redis store': tokens.reload,
};
printTimes('Keeping tables fresh', await race(cases, { rounds: 11, ms: 100 }));
await Promise.all([...sides.map(({ orm }) => orm.close()), redis.quit()]);
