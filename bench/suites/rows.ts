// A table of a million rows in mode: 'rows', and a memo.
import { RequestContext } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { cached, FinderCache } from 'mikro-orm-finder-cache';
import { memo } from 'mikro-orm-finder-cache/derived';
import { heap } from '../support/figures.ts';
import { openOrm } from '../support/model.ts';
import { CREATE_POSTCODES, MAX_ROWS, postcodeSchema, ROWS, zipfFrom } from '../support/postcodes.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';

const HOUR = 3_600_000;
const MASK = 2 ** 17 - 1;

const Postcode = cached(postcodeSchema(), { mode: 'rows', maxRows: MAX_ROWS });
const cache = new FinderCache({ ttl: HOUR });
const orm = await openOrm({ schemas: [Postcode] }, cache);
await orm.em.execute(CREATE_POSTCODES);

const nextId = zipfFrom(20261221);
const skewed = () => `PC${nextId()}`;

console.log(`\nmode: 'rows', ${ROWS} rows, maxRows ${MAX_ROWS}, keys drawn from a Zipf distribution`);
const empty = await cache.warm().then(heap);
for (let lookups = 500_000; lookups <= 2_500_000; lookups += 500_000) {
  for (let batch = 0; batch < 500; batch++) {
    await Promise.all(Array.from({ length: 1000 }, () => Postcode.finderCache('code').findOrFail(skewed())));
  }
  printValue(
    `heap after ${lookups} lookups, holding ${cache.stats().Postcode.rows} rows`,
    ((await heap()) - empty) / 2 ** 20,
    'MiB',
  );
}
const { hits, misses } = cache.stats().Postcode;
printValue('share of hits', (100 * hits) / (hits + misses), '%');

// The same skew, over the keys that are held.
const lru = new LRUCache({ max: MAX_ROWS, ttl: HOUR, fetchMethod: async () => undefined });
const codes = [];
while (codes.length <= MASK) {
  const row = Postcode.finderCache('code').peek(skewed());
  if (row) lru.set(codes[codes.push(row.code) - 1], row);
}
const squared = memo({ dependsOn: [Postcode] }, (_, n) => ({ id: n * n }));
const squares = new LRUCache({ max: 10_000, ttl: HOUR, fetchMethod: async (n) => ({ id: n * n }) });

const cases = {
  async 'lru-cache fetch'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await lru.fetch(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async "find, mode: 'rows'"(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await Postcode.finderCache('code').find(codes[i & MASK])).id > 0) found++;
    return found;
  },
  async 'lru-cache fetch, 256 numbers'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await squares.fetch(1 + (i & 255))).id > 0) found++;
    return found;
  },
  async 'memo, 256 numbers'(count) {
    let found = 0;
    for (let i = 0; i < count; i++) if ((await squared(1 + (i & 255))).id > 0) found++;
    return found;
  },
};
const samples = await RequestContext.create(orm.em, async () => {
  for (const run of Object.values(cases)) await run(MASK + 1);
  return race(cases, { rounds: 41, ms: 30 });
});
printTimes('One hit', samples);
printRatio(samples, "find, mode: 'rows'", 'lru-cache fetch', 2);
printRatio(samples, 'memo, 256 numbers', 'lru-cache fetch, 256 numbers', 2);
await orm.em.execute('drop table postcode');
await orm.close();
