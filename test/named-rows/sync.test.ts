import { fork } from 'node:child_process';
import { once } from 'node:events';
import { IsolationLevel, TransactionContext } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { namedRows } from '../../src/named-rows.ts';
import { billing, DATABASES, STATUSES, writesIn } from '../support/billing.ts';
import { failure } from '../support/failure.ts';
import { gate } from '../support/world.ts';

const SEED = `insert into status (id, code, label, final, note) values (70, 'paid', 'PAID', false, 'mine'), (80, 'old', 'Old', false, null)`;
const NOT_UNIQUE = { properties: { code: { type: 'string', length: 20 } } };

const WAITING = {
  postgres: "select 1 from pg_stat_activity where wait_event_type = 'Lock' and datname = current_database()",
  mariadb: "select 1 from information_schema.processlist where db = database() and info like '%in share mode'",
};
const waitsForLock = (orm, database) =>
  expect.poll(() => orm.em.fork().execute(WAITING[database]), { interval: 5, timeout: 20_000 }).toHaveLength(1);

describe.each(DATABASES)('on %s', (database) => {
  test('diff lists what sync then mends, and ids, other columns and other rows stay', async () => {
    const { statuses, em, sent, stored } = await billing({ database, seed: SEED });
    const toMend = [
      { name: 'draft', kind: 'missing' },
      {
        name: 'paid',
        kind: 'different',
        values: { label: { declared: 'Paid', stored: 'PAID' }, final: { declared: true, stored: false } },
      },
    ];
    const unlisted = { name: 'old', kind: 'unlisted' };
    const diffing = await sent(async () => expect(await statuses.diff(em)).toEqual([...toMend, unlisted]));
    expect(writesIn(diffing)).toEqual([]);

    expect(await statuses.sync(em)).toEqual(toMend);
    expect(await stored('id', 'code', 'label', 'final', 'note')).toEqual(
      expect.arrayContaining([
        [70, 'paid', 'Paid', true, 'mine'],
        [80, 'old', 'Old', false, null],
        [statuses.rows.draft.id, 'draft', 'Draft', false, null],
      ]),
    );
    expect(await statuses.diff(em)).toEqual([unlisted]);
  });

  test('when all is equal, sync sends one select and keeps the loaded rows', async () => {
    const { statuses, em, sent } = await billing({ database });
    await statuses.sync(em);
    const { paid } = statuses.rows;
    expect(await sent(async () => expect(await statuses.sync(em)).toEqual([]))).toEqual([
      expect.stringMatching(/^select/),
    ]);
    expect(statuses.rows.paid).toBe(paid);
  });

  test('sync reads the database, and not memory that is out of date', async () => {
    const { statuses, em, sql, cache } = await billing({ database });
    await cache.warm();
    await sql(
      `insert into status (id, code, label, final) values (7, 'draft', 'Draft', false), (8, 'paid', 'Paid', true)`,
    );
    expect(await statuses.sync(em)).toEqual([]);
    expect(statuses.rows.paid.id).toBe(8);

    await sql(`update status set label = 'Broken' where id = 8`);
    expect(await statuses.sync(em)).toMatchObject([{ name: 'paid', kind: 'different' }]);
  });

  test.each([
    ['a required value is left out', {}, 'label'],
    ['a value is null', { label: null }, 'label'],
    ['a value has the wrong type', { label: 'Void', stage: { nonsense: 1 } }, "'void'"],
    ['a foreign key leads nowhere', { label: 'Void', stage: 404 }, /foreign key/i],
  ])('if %s, nothing is written and the error names the row', async (_, values, text) => {
    const { statuses, em, stored } = await billing({ database, seed: SEED, rows: { ...STATUSES, void: values } });
    const error = await statuses.sync(em).catch((caught) => caught);
    expect(error).toMatchObject({ code: 'INVALID_OPTION', entity: 'Status', value: 'void' });
    expect(error.message).toMatch(text);
    expect(await stored('label')).toEqual([['PAID'], ['Old']]);
  });

  test("a bad row leaves the caller's transaction usable, and its pending changes unflushed", async () => {
    const { Status, Stage, em, stored, oracle } = await billing({ database });
    const statuses = namedRows(Status, 'code', { ...STATUSES, void: { label: 'Void', stage: 404 } });
    await em.transactional(async (tx) => {
      const pending = tx.create(Stage, { code: 'pending' });
      await expect(statuses.sync(tx)).rejects.toMatchObject({ value: 'void' });
      expect(pending.id).toBe(undefined);
    });
    expect(await stored('code')).toEqual([]);
    expect(await oracle.em.fork().count(Stage)).toBe(1);
  });

  test("a rollback of the caller's transaction undoes the sync", async () => {
    const { statuses, em, stored } = await billing({ database });
    await em.begin();
    await statuses.sync(em);
    expect(await TransactionContext.create(em, () => statuses.rows.paid.label)).toBe('Paid');
    await em.rollback();
    expect(await stored('code')).toEqual([]);
    expect(() => statuses.using(em).rows.paid).toThrow(failure('NOT_CACHED', 'not loaded'));
  });

  test('it is one transaction even with disableTransactions', async () => {
    const rows = { ...STATUSES, void: {} };
    const { statuses, orm, stored } = await billing({ database, rows, orm: { disableTransactions: true } });
    await expect(statuses.sync(orm.em)).rejects.toMatchObject({ value: 'void' });
    expect(await stored('code')).toEqual([]);
  });

  test.each([
    ['a unique key', undefined],
    ['a key with no constraint', NOT_UNIQUE],
  ])('processes that start together insert each row once, with %s', async (_, status) => {
    const { statuses, spawn, stored } = await billing({ database, status });
    const processes = await Promise.all([1, 2, 3, 4].map(() => spawn()));
    // Each has found the table empty before any takes the lock.
    const pauses = processes.map((one) => one.pauseAfter(/from .status./));
    const syncs = Promise.all(processes.map(({ orm }) => statuses.sync(orm.em)));
    await Promise.all(pauses.map(({ reached }) => reached));
    for (const { resume } of pauses) resume();

    expect((await syncs).flat()).toHaveLength(2);
    const ids = Object.fromEntries(await stored('code', 'id'));
    expect(await stored('code')).toEqual([['draft'], ['paid']]);
    for (const { orm } of processes) expect(statuses.using(orm.em).rows.paid.id).toBe(ids.paid);
  });

  test.skipIf(database === 'sqlite')('a sync waits for one in a migration that has not committed', async () => {
    const { statuses, em, spawn, stored, oracle } = await billing({ database, status: NOT_UNIQUE });
    const other = await spawn();
    const [synced, commit] = [gate(), gate()];
    const migration = em.transactional(async (tx) => {
      synced.open(await statuses.sync(tx));
      await commit;
    });
    await synced;
    const second = statuses.sync(other.orm.em);
    await waitsForLock(oracle, database);
    commit.open();
    await migration;
    expect(await second).toEqual([]);
    expect(await stored('code')).toEqual([['draft'], ['paid']]);
  });

  test('a value may name a row of another declaration, whatever its id', async () => {
    const seed = `insert into stage (id, code) values (50, 'closed'), (60, 'other')`;
    const { Status, Stage, em, sql, stored } = await billing({ database, seed });
    const stages = namedRows(Stage, 'code', { open: {}, closed: {} });
    const statuses = namedRows(Status, 'code', {
      draft: { label: 'Draft', stage: stages.ref('open') },
      paid: { label: 'Paid', stage: stages.ref('closed') },
    });
    expect(await statuses.diff(em)).toMatchObject([{ kind: 'missing' }, { kind: 'missing' }]);
    await expect(statuses.sync(em)).rejects.toEqual(
      failure('INVALID_OPTION', "'draft' has 'open' for 'stage', which the table of Stage lacks. Sync its rows first"),
    );
    expect(await stored('code')).toEqual([]);

    await stages.sync(em);
    await statuses.sync(em);
    expect(statuses.rows.paid.stage.id).toBe(50);
    expect(stages.nameOf(statuses.rows.draft.stage)).toBe('open');

    await sql(`update status set stage_id = case code when 'draft' then 50 else 60 end`);
    expect((await statuses.sync(em)).map(({ values }) => values.stage)).toEqual([
      { declared: 'open', stored: 'closed' },
      { declared: 'closed', stored: 60 },
    ]);
    expect(await statuses.diff(em)).toEqual([]);
  });

  test('rows may name each other, in any order and in a circle', async () => {
    const rows = {
      draft: { label: 'Draft', next: 'paid' },
      paid: { label: 'Paid', next: 'draft' },
      void: { label: 'Void', next: 'void' },
    };
    const { statuses, em } = await billing({ database, rows });
    await statuses.sync(em);
    expect(Object.values(statuses.rows).map(({ next }) => statuses.nameOf(next))).toEqual(['paid', 'draft', 'void']);
    expect(await statuses.sync(em)).toEqual([]);
  });

  test('a declared id is used for the insert, and never changed', async () => {
    const rows = { draft: { id: 5, label: 'Draft' }, paid: { id: 6, label: 'Paid' } };
    const { statuses, em } = await billing({ database, rows, seed: SEED });
    await statuses.sync(em);
    expect([statuses.rows.draft.id, statuses.rows.paid.id]).toEqual([5, 70]);
    expect(await statuses.sync(em)).toEqual([]);
  });

  test('a row may declare its key, and a name may be a number or any text', async () => {
    const { Status, em } = await billing({ database });
    const odd = ["it's ?", '__proto__', 'constructor', 'blå'];
    const byText = namedRows(Status, 'code', Object.fromEntries(odd.map((name) => [name, { label: name }])));
    const byId = namedRows(Status, 'id', {
      200: { code: 'ok', label: 'OK' },
      gone: { id: 410, code: 'x', label: 'X' },
    });
    for (const one of [byText, byId]) await one.sync(em);
    expect(odd.map((name) => byText.rows[name].code)).toEqual(odd);
    expect([byId.rows[200].code, byId.rows.gone.id, byId.nameOf(200)]).toEqual(['ok', 410, '200']);
    for (const one of [byText, byId]) expect(await one.sync(em)).toEqual([]);
  });

  test('a key that is stored in another case is the same row, if the finder would find it', async () => {
    const table = database === 'mariadb' ? {} : { caseInsensitive: ['code'] };
    const seed = `insert into status (id, code, label, final) values (70, 'PAID', 'Paid', true)`;
    const { statuses, em } = await billing({ database, table, seed });
    expect(await statuses.sync(em)).toContainEqual({
      name: 'paid',
      kind: 'different',
      values: { code: { declared: 'paid', stored: 'PAID' } },
    });
    expect(statuses.rows.paid).toMatchObject({ id: 70, code: 'paid' });
  });
});

