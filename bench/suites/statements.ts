// What it costs to follow statements: very large ones, and a catalog with a schema per tenant.
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { createModel, openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';

const TTL = 60_000;
let now = 0;
const cache = new FinderCache({ ttl: TTL, expiresIn: Infinity, clock: () => now });
const model = createModel(finderCache);
const [ours, plain] = [await openOrm(model, cache), await openOrm(createModel())];
await plain.em.execute('create unlogged table event (id int, note text)');
await model.Status.finderCache().load();

const values = (count) => Array.from({ length: count }, (_, i) => `(${i})`).join(', ');
const statements = {
  'delete with 13 000 values': `delete from event using (values ${values(13_000)}) v(id) where event.id = v.id`,
  'delete with 130 000 values': `delete from event using (values ${values(130_000)}) v(id) where event.id = v.id`,
  'insert of 10 MB': `insert into event select 0, '${'a line; '.repeat(1_250_000)}' where false`,
};
/** `clock` gives milliseconds. */
const sending = (orm, sql, clock) => async (count) => {
  const started = clock();
  for (let i = 0; i < count; i++) await orm.em.execute(sql);
  return { done: count, elapsed: clock() - started };
};
const processor = () => Object.values(process.cpuUsage()).reduce((user, system) => user + system) / 1000;
for (const [title, clock] of Object.entries({ time: () => performance.now(), 'processor time': processor })) {
  const cases = Object.entries(statements).flatMap(([name, sql]) => [
    [`${name}, with`, sending(ours, sql, clock)],
    [`${name}, without`, sending(plain, sql, clock)],
  ]);
  const samples = await race(Object.fromEntries(cases), { rounds: 21 });
  printTimes(`Large statements, with and without the extension: ${title}`, samples);
  for (const name of Object.keys(statements)) printRatio(samples, `${name}, with`, `${name}, without`);
}

const each = (work) => async (count) => {
  for (let i = 0; i < count; i++) await work();
  return count;
};
const catalogCases = {
  'a check that also asks after the catalog': each(() => {
    now += TTL;
    return model.Status.finderCache().load();
  }),
  'a write that finds the catalog changed': async () => {
    await ours.em.execute('alter table event alter id set default 0');
    const started = performance.now();
    await ours.em.execute('delete from event');
    return { done: 1, elapsed: performance.now() - started };
  },
};
printTimes('The catalog of this benchmark', await race(catalogCases, { rounds: 11 }));
const TENANTS = 1000;
for (let t = 0; t < TENANTS; t++) {
  const table = (i) => `create table t${t}.a${i} (id int primary key, up int default 0 references t${t}.a${i >> 1})`;
  await plain.em.execute(`create schema t${t}; ${Array.from({ length: 20 }, (_, i) => table(i)).join(';')}`);
}
await plain.em.execute('vacuum analyze');
printTimes('With 1 000 more schemas of 20 tables', await race(catalogCases, { rounds: 11 }));
for (let t = 0; t < TENANTS; t++) await plain.em.execute(`drop schema t${t} cascade`);
await plain.em.execute('vacuum full');
await Promise.all([ours.close(), plain.close()]);
