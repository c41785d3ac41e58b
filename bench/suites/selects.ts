// Hand-written selects with `handWritten: true`: what a kept one saves, what the others cost, and the heap.
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { heap } from '../support/figures.ts';
import { createModel, openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';

async function open(options) {
  const model = createModel(options && finderCache);
  const extensions = options ? [new FinderCache({ ttl: 3_600_000, ...options })] : [];
  return { model, orm: await openOrm(model, ...extensions) };
}
const sides = { on: await open({ handWritten: true }), off: await open({}), uncached: await open() };

let distinct = 0;
const byNewValue = (em) => em.execute('select name from status where id = 1 and code <> ?', [`c-${distinct++}`]);
const reads = {
  'a row by em.execute': (em) => em.execute('select * from country where code = ?', ['NO']),
  'a grouped join by em.execute': (em) =>
    em.execute(`select c.name, count(*) from country c join subdivision s on s.country_id = c.id
      group by 1 order by 2 desc, 1 limit 10`),
  '20 entities by QueryBuilder': (em, { Country }) => em.qb(Country).orderBy({ name: 'asc' }).limit(20).getResult(),
  'values that never repeat': byNewValue,
  'a join to an uncached table': (em) =>
    em.execute('select o.id, s.name from orders o join status s on s.id = o.status_id where o.id = ?', [1]),
  'an uncached table': (em) => em.execute('select id from orders where id = ?', [1]),
};
const cases = Object.entries(reads).flatMap(([name, read]) =>
  Object.entries(sides).map(([side, { orm, model }]) => [
    `${name}, ${side}`,
    async (count) => {
      for (let i = 0; i < count; i++) await read(orm.em.fork(), model);
      return count;
    },
  ]),
);
// The cache gives up on values that never repeat only after it has seen many.
const neverRepeating = Object.fromEntries(cases)['values that never repeat, on'];
await neverRepeating(10_000);
const samples = await race(Object.fromEntries(cases), { rounds: 21, ms: 40 });
printTimes("Hand-written selects, with 'handWritten' on and off, and without the cache", samples);
for (const name of Object.keys(reads)) printRatio(samples, `${name}, on`, `${name}, uncached`);

async function heapAfter(count) {
  const { em } = sides.on.orm;
  for (let i = 0; i < count; i += 10) await Promise.all(Array.from({ length: 10 }, () => byNewValue(em)));
  return heap();
}
const before = await heapAfter(20_000);
printValue('heap growth over 1 000 000 distinct selects', ((await heapAfter(1_000_000)) - before) / 1024, 'KiB');
await Promise.all(Object.values(sides).map(({ orm }) => orm.close()));
