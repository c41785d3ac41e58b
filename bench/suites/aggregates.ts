// Aggregates over 10 000 owners and 1 000 000 rows, beside SQL written by hand and sent with em.execute.
import { deepStrictEqual } from 'node:assert';
import { EntitySchema } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { LRUCache } from 'lru-cache';
import { FinderCache } from 'mikro-orm-finder-cache';
import { aggregates, calculate } from 'mikro-orm-finder-cache/aggregates';
import { race, summary } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';

const OWNERS = 10_000;
const id = { type: 'integer', primary: true };
const Writer = new EntitySchema({
  name: 'Writer',
  properties: {
    id,
    name: { type: 'string' },
    active: { type: 'boolean' },
    region: { type: 'integer' },
    pieces: { kind: '1:m', entity: () => Piece, mappedBy: 'writer' },
    purchases: { kind: '1:m', entity: () => Purchase, mappedBy: 'writer' },
  },
});
const Piece = new EntitySchema({
  name: 'Piece',
  properties: {
    id,
    writer: { kind: 'm:1', entity: () => Writer },
    published: { type: 'boolean' },
    fee: { type: 'decimal', precision: 10, scale: 2 },
    createdAt: { type: 'datetime' },
  },
});
const Status = new EntitySchema({
  name: 'Status',
  tableName: 'purchase_status',
  properties: { id, code: { type: 'string' } },
});
const Purchase = new EntitySchema({
  name: 'Purchase',
  properties: { id, writer: { kind: 'm:1', entity: () => Writer }, status: { kind: 'm:1', entity: () => Status } },
});
const entities = [Writer, Piece, Status, Purchase];
const extensions = [new FinderCache({ ttl: 3_600_000 })];
const orm = await MikroORM.init({ entities, clientUrl: process.env.BENCH_DATABASE, extensions });
const fork = () => orm.em.fork();
const send = (sql, params) => fork().execute(sql, params);

// An owner's rows lie all over the table, as they do when they arrive over time.
await send(`select setseed(0.5);
  create table writer as select i as id, 'Writer ' || i as name, i % 10 > 0 as active, i % 100 as region
    from generate_series(1, ${OWNERS}) i;
  create table piece as select i as id, 1 + floor(random() * ${OWNERS})::int as writer_id, random() < 0.8 as published,
    (random() * 500)::numeric(10, 2) as fee, timestamptz '2024-01-01Z' + i * interval '1 minute' as created_at
    from generate_series(1, 1000000) i;
  alter table writer add primary key (id); alter table piece add primary key (id); create index on piece (writer_id);
  create table purchase_status as select i as id, 's' || i as code from generate_series(1, 5) i;
  create table purchase as select i as id, 1 + floor(random() * ${OWNERS})::int as writer_id,
    1 + floor(random() * 5)::int as status_id from generate_series(1, 200000) i;
  alter table purchase_status add primary key (id); alter table purchase add primary key (id); create index on purchase (writer_id)`);
await send('vacuum analyze writer, piece, purchase, purchase_status');

const measures = {
  published: { count: 'pieces', where: { published: true } },
  earned: { sum: 'pieces.fee' },
  lastAt: { max: 'pieces.createdAt' },
};
const stats = aggregates(Writer, measures);
const THREE = 'count(*) filter (where published) as published, sum(fee) as earned, max(created_at) as last_at';
const lateral = `left join lateral (select ${THREE} from piece where writer_id = w.id) s on true`;
const owners = (count, n) => Array.from({ length: count }, (_, i) => 1 + ((n * 7919 + i * 97) % OWNERS));
const shown = (rows) => rows.map((row) => [Number(row.published), row.earned, +new Date(row.lastAt ?? row.last_at)]);

/** Ours comes first. Each is given a new number on every call, and all must agree. The fastest other is the bar. */
async function compare(title, limit, ways, { digest = shown, beside = {}, ms = 300 } = {}) {
  if (!title.match(process.env.CASES ?? '')) return;
  const [ours, ...theirs] = Object.keys(ways);
  for (const name of theirs) deepStrictEqual(digest(await ways[name](1)), digest(await ways[ours](1)), name);
  const repeated = (way) => {
    let n = 0;
    return async (count) => {
      for (let i = 0; i < count; i++) await way(n++);
      return count;
    };
  };
  const cases = Object.entries({ ...ways, ...beside }).map(([name, way]) => [`${title}, ${name}`, repeated(way)]);
  const samples = await race(Object.fromEntries(cases), { rounds: 15, ms });
  const median = (name) => summary(samples[`${title}, ${name}`]).median;
  const [best] = theirs.toSorted((a, b) => median(a) - median(b));
  printTimes(title, samples);
  printRatio(samples, `${title}, ${ours}`, `${title}, ${best}`, limit);
}

