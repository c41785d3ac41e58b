// Uses in which a cache can be worse than none: more tenants than snapshots, and a table that is written often.
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { heap } from '../support/figures.ts';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';
import { inRequests, perRead } from '../support/requests.ts';
import { CODES, createSchemas, createTerms, ROWS, termsSql } from '../support/tenancy.ts';

const TENANTS = 1000;

async function open(table, options, settings) {
  const model = createTerms(table, { ...options, finderCache: settings && finderCache });
  const cache = settings && new FinderCache(settings);
  const orm = await openOrm(model, ...(cache ? [cache] : []));
  orm.config.getLogger().warn = () => {};
  return { orm, cache, Term: model.Term };
}

const setUp = await open('many_term', {});
const admin = setUp.orm.em.fork();
await admin.execute(
  termsSql('many_term', TENANTS) + termsSql('more_term', 10 * TENANTS) + termsSql('hot_term', 1, 5000),
);
await createSchemas(admin, 'many', TENANTS);
await admin.execute('vacuum analyze');

const byFinder = (Term, code) => Term.finderCache('code').find(code);
const byManager = (Term, code, em) => em.findOne(Term, { code });
const reading = (Term, read, count) => async (n, em) => {
  for (let i = 0; i < count; i++) if (!(await read(Term, CODES[(n * 7 + i * 3) % ROWS], em)).id) return false;
  return true;
};

/** Races a finder and `em.findOne` against no cache. Each has a cache of its own, so that neither warms the other's. */
async function compare(title, { table, options, settings = {}, tenantOf, work, limit }) {
  if (!title.match(process.env.PARTS ?? '')) return;
  const sides = {
    find: [await open(table, options, settings), byFinder],
    'em.findOne': [await open(table, options, settings), byManager],
    uncached: [await open(table, options), byManager],
  };
  const cases = Object.entries(sides).map(([name, [{ orm, Term }, read]]) => [
    name,
    inRequests(orm, work(Term, read), { tenantOf }),
  ]);
  // Once round all tenants, so that every side has seen them.
  for (const [, run] of cases) await run(TENANTS);
  const samples = await race(Object.fromEntries(cases), { rounds: 31, ms: 200 });
  printTimes(`${title}: one request`, samples);
  for (const name of ['find', 'em.findOne']) printRatio(samples, name, 'uncached', limit);
  for (const name of ['find', 'em.findOne']) {
    const { loads, hits, bypasses } = sides[name][0].cache.stats().Term;
    const reads = Object.values(bypasses).reduce((sum, count) => sum + count, hits);
    printValue(`loads in 1 000 reads, ${name}`, (1000 * loads) / reads, '');
  }
  await Promise.all(Object.values(sides).map(([{ orm }]) => orm.close()));
}

const byFilter = (count) => (n) => ({ id: 1 + (n % count) });
const filtered = { table: 'many_term', options: { filter: 'tenant' }, tenantOf: byFilter(TENANTS) };
/** The first hundred get the snapshots. Later turns spread those out, or the median round would have none of them. */
const inTurn = (n) => (n < TENANTS ? n : (n * 101) % TENANTS);
const schemas = { table: 'term', options: { schema: '*' }, tenantOf: (n) => ({ schema: `many${1 + inTurn(n)}` }) };
const reads = (count) => (Term, read) => reading(Term, read, count);

await compare('1 000 tenants by a filter, 20 reads', { ...filtered, work: reads(20), limit: 1 });
await compare('1 000 tenants by a filter, 1 read', { ...filtered, work: reads(1), limit: 1 });
await compare('The same, past maxRows', { ...filtered, settings: { maxRows: 10_000 }, work: reads(1), limit: 1.2 });
await compare('1 000 tenants with a schema each, 20 reads', { ...schemas, work: reads(20), limit: 1.2 });
await compare('1 000 tenants with a schema each, 1 read', { ...schemas, work: reads(1), limit: 1.2 });
await compare('5 000 rows, ten reads and a write', {
  table: 'hot_term',
  work: (Term, read) => async (n, em) =>
    (await reading(Term, read, 10)(n, em)) && em.nativeUpdate(Term, 1 + (n % 5000), { position: n }),
  limit: 1.2,
});

/** The heap that `count` tenants take once each has made a request, and a case that goes on with them. */
async function tenants(table, count) {
  const { orm, cache, Term } = await open(table, { filter: 'tenant' }, { maxRows: 1e6, ttl: 3_600_000 });
  const run = (reads) => inRequests(orm, reading(Term, byFinder, reads), { tenantOf: byFilter(count) });
  const allRows = () => orm.em.fork().qb(Term).execute();
  // Once before, so that neither figure has compiled code in it.
  await Promise.all([allRows(), run(1)(1)]);
  cache.reset();
  const kept = { rows: undefined };
  let before = await heap();
  kept.rows = await allRows();
  const raw = (await heap()) - before;
  kept.rows = undefined;
  before = await heap();
  await run(1)(count);
  const held = (await heap()) - before;
  await run(ROWS)(count);
  const touched = (await heap()) - before;
  return { orm, raw, held, touched, run: run(20) };
}

if ('Memory'.match(process.env.PARTS ?? '')) {
  const [few, many] = [await tenants('many_term', TENANTS), await tenants('more_term', 10 * TENANTS)];
  console.log('\nMemory for tenants by a filter, 50 rows each');
  printValue("1 000 tenants, the driver's rows", few.raw / 2 ** 20, 'MiB');
  printValue("after a lookup by each ÷ the driver's", few.held / few.raw, '×', 2);
  printValue("once every row has been looked up ÷ the driver's", few.touched / few.raw, '×');
  printValue('10 000 tenants ÷ 1 000', many.held / few.held, '×', 12);
  const cases = { 'in turn, 1 000': few.run, 'in turn, 10 000': many.run };
  const samples = perRead(await race(cases, { rounds: 31, ms: 50 }), 20);
  printTimes('One of 20 lookups in a request, by the number of tenants', samples);
  printRatio(samples, 'in turn, 10 000', 'in turn, 1 000');
  await Promise.all([few.orm.close(), many.orm.close()]);
}
await setUp.orm.close();
