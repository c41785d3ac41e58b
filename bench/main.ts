import { MikroORM } from '@mikro-orm/postgresql';
import { LRUCache } from 'lru-cache';
import { FinderCache } from 'mikro-orm-finder-cache';
import { Country, entities } from '../examples/demo/entities.ts';
import { seed } from '../examples/demo/seed.ts';
import { startPostgres } from '../test/support/postgres.ts';

const server = await startPostgres();
const options = { entities, clientUrl: `${server.url}/postgres` };
const plain = await MikroORM.init(options);
const orm = await MikroORM.init({ ...options, extensions: [new FinderCache()] });
try {
  await plain.schema.create();
  await seed(plain.em.fork());
  const rows = await Country.finderCache().all();
  const map = new Map(rows.map((row) => [row.code, row]));
  const lru = new LRUCache({ max: 1000, ttl: 60_000 });
  for (const row of rows) lru.set(row.code, row);
  const cases = {
    'Map.get': [1e6, (code) => map.get(code)],
    'lru-cache get': [1e6, (code) => lru.get(code)],
    find: [1e6, (code) => Country.finderCache('code').find(code)],
    peek: [1e6, (code) => Country.finderCache('code').peek(code)],
    'result cache': [5000, (code) => plain.em.fork().findOne(Country, { code }, { cache: 60_000 })],
    'uncached findOne': [2000, (code) => plain.em.fork().findOne(Country, { code })],
  };
  for (const [name, [count, lookUp]] of Object.entries(cases)) {
    const started = performance.now();
    for (let i = 0; i < count; i++) if (!(await lookUp(rows[i % rows.length].code))) throw new Error(`${name} missed`);
    console.log(name.padEnd(20), (((performance.now() - started) * 1e6) / count).toFixed(0).padStart(9), 'ns, awaited');
  }
} finally {
  await Promise.all([plain.close(), orm.close()]);
  await server.stop();
}
