import { BigIntType, Collection, DecimalType, EntitySchema, raw, Type } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates, calculate } from '../../../src/aggregates.ts';
import { isMissing } from '../../support/databases.ts';
import { failure } from '../../support/failure.ts';
import { createWorld } from '../../support/world.ts';

/** Stored in tenths, which SQL turns into wholes. */
class TenthsType extends Type {
  convertToDatabaseValueSQL = (key) => `(${key} * 10)`;
  convertToJSValueSQL = (key) => `(${key} / 10)`;
  convertToJSValue = (value) => Number(value);
  getColumnType = () => 'int';
}

async function ledger(database, rows) {
  class Account {
    entries = new Collection(this);
  }
  class Entry {}
  const maybe = (type, more) => ({ type, nullable: true, ...more });
  const entities = [
    new EntitySchema({
      class: Account,
      properties: {
        id: { type: new BigIntType(), primary: true, autoincrement: false },
        entries: { kind: '1:m', entity: () => Entry, mappedBy: 'account' },
      },
    }),
    new EntitySchema({
      class: Entry,
      properties: {
        id: { type: 'integer', primary: true },
        account: { kind: 'm:1', entity: () => Account },
        amount: maybe('decimal', { precision: 30, scale: 2 }),
        fine: maybe('decimal', { precision: 30, scale: 12 }),
        loose: maybe(new DecimalType('number'), { precision: 10, scale: 2 }),
        big: maybe(new BigIntType(), { unsigned: false }),
        bigNumber: maybe(new BigIntType('number')),
        bigText: maybe(new BigIntType('string')),
        whole: maybe('integer'),
        tenths: maybe(new TenthsType()),
        size: { enum: true, items: ['S', 'M', 'L'], customOrder: ['S', 'M', 'L'], nullable: true },
        data: maybe('json'),
      },
    }),
  ];
  const world = await createWorld({ entities, database });
  const fork = () => world.oracle.em.fork();
  await world.sql(`insert into account values (1), (2), (3), (9007199254740992), (9007199254740993)`);
  // So that a few rows can add up past 2^53.
  const widen = { postgres: 'alter whole type bigint', mariadb: 'modify whole bigint' }[database];
  if (widen) await world.sql(`alter table entry ${widen}`);
  for (const row of rows) {
    const all = { account_id: 1, ...row };
    await world.sql(`insert into entry (${Object.keys(all)}) values (${Object.values(all)})`);
  }
  return {
    ...world,
    Account,
    Entry,
    fork,
    of: (measures, owner = 1) => aggregates(Account, measures).get(fork(), owner),
  };
}

