import { writeFileSync } from 'node:fs';
import { RequestContext } from '@mikro-orm/core';
import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { Redis } from 'ioredis';
import { Loader } from 'layered-loader';
import { LRUCache } from 'lru-cache';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { drawChart } from '../support/chart.ts';
import { createModel, openOrm, SMALL } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';

const HOUR = 3_600_000;
const MASK = 2 ** 17 - 1;

const [model, twin, clocked] = [createModel(finderCache), createModel(), createModel(finderCache)];
const { Country, Subdivision, Product } = model;
const Clocked = clocked.Country;
const orm = await openOrm(model, new FinderCache());
const plain = await openOrm(twin);
// With a clock of its own, a cache reads it on every lookup, as any does outside a burst.
const third = await openOrm(clocked, new FinderCache({ clock: () => performance.now() }));

// Once any EntityManager has a schema, each lookup must work out whose it is.
const tenanted = createModel(finderCache);
const Tenanted = tenanted.Country;
const fourth = await openOrm(tenanted, new FinderCache());
const tenant = fourth.em.fork({ schema: 'public' });

/** Keys in a scattered order. Every cache is filled with these same strings. */
const keysOf = (rows, key) => {
  const keys = rows.map(key);
  return Array.from({ length: MASK + 1 }, (_, i) => keys[(i * 7919) % keys.length]);
};
const lruOf = (rows, options) => {
  const cache = new LRUCache({ max: rows.length, ttl: HOUR, fetchMethod: async () => undefined, ...options });
  for (const row of rows) cache.set(row.code, row);
  return cache;
};
const [countries, placeRows, productRows] = await Promise.all(
  [Country, Subdivision, Product].map((entity) => entity.finderCache().all()),
);
const [codes, places, products] = [countries, placeRows, productRows].map((rows) => keysOf(rows, (row) => row.code));
const numerals = keysOf(countries, (row) => String(row.id));
const lowered = keysOf(countries, (row) => row.alpha3.toLowerCase());
const pairs = keysOf(countries, (row) => [row.id, row.code]);

const map = new Map(countries.map((row) => [row.code, row]));
const fromMap = async (code) => map.get(code);
const [lru, placeLru, productLru] = [countries, placeRows, productRows].map((rows) => lruOf(rows));
const strictLru = lruOf(countries, { ttlResolution: 0 });
const snapshot = await Country.finderCache('code').snapshot();
const layered = new Loader({
  inMemoryCache: { cacheType: 'fifo-map', ttlInMsecs: HOUR, maxItems: 1000 },
  dataSourceGetOneFn: fromMap,
});
const bento = new BentoCache({
  default: 'memory',
  stores: { memory: bentostore().useL1Layer(memoryDriver({ serialize: false })) },
});
const redis = new Redis(JSON.parse(process.env.BENCH_REDIS));
for (const row of countries) {
  await bento.set({ key: row.code, value: row, ttl: HOUR });
  await redis.set(row.code, JSON.stringify(row));
  await plain.em.fork().findOne(twin.Country, { code: row.code }, { cache: HOUR });
}

