// Counters beside an application that keeps its own. Each way has a schema of its own, with the same tables.
import { deepStrictEqual, strictEqual } from 'node:assert';
import { setTimeout as hold } from 'node:timers/promises';
import { EntitySchema, raw } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { counters } from 'mikro-orm-finder-cache/counters';
import pg from 'pg';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';

const id = { type: 'integer', primary: true };
const one = (entity) => ({ kind: 'm:1', entity });
const many = (entity, mappedBy) => ({ kind: '1:m', entity, mappedBy });
const entity = (name, properties) =>
  new EntitySchema({ name, schema: '*', properties: { id: { ...id }, ...properties } });
function library(totals) {
  const columns = Object.fromEntries(totals.map((name) => [name, { type: 'integer' }]));
  const Shelf = entity('Shelf', { ...columns, books: many(() => Book, 'shelf') });
  const Book = entity('Book', { shelf: one(() => Shelf), title: { type: 'string' }, notes: many(() => Note, 'book') });
  const Note = entity('Note', { book: one(() => Book) });
  return [Shelf, Book, Note];
}

const [Shelf, Book, Note] = library(['total']);
const wideEntities = library(Array.from({ length: 24 }, (_, i) => `n${i}`));
const clientUrl = process.env.BENCH_DATABASE;
const orm = await MikroORM.init({ entities: [Shelf, Book, Note], clientUrl, pool: { max: 20 } });
const wide = await MikroORM.init({ entities: wideEntities, clientUrl });
const client = new pg.Client(clientUrl);
await client.connect();

const column = counters(Shelf, { total: { count: 'books' } });
const ledger = counters(Shelf, { held: { count: 'books', storage: 'ledger' }, visits: { manual: true } });
const deep = counters(Shelf, { total: { count: 'books.notes' } });
const deepLedger = counters(Shelf, { held: { count: 'books.notes', storage: 'ledger' } });

let schemas = 0;
async function place(tallies, { owners = 1000, books = 0, change = '' } = {}) {
  const schema = `counted_${schemas++}`;
  await client.query(`create schema ${schema}; set search_path = ${schema};
    create table shelf (id int primary key, total int not null default 0);
    create table book (id serial primary key, shelf_id int not null references shelf, title text not null);
    create table note (id serial primary key, book_id int not null references book);
    create index on book (shelf_id); create index on note (book_id);
    insert into shelf select generate_series(1, ${owners});
    insert into book (shelf_id, title) select 1 + i % ${owners}, 'Book' from generate_series(1, ${books}) i;
    ${change}; analyze shelf; reset search_path`);
  if (books > 0) await client.query(`analyze ${schema}.book`);
  if (tallies) await client.query((await tallies.sql(orm, { schema })).up);
  const fork = () => orm.em.fork({ schema });
  const check = async () => deepStrictEqual((await tallies?.verify(fork())) ?? [], []);
  return { schema, fork, check };
}

const wanted = (title) => title.match(process.env.CASES ?? '');
const titled = (title, cases) =>
  Object.fromEntries(Object.entries(cases).map(([name, run]) => [`${title}, ${name}`, run]));

/** Shares `count` calls among the writers. */
function repeated(write, writers = 1) {
  let n = 0;
  return async (count) => {
    const end = n + count;
    const writer = async () => {
      while (n < end) await write(n++);
    };
    await Promise.all(Array.from({ length: writers }, writer));
    return count;
  };
}

const bump = (em, shelf) => em.nativeUpdate(Shelf, shelf, { total: raw('total + 1') });

/** `write` gets a place, an owner, and whether the application must count for itself. */
async function writes(title, write, { writers = 1, owners = 1000, targets = {}, kinds = [column, ledger], books }) {
  if (!wanted(title)) return;
  const places = {
    'no counter': await place(undefined, { books }),
    application: await place(undefined, { books }),
    column: await place(kinds[0], { books }),
    ledger: await place(kinds[1], { books }),
  };
  const cases = Object.entries(places).map(([name, at]) => [
    name,
    repeated((n) => write(at, 1 + ((n * 7) % owners), name === 'application'), writers),
  ]);
  const samples = await race(titled(title, Object.fromEntries(cases)), { rounds: 15, ms: 400 });
  printTimes(`${title}: time per transaction`, samples);
  for (const name of ['column', 'ledger']) {
    await places[name].check();
    printRatio(
      samples,
      `${title}, ${name}`,
      `${title}, application`,
      targets[name] && Number((1 / targets[name]).toPrecision(2)),
    );
  }
}

