// How `handWritten` keeps a select's result, and for whom.
import { AsyncLocalStorage } from 'node:async_hooks';
import { EntitySchema, IsolationLevel, raw } from '@mikro-orm/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { SelectRecord } from '../../../src/extension/entity-manager/select-throttle.ts';
import { cached, cachedOnly, disable, explain, FinderCache, memoryStore, testing } from '../../../src/index.ts';
import { StatementCache } from '../../../src/tables/snapshot/answer-caches.ts';
import { isMissing } from '../../support/databases.ts';
import { CACHES_PIVOT, library, TTL } from '../../support/library.ts';
import { MAJOR, VERSION } from '../../support/version.ts';
import { createWorld, json } from '../../support/world.ts';

const NAMES = 'select name from shelf order by id';
const JOINED =
  'select s.name, sum(b.unmapped + b.pages) from shelf s join book b on b.shelf_id = s.id group by 1 order by 1';
const rename = (name) => `update shelf set name = '${name}' where id = 1`;
const timesSent = (log, sql) => log.filter((one) => one === sql).length;

describe('the option', () => {
  test('is off by default, and explain suggests it', async () => {
    const { refused } = await library({ cache: { handWritten: undefined } });
    expect(await refused(NAMES)).toMatch(/^hand-written: .*set 'handWritten: true'/);
  });

  test('must be true or false, on the cache', () => {
    const invalid = expect.objectContaining({
      code: 'INVALID_OPTION',
      message: expect.stringContaining('handWritten'),
    });
    expect(() => new FinderCache({ handWritten: 'yes' })).toThrow(invalid);
    expect(() => cached(new EntitySchema({ name: 'A', properties: {} }), { handWritten: true })).toThrow(invalid);
  });

  for (const database of ['sqlite', 'mariadb']) {
    test.skipIf(isMissing(database))(`keeps nothing on ${database}, and says so`, async () => {
      const Plan = cached(new EntitySchema({ name: 'Plan', properties: { id: { type: 'integer', primary: true } } }));
      const { orm, log } = await createWorld({ database, entities: [Plan], cache: { handWritten: true } });
      const read = () => orm.em.fork().execute('select id from plan');
      await read();
      expect((await explain(read)).reads[0].detail).toMatch('needs PostgreSQL');
      expect(timesSent(log, 'select id from plan')).toBe(2);
    });
  }
});

