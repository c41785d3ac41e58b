import { EntitySchema } from '@mikro-orm/core';
import { DateTime } from 'luxon';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { calculate } from '../../../src/aggregates.ts';
import { isMissing } from '../../support/databases.ts';
import { firstDayOf } from '../../support/measure-oracle.ts';
import { createWorld } from '../../support/world.ts';

async function visits(database, times, { orm, columnType } = {}) {
  const Visit = new EntitySchema({
    name: 'Visit',
    properties: {
      id: { type: 'integer', primary: true },
      at: { type: 'datetime', length: 3, nullable: true, ...(columnType && { columnType }) },
      day: { type: 'date', nullable: true },
      page: { type: 'string', nullable: true },
    },
  });
  const world = await createWorld({ entities: [Visit], database, orm });
  const fork = () => world.oracle.em.fork();
  const rows = times.map((one) => (one?.page === undefined ? { at: one } : one));
  const dated = rows.map(({ at, page = null }) =>
    at === null ? { at, day: null, page } : { at: new Date(at), day: new Date(at).toISOString().slice(0, 10), page },
  );
  for (let from = 0; from < dated.length; from += 400) await fork().insertMany(Visit, dated.slice(from, from + 400));
  const by = async (period, options, groupBy = (own) => [own]) => {
    const groups = groupBy({ start: { by: 'at', period, ...options } });
    const found = await calculate(fork(), Visit, { groupBy: groups, values: { n: { count: '*' } } });
    return found.map((row) =>
      Object.values(row)
        .map((one) => one?.toISOString?.().replace(':00.000Z', '') ?? one)
        .map(String)
        .join(' '),
    );
  };
  /** What loading the visits gives. */
  const expected = async (period, zone) => {
    const days = (await fork().findAll(Visit)).map(({ at }) => firstDayOf(at, period, zone)).sort();
    const startOf = (day) => DateTime.fromISO(day, { zone }).toJSDate().toISOString().replace(':00.000Z', '');
    return [...new Set(days)].map((day) => `${startOf(day)} ${days.filter((one) => one === day).length}`);
  };
  return { ...world, Visit, fork, by, expected };
}

/** Each half hour, and the moment before it, for some days from each of these. */
const around = (days, ...starts) =>
  starts.flatMap((start) =>
    Array.from({ length: days * 96 }, (_, i) => Date.parse(start) + (i >> 1) * 1_800_000 - (i & 1)),
  );

