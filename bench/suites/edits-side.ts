// One process of the suite `edits`: it opens an ORM on the postcodes, and writes them. Forked, it writes on demand.
import { Redis } from 'ioredis';
import { cached, FinderCache, postgresStore } from 'mikro-orm-finder-cache';
import { redisStore } from 'mikro-orm-finder-cache/redis';
import { openOrm } from '../support/model.ts';
import { MAX_ROWS, postcodeSchema, zipfFrom } from '../support/postcodes.ts';

const STORES = {
  PostgreSQL: () => postgresStore(),
  'PostgreSQL with listen': () => postgresStore({ listen: true }),
  Redis: (redis) => redisStore(redis, { timeout: 5000 }),
};

/** Without a store, the ORM has no cache. */
export async function openSide(store, clock) {
  const redis = new Redis({ ...JSON.parse(process.env.BENCH_REDIS), lazyConnect: true });
  const Postcode = store ? cached(postcodeSchema(), { mode: 'rows', maxRows: MAX_ROWS }) : postcodeSchema();
  const cache = store && new FinderCache({ store: STORES[store](redis), clock });
  const orm = await openOrm({ schemas: [Postcode] }, ...(cache ? [cache] : []));
  await cache?.warm();

  // The rows that are read most are also written most, which costs the most hits.
  const nextId = zipfFrom(20270102);
  const writes = {
    async flush(em, id, town) {
      em.getReference(Postcode, id).town = town;
      await em.flush();
    },
    nativeUpdate: (em, id, town) => em.nativeUpdate(Postcode, { code: `PC${id}` }, { town }),
    upsert: (em, id, town) => em.upsert(Postcode, { id, code: `PC${id}`, town }),
  };
  const kinds = Object.values(writes);
  let made = 0;
  return {
    cache,
    orm,
    Postcode,
    write: () => kinds[++made % kinds.length](orm.em.fork(), nextId(), `Town ${process.pid} ${made}`),
    close: () => orm.close().then(() => redis.disconnect()),
  };
}

if (process.argv[1] === import.meta.filename) {
  const { write, close } = await openSide(process.argv[2]);
  process.on('message', (n) => write().then(() => process.send(n)));
  process.on('disconnect', close);
  process.send('ready');
}