describe('a repeated select', () => {
  test("is sent once by each of a QueryBuilder's methods", async () => {
    const { kept } = await library();
    const books = (em, { Book }, id) =>
      em
        .qb(Book, 'b')
        .select('*')
        .where({ id: { $gt: id } })
        .orderBy({ id: 'asc' });
    const reads = [
      (qb) => qb.execute(),
      (qb) => qb.execute('get'),
      (qb) => qb.execute('all', false),
      (qb) => qb.getResultList(),
      (qb) => qb.getSingleResult(),
      (qb) => qb.getCount(),
      (qb) => qb.limit(2).getResultAndCount(),
      (qb) =>
        qb
          .leftJoinAndSelect(CACHES_PIVOT ? 'b.tags' : 'b.shelf', 'j')
          .limit(3)
          .getResult(),
      (qb) => qb.andWhere({ [raw('lower(b.name)')]: { $like: 'book%' } }).getResult(),
    ];
    for (const [i, read] of reads.entries()) await kept(async (em, model) => json(await read(books(em, model, -i))));
  });

  test('is kept for each method of execute, except run', async () => {
    const { kept, refused, same, cache } = await library();
    await kept(NAMES);
    await kept([NAMES, [], 'get']);
    await kept(['select * from shelf where false', [], 'get']);
    await kept('select * from shelf where false');
    expect(await same((em) => em.getConnection().execute(NAMES))).toEqual([]);
    expect(cache.stats().Shelf).toMatchObject({ hits: 5, bypasses: { 'hand-written': 4 } });
    expect(await refused([NAMES, [], 'run'])).toMatch("'run'");
    await kept(['select * from ?? order by 1', ['tag']]);
    await kept((em) => em.execute('select * from tag where id = ?', [raw('1 + ?', [1])]));
    if (MAJOR === 6) await kept((em) => em.execute(em.getKnex()('tag').where({ id: 1 })));
    else await kept((em) => em.execute(raw('select * from tag where id = ?', [1])));
    if (VERSION >= 7.2) for (const id of [1, 2]) await kept(['select * from book where id = :id', { id }]);
  });

  test('is kept apart for each value and type of a parameter', async () => {
    const { kept } = await library();
    const values = [1, '1', 1.5, 2n ** 60n, true, 'true', null, 'null', "it's", 'a\\b', [1, 2], ['1', '2']];
    for (const value of [...values, new Date(0), new Date(1), Buffer.from('a'), Buffer.from('b')]) {
      await kept(['select array[?] as given from tag', [value]]);
    }
  });

  test('is not kept if its parameters change before it is sent', async () => {
    const { fork, same } = await library();
    const [sql, params] = ['select name from shelf where id = ?', [1]];
    const reading = fork().getConnection().execute(sql, params);
    params[0] = 2;
    await reading;
    await same([sql, [1]]);
  });

  test('is judged as onQuery has rewritten it', async () => {
    const table = new AsyncLocalStorage();
    const onQuery = (sql) => sql.replace('/* other */', table.getStore() ?? '');
    const { kept, refused } = await library({ orm: { onQuery } });
    const read = 'select count(*) from shelf /* other */';
    await kept(read);
    await table.run(', tag', () => kept(read));
    await table.run(', loan', () => refused(read));
  });

  test('gives each caller its own rows', async () => {
    const { ours, same } = await library();
    const read = `select extra, since, cover, array[id] as list, interval '1 day' as span from book order by id`;
    for (const _ of [1, 2]) {
      const rows = await ours(read);
      const [row] = rows;
      row.extra.n.push(9);
      row.since.setTime?.(0);
      row.cover.fill(9);
      row.list.pop();
      Object.assign(row.span, { days: 9 });
      rows.pop();
    }
    expect(await same(read)).toEqual([]);
  });

  test('is sent again after it has failed', async () => {
    const { ours, kept, failNext, log } = await library();
    const error = failNext(/^select name/);
    await expect(ours(NAMES)).rejects.toThrow(error.message);
    await kept(NAMES);
    const failing = 'select 1 / (id - 1) from shelf';
    for (const _ of [1, 2]) await expect(ours(failing)).rejects.toThrow('division by zero');
    expect(timesSent(log, failing)).toBe(2);
  });

  test('shows in explain, and passes cachedOnly', async () => {
    const { ours } = await library();
    const { reads } = await explain(() => cachedOnly(() => ours(NAMES).then(() => ours(NAMES))));
    expect(reads).toMatchObject([
      {
        entity: 'Shelf',
        source: 'sql',
        reason: 'hand-written',
        detail: expect.stringMatching('sent once'),
        sql: NAMES,
      },
      { entity: 'Shelf', source: 'memory' },
    ]);
  });
});

describe('its bounds', () => {
  test('leave out a result that is too large, and keep the others', async () => {
    const { kept, same, refused } = await library();
    await kept(NAMES);
    expect(await refused(`select repeat('x', 1000000) from shelf`)).toMatch('too large');
    expect(await refused(`select json_object_agg(repeat('x', 1000000) || id, 1) from shelf`)).toMatch('too large');
    expect(await refused(`select (repeat('[', 3000) || repeat(']', 3000))::json from shelf`)).toMatch('copied');
    expect(await same(NAMES)).toEqual([]);
  });

  test.each([
    ['entries', [], 10_000],
    ['bytes', [{ text: 'x'.repeat(100_000) }], 20],
  ])('limit the %s, and drop what was used least lately', (_, result, most) => {
    const results = new StatementCache();
    const keys = Array.from({ length: 2 * most }, (_, i) => String(i));
    for (const key of keys) results.keep(key, result);
    const held = keys.filter((key) => results.get(key));
    expect(held.length).toBeLessThanOrEqual(most);
    expect(held.at(-1)).toBe(keys.at(-1));
  });
});