const times = (n, row) => Array(n).fill(row);

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  describe.skipIf(database !== 'postgres' && isMissing(database))(`on ${database}`, () => {
    test('a decimal stays exact text', async () => {
      const rows = [
        ...times(10, { amount: 0.1, fine: 0.000000000001, loose: 0.1 }),
        ...times(20, { amount: '9999999999999.99' }),
      ];
      const { of, Account, fork } = await ledger(database, [
        ...rows,
        { account_id: 2, amount: 0.1 },
        { account_id: 2, amount: 0.2 },
      ]);
      const measures = {
        total: { sum: 'entries.amount' },
        fine: { sum: 'entries.fine' },
        loose: { sum: 'entries.loose' },
        mean: { avg: 'entries.amount' },
      };
      expect(await of(measures)).toEqual({
        total: '200000000000000.80',
        fine: '0.000000000010',
        loose: 1,
        mean: expect.stringMatching(/^6666666666666\.6933+$/),
      });
      expect(await of(measures, 2)).toMatchObject({ total: '0.30', mean: '0.15' });
      const twice = { sum: ['entries.amount', 'entries.account.entries.amount'] };
      const found = await aggregates(Account, { ...measures, twice }).find(fork(), {
        total: '0.3',
        mean: 0.15,
        twice: '0.90',
      });
      expect(found.map(({ id, twice }) => [id, twice])).toEqual([[2n, '0.90']]);
    });

    test('a bigint stays whole, as a value and as a key', async () => {
      const rows = [...times(3, { big: '9223372036854775807', big_text: '9007199254740993' }), { big: -5 }];
      const { of, Account, fork } = await ledger(database, [...rows, { account_id: '9007199254740993', big: 1 }]);
      const measures = { total: { sum: 'entries.big' }, top: { max: 'entries.big' }, text: { sum: 'entries.bigText' } };
      expect(await of(measures)).toEqual({
        total: 3n * (2n ** 63n - 1n) - 5n,
        top: 2n ** 63n - 1n,
        text: '27021597764222979',
      });
      const counts = await aggregates(Account, { n: { count: 'entries' } }).load(fork(), [
        2n ** 53n,
        2n ** 53n + 1n,
        '9007199254740993',
      ]);
      expect(counts).toEqual([{ n: 0 }, { n: 1 }, { n: 1 }]);
    });

    test('an integer sum past 2^53 is an error for that owner, never rounded', async () => {
      const half = { big_number: 2 ** 52, whole: 2 ** 52 };
      const safe = { account_id: 2, big_number: Number.MAX_SAFE_INTEGER, whole: Number.MAX_SAFE_INTEGER };
      const { Account, Entry, fork } = await ledger(database, [half, half, { big_number: 1, whole: 1 }, safe]);
      for (const name of ['bigNumber', 'whole']) {
        const [stats, em] = [aggregates(Account, { total: { sum: `entries.${name}` } }), fork()];
        const [first, second] = await Promise.allSettled([stats.get(em, 1), stats.get(em, 2)]);
        expect(first.reason).toEqual(failure('UNSUPPORTED', `Map '${name}' as a bigint or a decimal`));
        expect(second.value).toEqual({ total: Number.MAX_SAFE_INTEGER });
        await expect(calculate(em, Entry, { values: { total: { sum: name } } })).rejects.toEqual(
          failure('UNSUPPORTED', "Measure 'total'"),
        );
      }
    });

    test('no rows give zero in the type, null or the default', async () => {
      const { of, Entry, fork } = await ledger(database, [{}]);
      const measures = (path, over) => ({
        ...{
          n: { count: `${path}amount` },
          decimal: { sum: `${path}amount` },
          big: { sum: `${path}big` },
          number: { sum: `${path}loose` },
        },
        ...{ low: { min: `${path}amount` }, mean: { avg: `${path}big` }, own: { sql: raw('max(big)'), ...over } },
        ...{
          none: { count: `${path}big`, default: null },
          list: { max: `${path}size`, default: [] },
          dash: { sum: `${path}big`, default: '-' },
        },
      });
      const empty = {
        n: 0,
        decimal: '0.00',
        big: 0n,
        number: 0,
        low: null,
        mean: null,
        own: null,
        none: null,
        list: [],
        dash: '-',
      };
      for (const owner of [1, 2]) expect(await of(measures('entries.', { over: 'entries' }), owner)).toEqual(empty);
      const values = { ...measures(''), rows: { sql: raw('count(*)') } };
      expect(await calculate(fork(), Entry, { values, where: { id: 0 } })).toEqual({ ...empty, rows: null });
      expect(await calculate(fork(), Entry, { values, where: { id: 0 }, groupBy: ['size'] })).toEqual([]);
    });

    test("a type's own SQL applies to values and to comparisons", async () => {
      const { Account, Entry, fork } = await ledger(database, [
        { tenths: 20 },
        { tenths: 50 },
        { account_id: 2, tenths: 60 },
      ]);
      const stats = aggregates(Account, {
        total: { sum: 'entries.tenths' },
        top: { max: 'entries.tenths' },
        mean: { avg: 'entries.tenths' },
      });
      expect(await stats.find(fork(), { total: 7, top: { $lt: 6 }, mean: 3.5 })).toMatchObject([
        { id: 1n, total: 7, top: 5, mean: 3.5 },
      ]);
      const groups = await calculate(fork(), Entry, { groupBy: 'tenths', values: { n: { count: '*' } } });
      expect(groups.map(({ tenths }) => tenths)).toEqual([2, 5, 6]);
    });

    test('groups follow a custom order, with null last', async () => {
      const { Entry, fork } = await ledger(
        database,
        ["'L'", 'null', "'S'", "'M'", "'S'"].map((size) => ({ size })),
      );
      const values = { n: { count: '*' }, marked: { sql: raw("max('?')"), where: { size: { $ne: 'M' } } } };
      expect(await calculate(fork(), Entry, { groupBy: ['size'], values })).toEqual([
        { size: 'S', n: 2, marked: '?' },
        { size: 'M', n: 1, marked: null },
        { size: 'L', n: 1, marked: '?' },
        { size: null, n: 1, marked: null },
      ]);
      expect(await calculate(fork(), Entry, { values: { marked: { sql: raw("max('?')") } } })).toEqual({ marked: '?' });
    });
  });
}

test('raw SQL gives what the driver does, and can be sorted by', async () => {
  const { Account, fork, of } = await ledger('postgres', [
    { big: 1 },
    { big: 2 },
    { big: 9 },
    { account_id: 2, big: 5 },
  ]);
  const median = {
    sql: raw((alias) => `percentile_cont(?) within group (order by ${alias}.big)`, [0.5]),
    over: 'entries',
  };
  const stats = aggregates(Account, {
    median,
    all: { sql: raw('array_agg(big::int order by id)'), over: 'entries', where: { big: { $gt: 1n } } },
  });
  const found = await stats.find(fork(), { median: { $gt: 1 } }, { orderBy: { median: 'desc' } });
  expect(found).toMatchObject([
    { median: 5, all: [5] },
    { median: 2, all: [2, 9] },
  ]);
  const orderBy = { entries: { data: { "a' || pg_sleep(1) || '": 'asc' } } };
  await expect(stats.find(fork(), {}, { orderBy })).rejects.toEqual(failure('INVALID_OPTION', 'pg_sleep'));
  await expect(of({ top: { max: 'entries.data' } })).rejects.toEqual(failure('INVALID_OPTION', 'has no order'));
});

test("PostgreSQL's NaN is passed on", async () => {
  const { of } = await ledger('postgres', [{ amount: "'NaN'" }, { amount: 1 }]);
  expect(await of({ total: { sum: 'entries.amount' }, mean: { avg: 'entries.amount' } })).toEqual({
    total: 'NaN',
    mean: 'NaN',
  });
});
