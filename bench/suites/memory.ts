import { setImmediate as nextTurn } from 'node:timers/promises';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { heap } from '../support/figures.ts';
import { createModel, openOrm } from '../support/model.ts';
import { printValue } from '../support/report.ts';

const model = createModel(finderCache);
const { Country, Product } = model;
const cache = new FinderCache({ ttl: 3_600_000 });
const orm = await openOrm(model, cache);

/** What a loop allocates, as the median growth of the heap over many runs. */
async function allocation(lookUp) {
  const [count, growths] = [100_000, []];
  for (let run = 0; run < 60; run++) {
    const before = process.memoryUsage().heapUsed;
    for (let i = 0; i < count; i++) if (!lookUp()) throw new Error('a warm key was not found');
    growths.push(process.memoryUsage().heapUsed - before);
    await nextTurn();
  }
  const kept = growths.slice(20).sort((a, b) => a - b);
  return kept[kept.length >> 1] / count;
}

async function perRow() {
  await Product.finderCache().find(1);
  cache.reset();
  let before = await heap();
  const kept = { rows: await orm.em.fork().qb(Product).execute() };
  const raw = ((await heap()) - before) / kept.rows.length;
  kept.rows = undefined;
  before = await heap();
  await Product.finderCache().load();
  const warm = ((await heap()) - before) / 1e5;
  for (let id = 1; id <= 1e5; id++) await Product.finderCache().findOrFail(id);
  const touched = ((await heap()) - before) / 1e5;
  cache.reset();
  printValue("heap per row, the driver's own", raw, 'B');
  printValue('heap per row, warm', warm, 'B');
  printValue('heap per row, once every row has been looked up', touched, 'B');
  printValue("warm ÷ the driver's", warm / raw, '×', 2);
  printValue("looked up ÷ the driver's", touched / raw, '×', 2);
}

/** Growth once `step` has run often enough to fill what is bounded and to be compiled. */
async function growth(name, warmUp, count, step) {
  for (let i = 0; i < warmUp; i++) await step(i);
  const before = await heap();
  for (let i = 0; i < count; i++) await step(warmUp + i);
  printValue(name, ((await heap()) - before) / 1024, 'KiB');
}

console.log('\nMemory');
await Country.finderCache('code').find('NO');
printValue('allocated per find', await allocation(() => Country.finderCache('code').find('NO')), 'B', 0.1);
printValue('allocated per peek', await allocation(() => Country.finderCache('code').peek('NO')), 'B', 0.1);
await perRow();
await growth('heap growth over 1 000 reloads of 249 rows', 1000, 1000, async () => {
  await Country.finderCache().invalidate();
  await Country.finderCache('code').snapshot();
});
await growth('heap growth over 1 000 000 distinct absent keys', 50, 1000, (batch) =>
  Country.finderCache('code').findMany(Array.from({ length: 1000 }, (_, i) => `${batch}-${i}`)),
);
const DISTINCT = {
  'em.find': (where) => orm.em.fork().find(Country, where),
  // Each condition comes twice, as only then are its rows kept.
  'em.find, each twice': async (where) =>
    (await orm.em.fork().find(Country, where)) && orm.em.fork().find(Country, where),
  query: (where) => Country.finderCache().query(where),
};
for (const [name, read] of Object.entries(DISTINCT)) {
  await growth(`heap growth over 1 000 000 distinct conditions, ${name}`, 20_000, 1_000_000, (i) =>
    read({ id: { $gte: 890 }, name: { $ne: `name ${i}` } }),
  );
}
await orm.close();