describe.each([
  ['fingerprints', () => ({})],
  ['tokens', () => ({ store: memoryStore() })],
])('on a store of %s, a result', (kind, options) => {
  test('is dropped by a write to any of its tables, and by no other', async () => {
    const seed = `create function lend() returns trigger language plpgsql as
        'begin update book set unmapped = unmapped + 1; return null; end';
      create trigger lend after insert on loan execute function lend()`;
    const { kept, same, fork, Shelf, Tag, Loan } = await library({ seed, cache: options() });
    await kept(JOINED);
    for (const write of [
      (em) => em.nativeUpdate(Shelf, 1, { name: 'floor' }),
      (em) => em.execute('update book set unmapped = 5'),
      (em) => em.insert(Loan, { id: 2, book: 1 }),
    ]) {
      await write(fork());
      await kept(JOINED);
    }
    await fork().nativeUpdate(Tag, 1, { name: 'older' });
    expect(await same(JOINED)).toEqual([]);
  });

  test('is not kept if a write commits while it is under way', async () => {
    const { ours, kept, pauseAfter } = await library({ cache: options() });
    const paused = pauseAfter(/^select s\.name/);
    const early = ours(JOINED);
    await paused.reached;
    await ours('update book set unmapped = 5');
    paused.resume();
    await early;
    await kept(JOINED);
  });

  test.runIf(kind === 'tokens')("outlasts checks, until another process's write or expiresIn", async () => {
    const { kept, same, spawn, clock, log, sql } = await library({ cache: { ...options(), expiresIn: 10 * TTL } });
    await kept(NAMES);
    clock.advance(TTL);
    await same(NAMES);
    expect(timesSent(log, NAMES)).toBe(1);
    await (await spawn()).orm.em.fork().execute(rename('floor'));
    clock.advance(TTL);
    await kept(NAMES);
    await sql(rename('cellar'));
    clock.advance(10 * TTL);
    await kept(NAMES);
  });

  test.runIf(kind === 'fingerprints')('shows outside writes within ttl, even a row that came and went', async () => {
    const { kept, sql, clock } = await library();
    await kept(JOINED);
    await sql('update book set unmapped = 7');
    clock.advance(TTL);
    await kept(JOINED);
    await sql(`insert into shelf values (4, 'brief')`);
    await kept(NAMES);
    await sql('delete from shelf where id = 4');
    clock.advance(TTL);
    await kept(NAMES);
  });
});