test.skipIf(!DATABASES.includes('sqlite'))('real processes take turns at an SQLite file', async () => {
  const { orm, stored } = await billing({ database: 'sqlite', status: NOT_UNIQUE });
  const program = new URL('../programs/sync-rows.ts', import.meta.url);
  const children = [1, 2, 3].map(() => fork(program, [orm.config.get('dbName')], { execArgv: [] }));
  const exits = Promise.all(children.map((child) => once(child, 'exit')));
  const answers = () => Promise.all(children.map((child) => once(child, 'message').then(([message]) => message)));
  await answers();
  const written = answers();
  for (const child of children) child.send('go');
  expect((await exits).map(([code]) => code)).toEqual([0, 0, 0]);
  expect((await written).toSorted()).toEqual([0, 0, 20]);
  expect(await stored('code')).toHaveLength(20);
});

test('a default isolation level of serializable does not fail the second process', async () => {
  const before = `do $$ begin execute format('alter database %I set default_transaction_isolation = serializable', current_database()); end $$`;
  const { statuses, spawn, stored, oracle } = await billing({ before, status: NOT_UNIQUE });
  const [first, second] = await Promise.all([spawn(), spawn()]);
  const [inserted, read] = [first.pauseAfter(/^insert/), second.pauseAfter(/from "status"/)];
  const syncs = Promise.all([first, second].map(({ orm }) => statuses.sync(orm.em)));
  await Promise.all([inserted.reached, read.reached]);
  read.resume();
  await waitsForLock(oracle, 'postgres');
  inserted.resume();
  await syncs;
  expect(await stored('code')).toEqual([['draft'], ['paid']]);
});