const insert = (em, shelf) => em.insert(Book, { shelf, title: 'Book' });
const both = (em, shelf) => insert(em, shelf).then(() => bump(em, shelf));
const alone = { targets: { column: 1.3 } };
await writes(
  'one writer',
  ({ fork }, shelf, own) => (own ? fork().transactional((em) => both(em, shelf)) : insert(fork(), shelf)),
  alone,
);
await writes(
  'one writer, in a transaction',
  ({ fork }, shelf, own) => fork().transactional((em) => (own ? both : insert)(em, shelf)),
  alone,
);
await writes(
  'one writer, no ORM',
  async ({ schema }, shelf, own) => {
    if (own) await client.query('begin');
    await client.query(`insert into ${schema}.book (shelf_id, title) values ($1, 'Book')`, [shelf]);
    if (own) await client.query(`update ${schema}.shelf set total = total + 1 where id = $1`, [shelf]);
    if (own) await client.query('commit');
  },
  alone,
);
await writes(
  'one writer, two levels down',
  ({ fork }, n, own) => {
    const note = (em) => em.insert(Note, { book: n });
    return own ? fork().transactional((em) => note(em).then(() => bump(em, n))) : note(fork());
  },
  { kinds: [deep, deepLedger], books: 1000 },
);
await writes(
  '16 writers on one owner',
  ({ fork }, shelf, own) => fork().transactional((em) => (own ? both : insert)(em, shelf).then(() => hold(5))),
  { writers: 16, owners: 1, targets: { ledger: 5 } },
);

/** Into new tables each time. */
async function bulk(title, ways, rows, options, limit) {
  if (!wanted(title)) return;
  const timed = (tallies) => async () => {
    const { schema, check } = await place(tallies, options);
    const started = performance.now();
    await client.query(`insert into ${schema}.${rows} from generate_series(1, 100000) i`);
    const elapsed = performance.now() - started;
    await check();
    await client.query(`drop schema ${schema} cascade`);
    return { done: 1, elapsed };
  };
  const cases = Object.entries({ 'no counter': undefined, ...ways }).map(([name, tallies]) => [name, timed(tallies)]);
  const samples = await race(titled(title, Object.fromEntries(cases)), { rounds: 5 });
  printTimes(title, samples);
  for (const name of Object.keys(ways)) printRatio(samples, `${title}, ${name}`, `${title}, no counter`, limit);
}

const BOOKS = `book (shelf_id, title) select 1 + i % 1000, 'Book'`;
await bulk('100 000 rows', { column, ledger }, BOOKS, {}, 1.5);
await bulk(
  '100 000 rows two levels down',
  { column: deep },
  'note (book_id) select 1 + i % 1000',
  { books: 1000 },
  1.5,
);
const BARE = 'drop index book_shelf_id_idx; alter table book drop constraint book_shelf_id_fkey';
await bulk('100 000 rows with no foreign key', { column, ledger }, BOOKS, { change: BARE }, 1.5);
const PARTITIONED = `alter table book rename to was;
  create table book (like was including all, foreign key (shelf_id) references shelf) partition by hash (id);
  create table book_all partition of book for values with (modulus 1, remainder 0)`;
await bulk('100 000 rows in a partition', { column }, BOOKS, { change: PARTITIONED }, 2);
await bulk('100 000 middle rows', { column: deep }, BOOKS, {});

/** The same counters in one definition, and each in its own. */
async function definitions(title, count, write) {
  if (!wanted(title)) return;
  const cases = {};
  for (const size of [3, 12, 24]) {
    const all = Array.from({ length: size }, (_, i) => [`n${i}`, { count }]);
    for (const [name, groups] of [
      ['together', [all]],
      ['apart', all.map((one) => [one])],
    ]) {
      const change = all.map(([column]) => `alter table shelf add ${column} int not null default 0`).join(';');
      const { schema } = await place(undefined, { books: 1000, change });
      for (const group of groups)
        await client.query((await counters(wideEntities[0], Object.fromEntries(group)).sql(wide, { schema })).up);
      cases[`${size} ${name}`] = repeated((n) => client.query(`insert into ${schema}.${write}`, [1 + (n % 1000)]));
    }
  }
  const samples = await race(titled(title, cases), { rounds: 9, ms: 200 });
  printTimes(`${title}: time per insert`, samples);
  printRatio(samples, `${title}, 24 apart`, `${title}, 24 together`, 2);
  printRatio(samples, `${title}, 24 apart`, `${title}, 3 apart`, 8);
}

await definitions('definitions', 'books', `book (shelf_id, title) values ($1, 'Book')`);
await definitions('definitions two levels down', 'books.notes', 'note (book_id) values ($1)');

for (const [title, all] of [
  ['20 tenants, no counter', []],
  ['20 tenants, a count', [column]],
  ['20 tenants, two levels in a column and the ledger', [deep, deepLedger]],
].filter(([name]) => wanted(name))) {
  const writer = new pg.Client(clientUrl);
  await writer.connect();
  const held = async () => (await writer.query('select sum(total_bytes) from pg_backend_memory_contexts')).rows[0].sum;
  const before = await held();
  for (let i = 0; i < 20; i++) {
    const { schema } = await place(all[0], { books: 10 });
    for (const one of all.slice(1)) await client.query((await one.sql(orm, { schema })).up);
    await writer.query(`set search_path = ${schema}; insert into shelf values (5000); insert into book values (99, 5000, 'Book');
      insert into note values (99, 99), (100, 99); update note set book_id = 1 where id = 99; update book set shelf_id = 1 where id = 99;
      delete from note; delete from book where id = 99`);
  }
  printValue(`${title}: the backend's growth`, ((await held()) - before) / 2 ** 20, 'MB', 20);
  await writer.end();
}