describe('its tables', () => {
  test.each([[{ mode: 'rows' }], [{ entityManager: false }], [{ enabled: false }], [{ ttl: 0 }]])(
    'are not used with %j',
    async (Shelf) => {
      const { refused } = await library({ tables: { Shelf } });
      await refused(JOINED);
    },
  );

  test.runIf(MAJOR > 6)('may be a view that is cached', async () => {
    const properties = { id: { type: 'integer', primary: true } };
    const Odd = cached(
      new EntitySchema({ name: 'Odd', view: true, expression: 'select id from item where id % 2 = 1', properties }),
    );
    const { orm, log } = await createWorld({
      entities: [Odd],
      before: 'create table item (id int)',
      cache: { handWritten: true },
    });
    const read = () => orm.em.fork().execute('select id from odd');
    expect([await read(), await read()]).toEqual([[], []]);
    await orm.em.fork().execute('insert into item values (1), (2)');
    expect(await read()).toEqual([{ id: 1 }]);
    expect(timesSent(log, 'select id from odd')).toBe(2);
  });

  test('count whole, whatever finders see', async () => {
    const { kept, ours } = await library({ tables: { Shelf: { where: { id: 2 } } } });
    await kept(NAMES);
    await ours(rename('floor'));
    await kept(NAMES);
  });

  test("are each tenant's own", async () => {
    const seed = `create schema "Acme"; create table "Acme".tag (like tag including all); insert into "Acme".tag values (7, 'own')`;
    const { kept, sql, clock } = await library({ seed });
    const read = (em, { Tag }) => em.qb(Tag).orderBy({ id: 'asc' }).execute();
    for (const schema of [undefined, 'Acme']) await kept(read, { schema });
    await sql(`update "Acme".tag set name = 'changed'`);
    clock.advance(TTL);
    await kept(read, { schema: 'Acme' });
  });

  test('must not have row-level security', async () => {
    const { clientUrl, sql, spawn } = await library();
    const url = new URL(clientUrl);
    url.username = `reader_${url.pathname.slice(1)}`;
    await sql(`create role ${url.username} login; grant select on all tables in schema public to ${url.username};
      alter table shelf enable row level security;
      create policy own on shelf using (id::text = current_setting('app.shelf', true))`);
    const { orm, cache } = await spawn({}, { clientUrl: url.href });
    cache.on('error', () => {});
    expect(await orm.em.fork().execute(NAMES)).toEqual([]);
    await orm.em.fork().transactional(async (em) => {
      await em.execute('set local app.shelf = 2');
      expect(await em.execute(NAMES)).toEqual([{ name: 'high' }]);
    });
    expect(cache.stats().Shelf.bypasses).toEqual({ 'row-level-security': 2 });
  });
});

describe('a caller', () => {
  test('in a transaction uses what is kept until it writes, and keeps nothing', async () => {
    const { kept, same, fork, sent } = await library();
    await kept(NAMES);
    const em = fork();
    await em.begin();
    expect(await sent(() => em.execute(NAMES))).toEqual([]);
    expect(await sent(() => em.execute(JOINED).then(() => em.execute(JOINED)))).toHaveLength(2);
    await em.execute(rename('floor'));
    expect(await em.execute(NAMES, [], 'all')).toContainEqual({ name: 'floor' });
    await em.rollback();
    expect(await same(NAMES)).toEqual([]);
  });

  test('in a transaction has its statements answered in the order of their calls', async () => {
    const { kept, fork } = await library();
    await kept(NAMES);
    const around = (select, name) =>
      fork().transactional((em) => Promise.all([select, rename(name), select].map((sql) => em.execute(sql))));
    expect((await around(NAMES, 'floor')).map(([row]) => row?.name)).toEqual(['low', undefined, 'floor']);
    expect((await around(NAMES, 'cellar')).map(([row]) => row?.name)).toEqual(['floor', undefined, 'cellar']);
  });

  test('at repeatable read, or with a setting of its own, gets SQL', async () => {
    const { kept, fork, sent } = await library();
    const read = 'select since::text from book';
    await kept(read);
    const isSent = async (em) => expect(await sent(() => em.execute(read))).toEqual([read]);
    await fork().transactional(isSent, { isolationLevel: IsolationLevel.REPEATABLE_READ });
    await fork().transactional((em) => em.execute(`set local time zone 'Asia/Tokyo'`).then(() => isSent(em)));
  });

  test('follows disable() and testing()', async () => {
    const { kept, same, refused, Book } = await library();
    await kept(JOINED);
    expect(await disable(() => refused(JOINED))).toMatch(/^disabled/);
    expect(await disable(Book, () => refused(JOINED))).toMatch(/^disabled/);
    await testing(() => kept(JOINED));
    expect(await same(JOINED)).toEqual([]);
  });

  test.runIf(VERSION >= 7.1)('that has aborted is refused, and waits for no load', async () => {
    const { kept, ours, pauseAfter } = await library();
    await kept(NAMES);
    await expect(ours(NAMES, { signal: AbortSignal.abort() })).rejects.toThrow();
    await ours(rename('floor'));
    const [paused, controller] = [pauseAfter(/from "shelf"/), new AbortController()];
    const reading = ours(NAMES, { signal: controller.signal });
    await paused.reached;
    controller.abort();
    await expect(reading).rejects.toThrow();
    paused.resume();
  });

  test("of a replica gets the primary's result, or the replica's if the primary fails", async () => {
    const [replica, { spawn, Shelf }] = [await library({ seed: rename('behind') }), await library()];
    const { orm, failNext, sent } = await spawn({}, { replicas: [{ clientUrl: replica.clientUrl }] });
    const first = async (...more) =>
      (
        await orm.em
          .fork()
          .qb(Shelf)
          .select(['name', ...more])
          .where({ id: 1 })
          .execute('get')
      ).name;
    failNext(/^select "s0"."name"/);
    expect([await first(), await first()]).toEqual(['behind', 'low']);
    expect(await sent(first)).toEqual([]);
    expect(await first(raw('random()'))).toBe('behind');
  });
});