function inProcessZone(zone) {
  vi.stubEnv('TZ', zone);
  onTestFinished(() => vi.unstubAllEnvs());
}

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  describe.skipIf(database !== 'postgres' && isMissing(database))(`on ${database}`, () => {
    test('the day of a change to summer time has 23 hours, and that of the change back 25', async () => {
      const hours = ['2026-03-27T23:00Z', '2026-10-23T22:00Z'].flatMap((start) =>
        Array.from({ length: 72 }, (_, i) => Date.parse(start) + i * 3_600_000),
      );
      const { by, oracleLog } = await visits(database, hours);
      oracleLog.length = 0;
      expect(await by('day', { timeZone: 'Europe/Oslo' })).toEqual([
        ...['2026-03-27T23:00 24', '2026-03-28T23:00 23', '2026-03-29T22:00 24', '2026-03-30T22:00 1'],
        ...['2026-10-23T22:00 24', '2026-10-24T22:00 25', '2026-10-25T23:00 23'],
      ]);
      expect(oracleLog).toHaveLength(1);
    });

    test('each period is right in zones that change at midnight, by half an hour, or never', async () => {
      const { by, expected } = await visits(
        database,
        around(3, '2026-03-30', '2026-04-03', '2026-09-05', '2026-10-02', '2026-12-30', '1969-12-30'),
      );
      for (const zone of [
        'UTC',
        'America/Santiago',
        'Australia/Lord_Howe',
        'Asia/Kathmandu',
        'Pacific/Kiritimati',
        'CET',
      ]) {
        for (const period of ['day', 'week', 'month', 'quarter', 'year']) {
          expect(await by(period, { timeZone: zone }), `${period} in ${zone}`).toEqual(await expected(period, zone));
        }
      }
      expect(await by('day')).toEqual(await expected('day', 'UTC'));
      expect(await by('day', { timeZone: '+02:00' })).toEqual(await expected('day', 'Etc/GMT-2'));
    });

    test.each([
      ['the process', { forceUtcTimezone: false }],
      ['UTC', { forceUtcTimezone: true }],
    ])('a column with no zone is read as written, in the zone of %s', async (_, orm) => {
      inProcessZone('America/New_York');
      const columnType = database === 'postgres' ? 'timestamp(3)' : undefined;
      const { by, expected } = await visits(
        database,
        around(2, '2026-03-07T12:00Z', '2026-03-28', '2026-10-31T12:00Z'),
        { orm, columnType },
      );
      for (const zone of ['UTC', 'Europe/Oslo', 'America/New_York', 'America/Denver']) {
        const all = await expected('day', zone);
        expect(await by('day', { timeZone: zone }), zone).toEqual(all);
        expect(await by('day', { timeZone: zone, from: '2026-03-08', to: '2026-03-08' })).toEqual(all.slice(1, 2));
      }
    });

    test('a time outside the usual years costs a second statement, and is right', async () => {
      const { by, expected, oracleLog } = await visits(
        database,
        around(1, '1850-06-30', '2026-06-30', '2345-06-30', '9000-06-30', '9000-12-31'),
      );
      const all = await expected('month', 'Europe/London');
      oracleLog.length = 0;
      const found = await by('month', { timeZone: 'Europe/London' });
      // Luxon rounds an offset to whole minutes.
      expect([found[0].split(' ')[1], found.slice(1), oracleLog.length]).toEqual([
        all[0].split(' ')[1],
        all.slice(1),
        2,
      ]);
    });

    test('an hour that the clocks repeat is two, and one that they skip is none', async () => {
      const { by, oracleLog } = await visits(database, ['2024-10-27T00:30Z', '2024-10-27T01:30Z', null]);
      const oslo = (period, range) => by(period, { timeZone: 'Europe/Oslo', ...range });
      oracleLog.length = 0;
      expect(await oslo('hour')).toEqual(['2024-10-27T00:00 1', '2024-10-27T01:00 1', 'null 1']);
      expect(await oslo('minute')).toEqual(['2024-10-27T00:30 1', '2024-10-27T01:30 1', 'null 1']);
      expect(await oslo('hourOfDay')).toEqual(['2 2', 'null 1']);
      expect(await oslo('hour', { from: '2024-10-27 01:15', to: '2024-10-27 03:00' })).toEqual([
        ...['2024-10-26T23:00 0', '2024-10-27T00:00 1', '2024-10-27T01:00 1', '2024-10-27T02:00 0'],
      ]);
      expect(await oslo('hour', { from: '2024-10-27T02:30+01:00' })).toEqual(['2024-10-27T01:00 1']);
      expect(await oslo('hour', { from: '2024-10-27', to: '2024-10-27' })).toHaveLength(25);
      expect(await oslo('hour', { from: '2024-03-31', to: '2024-03-31' })).toHaveLength(23);
      expect(await oslo('minute', { from: '2024-03-31 01:59', to: '2024-03-31 03:00' })).toEqual([
        ...['2024-03-31T00:59 0', '2024-03-31T01:00 0'],
      ]);
      expect(oracleLog).toHaveLength(8);
    });

    test("an hour starts on the zone's clock, or where that moves by a part of an hour", async () => {
      const { by } = await visits(database, ['1969-12-31T23:59:59.999Z', '2024-04-06T15:10Z', '2024-10-05T15:40Z']);
      expect(await by('hour', { timeZone: '+05:45' })).toEqual([
        ...['1969-12-31T23:15 1', '2024-04-06T14:15 1', '2024-10-05T15:15 1'],
      ]);
      expect((await by('minute'))[0]).toBe('1969-12-31T23:59 1');
      expect((await by('minute', { timeZone: 'Africa/Monrovia' }))[0]).toBe('1969-12-31T23:59:30.000Z 1');
      const lordHowe = (day) =>
        by('hour', { timeZone: 'Australia/Lord_Howe', from: `${day} 01:00`, to: `${day} 03:00` });
      expect(await lordHowe('2024-04-07')).toEqual([
        ...['2024-04-06T14:00 0', '2024-04-06T15:00 1', '2024-04-06T15:30 0', '2024-04-06T16:30 0'],
      ]);
      expect(await lordHowe('2024-10-06')).toEqual(['2024-10-05T14:30 0', '2024-10-05T15:30 1', '2024-10-05T16:00 0']);
    });

    test('in a column with no zone, a range keeps the rows of a repeated hour as they are read', async () => {
      inProcessZone('America/New_York');
      const { by } = await visits(database, ['2026-11-01T04:30Z', '2026-11-01T05:30Z', '2026-11-01T07:30Z'], {
        orm: { forceUtcTimezone: false },
        columnType: database === 'postgres' ? 'timestamp(3)' : undefined,
      });
      const all = ['2026-11-01T04:00 1', '2026-11-01T05:00 1', '2026-11-01T06:00 0', '2026-11-01T07:00 1'];
      for (const timeZone of ['UTC', 'America/New_York', 'Europe/Oslo']) {
        expect(await by('hour', { timeZone, to: '2026-11-01T05:00Z' })).toEqual(all.slice(0, 2));
        expect(await by('hour', { timeZone, from: '2026-11-01T06:00Z' })).toEqual(all.slice(2));
      }
    });

    test('a week starts on any day, and the days of the week are sorted from it', async () => {
      const { by } = await visits(database, ['2024-10-26T21:59Z', '2024-10-26T22:00Z', '2024-10-28T12:00Z']);
      const oslo = (period, options) => by(period, { timeZone: 'Europe/Oslo', ...options });
      expect(await oslo('week', { weekStart: 'sunday' })).toEqual(['2024-10-19T22:00 1', '2024-10-26T22:00 2']);
      expect(await oslo('week', { weekStart: 'Saturday' })).toEqual(['2024-10-25T22:00 3']);
      expect(await oslo('dayOfWeek')).toEqual(['1 1', '6 1', '7 1']);
      expect(await oslo('dayOfWeek', { weekStart: 'sunday' })).toEqual(['7 1', '1 1', '6 1']);
    });

    test("from and to limit a cycle's rows, and fill in all its slots", async () => {
      const { by } = await visits(database, ['2023-12-31T23:30Z', '2025-01-15T12:00Z', '2025-03-31T12:00Z', null]);
      const oslo = (period, range) => by(period, { timeZone: 'Europe/Oslo', ...range });
      const counts = async (...given) => (await oslo(...given)).map((line) => line.split(' ')[1]).join('');
      expect(await oslo('monthOfYear')).toEqual(['1 2', '3 1', 'null 1']);
      expect(await counts('monthOfYear', { from: '2025-01-20' })).toBe('101000000000');
      expect(await counts('dayOfWeek', { from: '1000-01-01', to: '2025-01-15' })).toBe('1010000');
      expect(await counts('hourOfDay', { to: '2025-03-31' })).toBe('100000000000011000000000');
    });

    test('from and to choose whole periods, and fill in those with no rows', async () => {
      const times = ['2026-01-31T22:30Z', '2026-01-31T23:30Z', '2026-04-30T21:59Z', '2026-04-30T22:00Z', null];
      const { by, fork, Visit } = await visits(database, times);
      const oslo = (range) => by('month', { timeZone: 'Europe/Oslo', ...range });
      const [january, february, march, april, may] = [
        '2025-12-31T23:00 1',
        '2026-01-31T23:00 1',
        '2026-02-28T23:00 0',
        '2026-03-31T22:00 1',
        '2026-04-30T22:00 1',
      ];
      expect(await oslo({})).toEqual([january, february, april, may, 'null 1']);
      expect(await oslo({ from: '2026-02-14', to: '2026-04-01' })).toEqual([february, march, april]);
      expect(await oslo({ from: new Date('2026-01-31T23:00Z'), to: '2026-03-31T22:00:00Z' })).toEqual([
        february,
        march,
        april,
      ]);
      expect(await oslo({ from: '2026-03-01' })).toEqual([march, april, may]);
      expect(await oslo({ to: '2026-03-31 23:59' })).toEqual([january, february, march]);
      expect(await by('week', { from: '2027-01-01', to: '2027-01-04' })).toEqual([
        '2026-12-28T00:00 0',
        '2027-01-04T00:00 0',
      ]);
      const dates = { by: 'day', timeZone: 'America/Denver', from: '2026-01-31', to: '2026-02-01' };
      expect(await by('day', dates)).toEqual(['2026-01-31T07:00 2', '2026-02-01T07:00 0']);
      const values = { n: { count: '*' }, last: { max: 'at' }, mean: { avg: 'id', default: 0 } };
      const empty = await calculate(fork(), Visit, {
        values,
        groupBy: [{ year: { by: 'at', period: 'year', from: '2020-05-05', to: '2020-05-05' } }],
      });
      expect(empty).toEqual([{ year: new Date('2020-01-01'), n: 0, last: null, mean: 0 }]);
    });

    test('each other group that has rows gets every period, in the order of the groups', async () => {
      const { by } = await visits(database, [
        { at: '2026-02-01', page: 'b' },
        { at: '2026-01-01', page: null },
        { at: '2026-01-01', page: 'a' },
        { at: '2025-01-01', page: 'c' },
      ]);
      const range = { from: '2026-01-01', to: '2026-02-01' };
      const [january, february] = ['2026-01-01T00:00', '2026-02-01T00:00'];
      expect(await by('month', range, (own) => ['page', own])).toEqual([
        ...[
          `a ${january} 1`,
          `a ${february} 0`,
          `b ${january} 0`,
          `b ${february} 1`,
          `null ${january} 1`,
          `null ${february} 0`,
        ],
      ]);
      expect(await by('month', range, (own) => [own, 'page'])).toEqual([
        ...[
          `${january} a 1`,
          `${january} b 0`,
          `${january} null 1`,
          `${february} a 0`,
          `${february} b 1`,
          `${february} null 0`,
        ],
      ]);
      expect(await by('month', { from: '2030-01-01', to: '2030-02-01' }, (own) => ['page', own])).toEqual([]);
    });
  });
}