if (wanted('installing')) {
  const timed = async () => {
    const { schema } = await place(undefined, { owners: 100_000, books: 500_000 });
    const { up } = await column.sql(orm, { schema });
    const started = performance.now();
    await client.query(up);
    const elapsed = performance.now() - started;
    await client.query(`drop schema ${schema} cascade`);
    return { done: 1, elapsed };
  };
  printTimes('up', await race({ 'installing, 100000 owners': timed }, { rounds: 3 }));
}

/** Two writers go on throughout, and time each of their statements. */
async function online(title, tallies, size, write) {
  if (!wanted(title)) return;
  const { schema, fork, check } = await place(undefined, size);
  await client.query(`vacuum analyze ${schema}.shelf, ${schema}.book, ${schema}.note`);
  await client.query('checkpoint');
  let [longest, isOver] = [0, false];
  const writers = [0, 1].map(async () => {
    const writer = new pg.Client(clientUrl);
    await writer.connect();
    while (!isOver) {
      const started = performance.now();
      await writer.query(`insert into ${schema}.${write}`, [1 + Math.floor(Math.random() * size.owners)]);
      longest = Math.max(longest, performance.now() - started);
      await hold(1);
    }
    await writer.end();
  });
  const { up } = await tallies.sql(orm, { schema, online: true });
  for (const [name, step] of [
    ['up', () => client.query(up)],
    ['fill', () => tallies.fill(fork())],
  ]) {
    await hold(500);
    longest = 0;
    const started = performance.now();
    await step();
    printValue(`${title}: ${name}`, performance.now() - started, 'ms');
    await hold(100);
    printValue(`${title}: the longest write during ${name}`, longest, 'ms', 200);
  }
  isOver = true;
  await Promise.all(writers);
  await check();
  await client.query(`drop schema ${schema} cascade`);
}

const [MILLION, BOOK] = [1_000_000, `book (shelf_id, title) values ($1, 'Book')`];
await online('online, a million owners', column, { owners: MILLION, books: MILLION }, BOOK);
await online('online, a million rows of 100 owners', column, { owners: 100, books: MILLION }, BOOK);
const change = `insert into note (book_id) select generate_series(1, ${MILLION})`;
await online(
  'online, two levels in the ledger',
  deepLedger,
  { owners: MILLION, books: MILLION, change },
  'note (book_id) values ($1)',
);

if (wanted('reading')) {
  const [worn, fresh] = [await place(ledger), await place(ledger)];
  const { rows } = await client.query(
    `select oid::regclass as name from pg_class where relnamespace = $1::regnamespace and relname ~ 'ledger$'`,
    [worn.schema],
  );
  await client.query(`alter table ${rows[0].name} set (autovacuum_enabled = false)`);
  await repeated(() => ledger.increment(worn.fork(), 1, 'visits'), 4)(100_000);
  await ledger.increment(fresh.fork(), 1, 'visits');
  strictEqual((await ledger.get(worn.fork(), 1)).visits, 100_000);
  const read = ({ fork }) => repeated(() => ledger.get(fork(), 1));
  const samples = await race(titled('reading', { 'after 100 000 increments': read(worn), fresh: read(fresh) }), {
    rounds: 15,
    ms: 200,
  });
  printTimes('Reading a ledger counter, with no vacuum', samples);
  printRatio(samples, 'reading, after 100 000 increments', 'reading, fresh', 3);
}

function heap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed / 2 ** 20;
}

for (const [title, every] of [
  ['repair, 1 in 100 wrong', 100],
  ['repair, all wrong', 1],
].filter(([name]) => wanted(name))) {
  const cases = {};
  const growth = {};
  for (const owners of [100_000, 10_000]) {
    const { schema, fork } = await place(column, { owners, books: owners * 5 });
    const spoil = async () => {
      await client.query(
        `set session_replication_role = replica; update ${schema}.shelf set total = -1 where id % ${every} = 0; reset session_replication_role`,
      );
      await client.query(`vacuum analyze ${schema}.shelf`);
    };
    cases[`${owners} owners`] = async () => {
      await spoil();
      const started = performance.now();
      strictEqual((await column.repair(fork())).length, owners / every);
      return { done: 1, elapsed: performance.now() - started };
    };
    await cases[`${owners} owners`]();
    await spoil();
    const [before, seen] = [heap(), []];
    await column.repair(fork(), { onProgress: () => seen.push(heap()) });
    growth[owners] = Math.max(...seen) - before;
  }
  const samples = await race(titled(title, cases), { rounds: 5 });
  printTimes(title, samples);
  printRatio(samples, `${title}, 100000 owners`, `${title}, 10000 owners`, 12);
  for (const [owners, grown] of Object.entries(growth)) printValue(`heap held at most, ${owners} owners`, grown, 'MB');
}

await Promise.all([orm.close(), wide.close(), client.end()]);