describe('comparing with SQL', () => {
  test('verify finds a stale result, and drops it', async () => {
    const { kept, same, ours, sql, compared, mismatches, cache } = await library({ cache: { verify: 1 } });
    await kept(JOINED);
    await compared();
    expect(cache.stats().Book).toMatchObject({ verified: 1, mismatches: 0 });
    await sql('update book set unmapped = 5');
    await ours(JOINED);
    await compared();
    expect(mismatches).toMatchObject([{ kind: 'stale', read: 'a hand-written select' }]);
    await same(JOINED);
  });

  test("in shadow the caller gets SQL's answer, and what is not pure is not sent twice", async () => {
    const seed = "create sequence ticket; create function ticket() returns bigint return nextval('ticket')";
    const { same, ours, sql, compared, mismatches, cache } = await library({ seed, cache: { shadow: true } });
    for (const _ of [1, 2]) await same(NAMES).then(compared);
    expect(cache.stats().Shelf).toMatchObject({ hits: 1, verified: 1, bypasses: { 'hand-written': 1 } });
    await sql(rename('floor'));
    await same(NAMES).then(compared);
    expect(mismatches).toMatchObject([{ kind: 'stale', entity: 'Shelf' }]);
    for (const _ of [1, 2]) await ours('select ticket() from tag where id = 1').then(compared);
    expect(await sql('select last_value::int from ticket')).toEqual([{ last_value: 2 }]);
  });
});

test('a select whose values never repeat stops being kept, until they do', async () => {
  const { orm, log } = await library();
  const { missed } = SelectRecord.prototype;
  const spies = [
    vi.spyOn(Math, 'random').mockReturnValue(0.5),
    // Each miss stands for a thousand.
    vi.spyOn(SelectRecord.prototype, 'missed').mockImplementation(function () {
      for (let i = 0; i < 1000; i++) missed.call(this);
    }),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
  const byId = (id) => `select name from shelf where id = ${id}`;
  const sentOfTwo = async (sql) => {
    log.length = 0;
    for (let i = 0; i < 2; i++) await orm.em.fork().execute(sql);
    return timesSent(log, sql);
  };
  for (let id = 100; id < 110; id++) await orm.em.fork().execute(byId(id));
  expect([await sentOfTwo(byId(1)), await sentOfTwo(NAMES)]).toEqual([2, 1]);
  expect((await explain(() => orm.em.fork().execute(byId(1)))).reads[0].detail).toMatch('seldom repeat');
  spies[0].mockReturnValue(0);
  expect(await sentOfTwo(byId(1))).toBe(1);
  spies[0].mockReturnValue(0.5);
  expect(await sentOfTwo(byId(1))).toBe(0);
});
