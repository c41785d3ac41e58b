import { setTimeout as sleep } from 'node:timers/promises';
import { MikroORM } from '@mikro-orm/core';
import { disable, explain, FinderCache } from 'mikro-orm-finder-cache';
import { aggregates } from 'mikro-orm-finder-cache/aggregates';
import { counters } from 'mikro-orm-finder-cache/counters';
import { openDatabase } from './database.ts';
import { Carrier, Country, entities, ORDER_REFERENCES, Order, Plan, Subdivision, statuses } from './entities.ts';
import { seed } from './seed.ts';

const TTL = 2000;

const { isPostgres, options, schema, outsider, close } = await openDatabase();
const statements = [];
let orm;

/** Prints what `work` costs, averaged over `times` runs. */
async function measure(label, times, work) {
  const [sentBefore, started] = [statements.length, performance.now()];
  for (let i = 0; i < times; i++) await work(i);
  const micros = ((performance.now() - started) * 1000) / times;
  console.log(
    `  ${label.padEnd(44)}${String(statements.length - sentBefore).padStart(5)} SQL ${micros.toFixed(2).padStart(10)} µs each`,
  );
}

async function lookups() {
  const codes = (await Country.finderCache().all()).map((country) => country.code);
  const code = (i) => codes[i % codes.length];
  console.log('\n1 000 lookups of a country by code');
  await measure('uncached em.findOne', 1000, (i) => disable(() => orm.em.fork().findOne(Country, { code: code(i) })));
  await measure("Country.finderCache('code').find", 1000, (i) => Country.finderCache('code').find(code(i)));

  const norway = await Country.finderCache('code').findOrFail('no');
  const counties = await Subdivision.finderCache('country').findAll(norway);
  console.log(
    `  'no' is ${norway.name}, with ${counties.length} subdivisions; '578' from a URL is ${Country.finderCache().peek('578').name}`,
  );
}

async function orderPage() {
  const populated = () => orm.em.fork().findAll(Order, { populate: ORDER_REFERENCES });
  const oneByOne = async () => {
    for (const order of await orm.em.fork().findAll(Order))
      for (const name of ORDER_REFERENCES) await order[name].load();
  };
  console.log('\nA page of 100 orders with five references each, in unchanged MikroORM code');
  for (const [how, page] of Object.entries({ populate: populated, 'Ref.load()': oneByOne })) {
    for (const [label, run] of Object.entries({ before: () => disable(page), after: page })) {
      const from = statements.length;
      await run();
      const sent = statements.slice(from);
      const joins = sent.join().split(' join ').length - 1;
      console.log(
        `  ${`${how}, ${label}`.padEnd(44)}${String(sent.length).padStart(5)} SQL ${String(joins).padStart(10)} joins`,
      );
    }
  }
}

async function paidOrders() {
  const orders = await orm.em.fork().findAll(Order);
  const from = statements.length;
  const paid = orders.filter((order) => statuses.is(order.status, 'paid'));
  console.log('\nStatuses by name, with no populate');
  console.log(`  ${paid.length} of ${orders.length} orders are paid, in ${statements.length - from} SQL`);
}

async function largestCountries() {
  const stats = aggregates(Country, { subdivisionCount: { count: 'subdivisions' } });
  const from = statements.length;
  const top = await stats.find(orm.em.fork(), {}, { orderBy: { subdivisionCount: 'desc' }, limit: 5 });
  console.log(`\nThe countries with most subdivisions, in ${statements.length - from} SQL`);
  for (const { name, subdivisionCount } of top) console.log(`  ${String(subdivisionCount).padStart(5)}  ${name}`);
}

async function ordersPerPlan() {
  if (!isPostgres) return console.log('\nCounters are skipped, as their triggers need PostgreSQL');
  const tallies = counters(Plan, { orderCount: { count: 'orders' } });
  await orm.em.fork().execute((await tallies.sql(orm)).up);
  const shown = async () =>
    (await tallies.find(orm.em.fork(), {}, { orderBy: { id: 'asc' } }))
      .map(({ code, orderCount }) => `${code} ${orderCount}`)
      .join(', ');
  console.log(`\nOrders per plan, in a column that triggers keep\n  after up: ${await shown()}`);
  await outsider.query(`update ${schema}.orders set plan_id = 3 where id <= 30`);
  console.log(`  after plain SQL has moved 20 orders: ${await shown()}`);
  console.log(`  wrong values: ${(await tallies.verify(orm.em.fork())).length}`);
}

async function writes() {
  const name = async () => (await Country.finderCache('code').find('NL')).name;
  console.log(`\nA write through the ORM is seen at once\n  before: ${await name()}`);
  const em = orm.em.fork();
  (await em.findOneOrFail(Country, { code: 'NL' })).name = 'Holland';
  await em.flush();
  console.log(`  after flush: ${await name()}`);

  if (!isPostgres) return console.log('\nA write by plain SQL is skipped, as only PostgreSQL shows it within ttl');
  console.log(`\nA write by plain SQL is seen after ttl (${TTL} ms)`);
  await outsider.query(`update ${schema}.country set name = 'Nederland' where code = 'NL'`);
  console.log(`  at once: ${await name()}`);
  await sleep(TTL);
  console.log(`  after ttl: ${await name()}`);
}

async function mismatch(cache) {
  const days = async () => (await orm.em.fork().findOneOrFail(Carrier, { code: 'post' })).days;
  console.log('\nWith verify, a write by plain SQL is caught long before ttl');
  await outsider.query(`update ${schema}.carrier set days = 5`);
  const caught = new Promise((resolve) => cache.on('mismatch', resolve));
  console.log(`  from memory: ${await days()} days`);
  const { entity, kind, read, difference } = await caught;
  console.log(`  mismatch: ${entity} is ${kind}, as ${difference} in ${read}`);
  console.log(`  after the reload: ${await days()} days`);
}

async function explained() {
  const explanation = await explain(async () => {
    const em = orm.em.fork();
    for (const order of await em.findAll(Order, { populate: ['status'], limit: 3 })) {
      await order.currency.load();
      await em.createQueryBuilder(Plan).where({ id: order.plan.id }).getSingleResult();
    }
  });
  console.log(`\nWhat still sends SQL, by explain()\n${String(explanation).replace(/^/gm, '  ')}`);
}

try {
  const cache = new FinderCache({ ttl: TTL });
  const onQuery = (sql) => {
    statements.push(sql);
    return sql;
  };
  orm = await MikroORM.init({ ...options, entities, onQuery, extensions: [cache] });
  await orm.schema.create();
  await seed(orm.em.fork());

  const started = performance.now();
  await cache.warm();
  const { Country: countries, Subdivision: subdivisions } = cache.stats();
  console.log(
    `Warmed ${countries.rows} countries and ${subdivisions.rows} subdivisions in ${Math.round(performance.now() - started)} ms`,
  );
  await lookups();
  await orderPage();
  await paidOrders();
  await largestCountries();
  await ordersPerPlan();
  await writes();
  await mismatch(cache);
  await explained();
} finally {
  await orm?.close();
  await close();
}
