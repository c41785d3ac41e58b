// Reads of 100 000 cached rows, beside SQL that has an index for each of them. Every read has new values.
import { EntitySchema } from '@mikro-orm/core';
import { cached, FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { createModel, openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { duration, printRatio, printTimes } from '../support/report.ts';

/** The products again, each with its price as the key of one of 997 bands. */
function withBands(base, declare = (entity) => entity) {
  const id = { type: 'integer', primary: true };
  const wares = { kind: '1:m', entity: () => Ware, mappedBy: 'band' };
  const Band = declare(new EntitySchema({ name: 'Band', properties: { id, tier: { type: 'integer' }, wares } }));
  const band = { kind: 'm:1', entity: () => Band, fieldName: 'price' };
  const Ware = declare(new EntitySchema({ name: 'Ware', properties: { id, code: { type: 'string' }, band } }));
  return { ...base, Band, Ware, schemas: [...base.schemas, Band, Ware] };
}

const [model, twin] = [withBands(createModel(finderCache), cached), withBands(createModel())];
const cache = new FinderCache({ ttl: 3_600_000 });
const [orm, plain] = [await openOrm(model, cache), await openOrm(twin)];
const INDEXES = ['price, id', 'since', 'name', 'name text_pattern_ops', 'active, price, id'];
for (const [i, columns] of INDEXES.entries()) await plain.em.execute(`create index query_${i} on product (${columns})`);
await plain.em.execute(`create table band as select i as id, i % 200 as tier from generate_series(0, 996) i;
  create table ware as select id, code, price from product;
  alter table band add primary key (id); alter table ware add primary key (id);
  create index on band (tier); create index on ware (code); create index on ware (price)`);
await plain.em.execute('vacuum analyze product, band, ware');
await cache.warm();

const minute = (n) => new Date(Date.UTC(2020, 0, 1, 0, n));
const spread = (n) => (n * 7919) % 90_000;
const byPrice = { orderBy: { price: 'asc', id: 'asc' }, limit: 20 };
const find = (where, options) => (em, Product, n) => em.find(Product, where(n), options);
const READS = {
  'a narrow range': find((n) => ({ since: { $gte: minute(spread(n)), $lt: minute(spread(n) + 20) } })),
  'a wide range, sorted, first page': find((n) => ({ price: { $gt: n % 900 } }), byPrice),
  'an equality on most rows, sorted, first page': find(() => ({ active: true }), byPrice),
  'a range on one column, sorted by another': find((n) => ({ since: { $gt: minute(spread(n)) } }), byPrice),
  'a page at offset 50 000': find(() => ({}), { ...byPrice, offset: 50_000 }),
  'a page by cursor': (em, Product, n) =>
    em.findByCursor(Product, {
      orderBy: byPrice.orderBy,
      first: 20,
      after: { price: n % 900, id: 1 },
      includeCount: false,
    }),
  'sorted by text, first page': find(() => ({}), { orderBy: { name: 'desc' }, limit: 20 }),
  'either of two columns': find((n) => ({ $or: [{ code: `P-${1 + spread(n)}` }, { since: minute(spread(n + 1)) }] })),
  'a prefix': find((n) => ({ name: { $like: `Product number ${1000 + (n % 9000)}%` } })),
  'a search without case': find((n) => ({ name: { $ilike: `%BER ${1000 + (n % 9000)}%` } })),
  'a condition on a reference, first page': (em, _, n, { Ware }) =>
    em.find(Ware, { band: { tier: n % 200 } }, { orderBy: { id: 'asc' }, limit: 20 }),
  '$some of a large collection': (em, _, n, { Band }) =>
    em.find(Band, { wares: { $some: { code: `P-${1 + spread(n)}` } } }),
  'a count by $none of it': (em, _, n, { Band }) => em.count(Band, { wares: { $none: { code: `P-${spread(n)}` } } }),
  'a count of most rows': (em, Product, n) => em.count(Product, { code: { $ne: `P-${spread(n)}` } }),
  'a count of a range': (em, Product, n) => em.count(Product, { price: { $lt: 1 + (n % 900) } }),
  'a regular expression, first page': find((n) => ({ name: { $re: `${n % 9}$|x${n}` } }), byPrice),
};

function reading(from, entities, read) {
  let n = 0;
  return async (count) => {
    let found = 0;
    for (let i = 0; i < count; i++) {
      const result = await read(from.em.fork(), entities.Product, n++, entities);
      if ((result.length ?? result) > 0) found++;
    }
    return found;
  };
}

console.log('\nThe first such read of a snapshot, which may build an order');
const cases = {};
for (const [name, read] of Object.entries(READS)) {
  cases[`${name}, cached`] = reading(orm, model, read);
  cases[`${name}, SQL`] = reading(plain, twin, read);
  const started = performance.now();
  await cases[`${name}, cached`](1);
  console.log(`  ${name.padEnd(66)}${duration((performance.now() - started) * 1e6).padStart(20)}`);
}
const samples = await race(cases, { rounds: 11, ms: 50 });
printTimes('Reads of 100 000 rows', samples);
// A regular expression steps aside, and may then cost a fifth more.
for (const name of Object.keys(READS))
  printRatio(samples, `${name}, cached`, `${name}, SQL`, name.includes('regular') ? 1.2 : 1);
for (const i of INDEXES.keys()) await plain.em.execute(`drop index query_${i}`);
await plain.em.execute('drop table band, ware');
await Promise.all([orm.close(), plain.close()]);