test('in a transaction at repeatable read, the rows are there for that transaction', async () => {
  const { statuses, em } = await billing();
  const work = async (tx) => {
    await statuses.sync(tx);
    return statuses.rows.paid.label;
  };
  expect(await em.transactional(work, { isolationLevel: IsolationLevel.REPEATABLE_READ })).toBe('Paid');
});

test('an ORM with no cache can sync', async () => {
  const { statuses, oracle, stored } = await billing();
  await statuses.sync(oracle.em);
  expect(await stored('code')).toEqual([['draft'], ['paid']]);
});

test('a pool of one connection is enough', async () => {
  const { statuses, em } = await billing({ orm: { pool: { min: 0, max: 1 } } });
  await em.transactional((tx) => statuses.sync(tx));
  await statuses.sync(em);
  expect(statuses.rows.paid.label).toBe('Paid');
});

test('hooks and defaults act as in a flush, and only for rows that are written', async () => {
  const seen = [];
  const record = (what) => [({ entity }) => void seen.push(`${what} ${entity.code}`)];
  const status = {
    hooks: { beforeCreate: record('create'), beforeUpdate: record('update') },
    properties: { note: { type: 'string', nullable: true, onCreate: () => 'new', onUpdate: () => 'edited' } },
  };
  const { statuses, em, stored } = await billing({ status, seed: SEED });
  await statuses.sync(em);
  await statuses.sync(em);
  expect(seen).toEqual(['update paid', 'create draft']);
  expect(await stored('note')).toEqual([['new'], ['edited'], [null]]);
});