// Each loop is written out: a shared one would be a single call site for all the cases.
const cases = {
  'Map.get'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if (map.get(codes[i & MASK]).id > 0) found++;
    return found;
  },
  'lru-cache get'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if (lru.get(codes[i & MASK]).id > 0) found++;
    return found;
  },
  'snapshot.get'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if (snapshot.get(codes[i & MASK]).id > 0) found++;
    return found;
  },
  peek(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if (Country.finderCache('code').peek(codes[i & MASK]).id > 0) found++;
    return found;
  },
  async 'async Map.get'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await fromMap(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async 'lru-cache fetch'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await lru.fetch(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async find(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Country.finderCache('code').find(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, key to cast'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Country.finderCache().find(numerals[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, without case'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Country.finderCache('alpha3').find(lowered[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, composite key'(count) {
    let found = 0;
    for (let i = 0; i < count; i++)
      if ((await Country.finderCache(['id', 'code']).find(pairs[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, reading the clock'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Clocked.finderCache('code').find(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async 'lru-cache fetch, reading the clock'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await strictLru.fetch(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, for a tenant'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) {
      if (
        (
          await Tenanted.finderCache('code')
            .using(tenant)
            .find(codes[i & MASK])
        ).id > 0
      )
        found++;
    }
    return found;
  },
  async 'lru-cache fetch, 5 000 rows'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await placeLru.fetch(places[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, 5 000 rows'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Subdivision.finderCache('code').find(places[i & MASK])).id > 0) found++;
    return found;
  },
  async 'lru-cache fetch, 100 000 rows'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await productLru.fetch(products[i & MASK])).id > 0) found++;
    return found;
  },
  async 'find, 100 000 rows'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Product.finderCache('code').find(products[i & MASK])).id > 0) found++;
    return found;
  },
  async 'layered-loader get'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await layered.get(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async 'bentocache get'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await bento.get({ key: codes[i & MASK] })).id > 0) found++;
    return found;
  },
  async 'Redis GET'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await redis.get(codes[i & MASK]).then(JSON.parse)).id > 0) found++;
    return found;
  },
  async 'em.findOne'(count) {
    let found = 0;
    for (let i = 0; i < count; i++)
      if ((await orm.em.fork().findOne(Country, { code: codes[i & MASK] })).id > 0) found++;
    return found;
  },
  async 'result cache'(count) {
    let found = 0;
    for (let i = 0; i < count; i++)
      if ((await plain.em.fork().findOne(twin.Country, { code: codes[i & MASK] }, { cache: HOUR })).id > 0) found++;
    return found;
  },
  async 'uncached findOne'(count) {
    let found = 0;
    for (let i = 0; i < count; i++)
      if ((await plain.em.fork().findOne(twin.Country, { code: codes[i & MASK] })).id > 0) found++;
    return found;
  },
};

const samples = await RequestContext.create([orm.em, third.em], async () => {
  // The package's code must have seen many tables, as it has in an application.
  for (let i = 0; i < 20_000; i++) {
    for (const name of SMALL) await model[name].finderCache(i % 2 ? 'code' : 'id').findOrFail(i % 2 ? 'c1' : 1);
  }
  await cases['find, 100 000 rows'](MASK + 1);
  return race(cases, { rounds: 41, ms: 30 });
});

printTimes('One warm lookup, in a table of 249 rows unless named', samples);
printRatio(samples, 'find', 'lru-cache fetch', 0.8);
printRatio(samples, 'find', 'async Map.get', 1);
for (const size of ['5 000', '100 000'])
  printRatio(samples, `find, ${size} rows`, `lru-cache fetch, ${size} rows`, 0.8);
for (const kind of ['key to cast', 'without case', 'composite key']) printRatio(samples, `find, ${kind}`, 'find', 2);
printRatio(samples, 'find, reading the clock', 'lru-cache fetch');
printRatio(samples, 'find, reading the clock', 'lru-cache fetch, reading the clock');
printRatio(samples, 'peek', 'lru-cache get', 1);
printRatio(samples, 'snapshot.get', 'Map.get', 1.5);
printRatio(samples, 'em.findOne', 'result cache', 0.8);
printRatio(samples, 'uncached findOne', 'find');

if (process.env.CHART) {
  const shown = Object.entries(samples).filter(([name]) => !name.includes(', ') || name.includes('clock'));
  const title = 'One warm lookup in 249 rows: median time, on a logarithmic axis. This package is in blue.';
  const isOurs = (name) => /^(find|peek|snapshot|em\.)/.test(name);
  writeFileSync(process.env.CHART, drawChart(title, Object.fromEntries(shown), isOurs));
}
await Promise.all([orm.close(), plain.close(), third.close(), fourth.close(), redis.quit(), layered.close()]);