async function queryPerOwner(n) {
  for (const owner of owners(100, n)) await send(`select ${THREE} from piece where writer_id = ?`, [owner]);
}
await compare(
  '100 owners',
  1.3,
  {
    load: (n) => stats.load(fork(), owners(100, n)),
    grouped: (n) => send(`select writer_id, ${THREE} from piece where writer_id in (?) group by 1`, [owners(100, n)]),
  },
  { digest: (rows) => shown(rows).sort(), beside: { 'a query per owner': queryPerOwner } },
);

function purchasesWith(status) {
  const counts = aggregates(Writer, { all: { count: 'purchases' }, n: { count: 'purchases', where: { status } } });
  return (n) => counts.load(fork(), owners(50, n));
}
await compare(
  'a condition that joins',
  2,
  { 'by the code': purchasesWith({ code: 's2' }), 'by the foreign key': purchasesWith(2) },
  { digest: (rows) => rows },
);

await compare('20 by key', 1.5, {
  find: (n) => stats.find(fork(), { id: { $in: owners(20, n) } }, { orderBy: { id: 'asc' } }),
  lateral: (n) => send(`select w.*, s.* from writer w ${lateral} where w.id in (?) order by w.id`, [owners(20, n)]),
  joined: (n) =>
    send(
      `select w.*, ${THREE} from writer w left join piece on writer_id = w.id where w.id in (?) group by w.id order by w.id`,
      [owners(20, n)],
    ),
});

await compare('20 by key and by a sum', 1.5, {
  find: (n) => stats.find(fork(), { id: { $in: owners(20, n) } }, { orderBy: { earned: 'desc' } }),
  lateral: (n) =>
    send(`select w.*, s.* from writer w ${lateral} where w.id in (?) order by earned desc`, [owners(20, n)]),
});

/** Each chooses 20 owners by one measure, and only then works out the others. */
function topBy(name, aggregate, where, test = 'true') {
  const withRest = (chosen) => () =>
    send(`select w.*, s.* from (${chosen} order by v desc, w.id limit 20) w ${lateral} order by v desc, w.id`);
  const grouped = `select writer_id, ${aggregate} as v from piece group by 1`;
  return {
    find: () => stats.find(fork(), where, { orderBy: { [name]: 'desc' }, limit: 20 }),
    grouped: withRest(
      `select w.*, coalesce(v, 0) as v from writer w left join (${grouped}) g on writer_id = w.id where ${test}`,
    ),
    joined: withRest(
      `select w.*, coalesce(${aggregate}, 0) as v from writer w left join piece on writer_id = w.id where ${test} group by w.id`,
    ),
    correlated: withRest(
      `select w.*, (select coalesce(${aggregate}, 0) from piece where writer_id = w.id) as v from writer w where ${test}`,
    ),
  };
}
await compare('top 20 by a sum', 1.5, topBy('earned', 'sum(fee)', {}));
await compare('top 20 by a count', 1.5, topBy('published', 'count(*) filter (where published)', {}));
await compare('top 20 of 9 000', 1.5, topBy('earned', 'sum(fee)', { active: true }, 'active'));
await compare('top 20 of 100', 1.5, topBy('earned', 'sum(fee)', { region: 7 }, 'region = 7'));

const values = {
  ...{ rows: { count: '*' }, published: { count: '*', where: { published: true } } },
  earned: { sum: 'fee' },
  mean: { avg: 'fee' },
  lastAt: { max: 'createdAt' },
};
await compare('five values', 1.1, {
  calculate: async () => [await calculate(fork(), Piece, { values })],
  'by hand': () => send(`select count(*) as rows, ${THREE}, avg(fee) as mean from piece`),
});
await compare('five values by month', undefined, {
  calculate: () =>
    calculate(fork(), Piece, {
      values,
      groupBy: [{ month: { by: 'createdAt', period: 'month', timeZone: 'Europe/Oslo' } }],
    }),
  'by hand': () =>
    send(
      `select date_trunc('month', created_at, 'Europe/Oslo'), count(*) as rows, ${THREE}, avg(fee) as mean from piece group by 1 order by 1`,
    ),
});

const kept = aggregates(Writer, measures, { cache: true });
const keys = owners(1000, 0);
const lru = new LRUCache({ max: OWNERS, ttl: 3_600_000, fetchMethod: (key) => stats.get(fork(), key) });
await Promise.all([kept.load(fork(), keys), ...keys.map((key) => lru.fetch(key))]);
const looping = (get) => async (count) => {
  const em = fork();
  let found = 0;
  for (let i = 0; i < count; i++) if ((await get(em, keys[i % 1000])).published > 0) found++;
  return found;
};
const samples = await race(
  {
    'cached, get': looping((em, key) => kept.get(em, key)),
    'cached, get by name': looping((em, key) => kept.get(em, key, ['published'])),
    'cached, lru-cache fetch': looping((_, key) => lru.fetch(key)),
  },
  { rounds: 15, ms: 100 },
);
printTimes('A cached get', samples);
for (const ours of ['cached, get', 'cached, get by name']) printRatio(samples, ours, 'cached, lru-cache fetch', 3);

await send('drop table writer, piece, purchase, purchase_status');
await orm.close();