describe('filters', () => {
  const filters = { live: { cond: { final: false }, default: true } };

  test('a hidden row with a unique key is still the named row', async () => {
    const { statuses, em, stored } = await billing({ status: { filters } });
    await statuses.sync(em);
    expect(await statuses.sync(em)).toEqual([]);
    expect(await stored('code')).toEqual([['draft'], ['paid']]);
  });

  test('a hidden row whose key can repeat is refused, as each start would insert it again', async () => {
    const { statuses, em, stored } = await billing({ status: { filters, ...NOT_UNIQUE } });
    await expect(statuses.sync(em)).rejects.toEqual(failure('INVALID_OPTION', "'paid' is not found after its insert"));
    expect(await stored('code')).toEqual([]);
  });
});

describe('a wrong declaration', () => {
  test.each([
    [() => namedRows('Status', 'code', {}), 'INVALID_ARGUMENT', 'Pass an entity class or schema'],
    [(Status) => namedRows(Status, STATUSES), 'INVALID_ARGUMENT', 'Pass the name of the property'],
    [(Status) => namedRows(Status, 'code', ['paid']), 'INVALID_ARGUMENT', 'Pass the rows by name'],
    [(Status) => namedRows(Status, 'code', { paid: 'Paid' }), 'INVALID_OPTION', "The row 'paid' is 'Paid'"],
    [(Status) => namedRows(Status, 'code', { paid: { code: null } }), 'INVALID_OPTION', "null for its 'code'"],
    [(Status) => namedRows(Status, 'code', { a: {}, b: { code: 'a' } }), 'INVALID_OPTION', "same 'code' as 'a'"],
    [(Status) => namedRows(Status, 'code', STATUSES).ref('payd'), 'INVALID_ARGUMENT', "Did you mean 'paid'?"],
  ])('is refused at once: %#', (declare, code, text) => {
    expect(() => declare(class Status {})).toThrow(failure(code, text));
  });

  test('is refused against the metadata before any statement', async () => {
    const { Status, statuses, em, sent } = await billing();
    const refusals = [
      [namedRows(Status, 'cod', STATUSES), failure('UNKNOWN_PROPERTY', "Did you mean 'code'?")],
      [namedRows(Status, 'code', { paid: { lable: 'x' } }), failure('UNKNOWN_PROPERTY', "'paid' names 'lable'")],
      [namedRows(class Other {}, 'code', {}), failure('NOT_REGISTERED', 'no table for')],
    ];
    for (const [rows, error] of refusals)
      expect(await sent(() => expect(rows.sync(em)).rejects.toEqual(error))).toEqual([]);
    await expect(statuses.sync()).rejects.toEqual(failure('INVALID_ARGUMENT', 'sync() got undefined'));
    await expect(statuses.diff({})).rejects.toEqual(failure('INVALID_ARGUMENT', 'diff() got {}'));
  });

  test('may not give a relation a row of another entity', async () => {
    const { Status, statuses, em } = await billing();
    const wrong = namedRows(Status, 'code', { void: { label: 'Void', stage: statuses.ref('paid') } });
    await expect(wrong.diff(em)).rejects.toEqual(failure('INVALID_OPTION', "a row of Status for 'stage'"));
  });

  test('two stored rows with one key are an error', async () => {
    const seed = `insert into status (code, label) values ('paid', 'One'), ('paid', 'Two')`;
    const { statuses, em, cache } = await billing({ status: NOT_UNIQUE, seed });
    await expect(statuses.sync(em)).rejects.toEqual(failure('DUPLICATE_KEY', "the row 'paid'"));
    await cache.warm();
    expect(() => statuses.rows.paid).toThrow(failure('DUPLICATE_KEY', "the row 'paid'"));
  });
});