test('a day that a zone skipped is not filled in', async () => {
  const { by } = await visits('postgres', [null]);
  const days = await by('day', { timeZone: 'Pacific/Apia', from: '2011-12-29', to: '2011-12-31' });
  expect(days).toEqual(['2011-12-29T10:00 0', '2011-12-30T10:00 0']);
});

test("the session's zone does not count, and an infinite time is in no period", async () => {
  const { fork, Visit, sql } = await visits('postgres', ['2026-01-31T23:30Z', null]);
  await sql("insert into visit (at) values ('infinity'), ('-infinity')");
  for (const [period, start] of [
    ['month', '2026-01-31T23:00Z'],
    ['week', '2026-01-25T23:00Z'],
    ['hour', '2026-01-31T23:00Z'],
    ['hourOfDay', 0],
    ['monthOfYear', 2],
  ]) {
    for (const timeZone of ['Europe/Oslo', '+01:00']) {
      const found = await fork().transactional(async (em) => {
        await em.execute("set local time zone 'Asia/Tokyo'");
        return calculate(em, Visit, {
          values: { n: { count: '*' } },
          groupBy: [{ start: { by: 'at', period, timeZone } }],
        });
      });
      expect(found).toEqual([
        { start: typeof start === 'string' ? new Date(start) : start, n: 1 },
        { start: null, n: 3 },
      ]);
    }
  }
});

test.skipIf(isMissing('sqlite'))("SQLite's own text for a time counts beside MikroORM's number", async () => {
  const { by, fork, Visit, sql } = await visits('sqlite', ['2026-03-01T10:00Z'], { orm: { forceUtcTimezone: true } });
  await sql("insert into visit (at) values ('2026-01-31 23:30:00')");
  expect(await by('month', { timeZone: 'Europe/Oslo', from: '2026-02-01' })).toEqual([
    '2026-01-31T23:00 1',
    '2026-02-28T23:00 1',
  ]);
  const ends = await calculate(fork(), Visit, { values: { first: { min: 'at' }, last: { max: 'at' } } });
  expect(ends).toEqual({ first: new Date('2026-01-31T23:30Z'), last: new Date('2026-03-01T10:00Z') });
});
