// Times and numbers at the edges of what a column holds. The oracle is the property of the entity that has the value.
import { Collection, DateTimeType, DecimalType, EntitySchema, Type } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates, calculate } from '../../../src/aggregates.ts';
import { isMissing } from '../../support/databases.ts';
import { failure } from '../../support/failure.ts';
import { createWorld } from '../../support/world.ts';

class BoxedType extends Type {
  convertToDatabaseValue = (value) => value?.boxed ?? value;
  convertToJSValue = (value) => ({ boxed: value });
}

/** Each value is the only one of its owner, whose key is its place in `values` plus 1. They are in ascending order. */
async function readings(columns, values, options) {
  class Meter {
    readings = new Collection(this);
  }
  class Reading {}
  const id = { type: 'integer', primary: true, autoincrement: false };
  const readings = { kind: '1:m', entity: () => Reading, mappedBy: 'meter' };
  const meter = { kind: 'm:1', entity: () => Meter };
  const entities = [
    new EntitySchema({ class: Meter, properties: { id, readings } }),
    new EntitySchema({ class: Reading, properties: { id, meter, ...columns } }),
  ];
  const names = Object.keys(columns);
  const ids = values.map((_, i) => i + 1);
  const rows = ids.map((n) => `(${n}, ${n}, ${names.map(() => `'${values[n - 1]}'`)})`);
  const seed = `${options?.lenient ?? ''}insert into meter values ${ids.map((n) => `(${n})`)};
    insert into reading (id, meter_id, ${names}) values ${rows}`;
  const world = await createWorld({ entities, seed, ...options });
  const fork = () => world.orm.em.fork();
  const loaded = await world.oracle.em.fork().findAll(Reading, { orderBy: { id: 'asc' } });
  const measuresOf = (fn, prefix = 'readings.') =>
    Object.fromEntries(names.map((name) => [name, { [fn]: prefix + name }]));
  const expected = loaded.map((row) => Object.fromEntries(names.map((name) => [name, row[name]])));
  return { ...world, Meter, Reading, fork, ids, names, measuresOf, expected };
}

async function expectEntityValues({ Meter, Reading, fork, ids, names, measuresOf, expected }, functions) {
  for (const fn of functions) {
    const stats = aggregates(Meter, measuresOf(fn), { cache: true });
    for (const turn of ['miss', 'hit']) expect(await stats.load(fork(), ids), `${fn} ${turn}`).toEqual(expected);
    expect(await stats.find(fork(), {}, { orderBy: [{ [names[0]]: 'asc' }] }), fn).toMatchObject(expected);
    const grouped = await calculate(fork(), Reading, { groupBy: 'id', values: measuresOf(fn, '') });
    expect(grouped, fn).toMatchObject(expected);
  }
  for (const name of names) {
    const groups = await calculate(fork(), Reading, { groupBy: name, values: { n: { count: '*' } } });
    expect(groups, name).toEqual(expected.map((row) => ({ [name]: row[name], n: 1 })));
  }
}

const keysOf = (entities) => entities.map(({ id }) => id);

async function expectConditions({ Meter, Reading, fork, oracle, measuresOf }, fn, names, values) {
  const stats = aggregates(Meter, measuresOf(fn));
  for (const where of names.flatMap((name) => values.map((value) => ({ [name]: { $gt: value } })))) {
    const rows = await oracle.em.fork().find(Reading, where, { orderBy: { id: 'asc' } });
    expect(keysOf(await stats.find(fork(), where)), JSON.stringify(where)).toEqual(keysOf(rows));
  }
}

const timeColumns = (zoned, plain) => ({
  zoned: { type: 'Date', columnType: zoned },
  plain: { type: 'Date', columnType: plain },
  days: { type: 'Date', columnType: 'date' },
  daytext: { type: 'date' },
  zonedtext: { type: 'string', runtimeType: 'string', columnType: zoned },
  plaintext: { type: 'string', runtimeType: 'string', columnType: plain },
  typed: { type: new DateTimeType(), columnType: zoned },
  boxed: { type: new BoxedType(), columnType: zoned },
  boxeddate: { type: new BoxedType(), runtimeType: 'Date', columnType: plain },
});
const TIMES = [
  '-infinity',
  '0044-03-15 12:00:00 BC',
  '0050-06-01 12:00:00',
  '1850-06-01 12:00:00',
  '2026-06-01 12:00:00.123456',
  '12345-06-01 12:00:00',
  '290000-06-01 12:00:00',
  'infinity',
];

describe.each([
  { forceUtcTimezone: true },
  { forceUtcTimezone: false },
  { forceUtcTimezone: false, timezone: '+02:00' },
])('with %o', (orm) => {
  test('times are what entities hold', async () => {
    await expectEntityValues(await readings(timeColumns('timestamptz', 'timestamp'), TIMES, { orm }), ['min', 'max']);
  });

  test.skipIf(isMissing('mariadb'))("so are MariaDB's zero dates", async () => {
    const values = ['0000-00-00 00:00:00', '0050-06-01 12:00:00', '2026-00-00 00:00:00', '9999-12-31 12:00:00'];
    const options = { orm, database: 'mariadb', lenient: "set sql_mode = '';" };
    const world = await readings(timeColumns('datetime', 'datetime(3)'), values, options);
    await expectEntityValues(world, ['min', 'max']);
    await expectConditions(world, 'max', ['zoned', 'plaintext'], values.slice(0, 2));
  });

  test('a condition takes any time that em.find takes', async () => {
    const columns = timeColumns('timestamptz', 'timestamp');
    const world = await readings(columns, TIMES, { orm });
    await expectConditions(world, 'max', ['zoned', 'plain', 'days', 'plaintext'], TIMES);
    await expectConditions(
      world,
      'min',
      ['zonedtext'],
      world.expected.map(({ zonedtext }) => String(zonedtext)).filter((text) => /^\d|infinity/.test(text)),
    );
  });
});

test('a default can be infinity, and an impossible time is refused', async () => {
  const { Meter, fork, sql } = await readings({ at: { type: 'datetime' } }, ['2026-06-01', 'infinity']);
  await sql('insert into meter values (3)');
  const stats = aggregates(Meter, { last: { max: 'readings.at', default: '-infinity' } });
  const found = await stats.find(fork(), { last: { $lt: 'infinity' } }, { orderBy: { last: 'asc' } });
  expect(found).toMatchObject([{ id: 3, last: '-infinity' }, { id: 1 }]);
  for (const last of ['2026-13-01 00:00:00', 'infinite', new Date(NaN)])
    await expect(stats.find(fork(), { last })).rejects.toEqual(failure('INVALID_ARGUMENT', 'of its own type'));
});

test('NaN and the infinities are what entities hold', async () => {
  const columns = {
    exact: { type: 'decimal', columnType: 'numeric' },
    loose: { type: new DecimalType('number'), columnType: 'numeric' },
    bare: { type: 'number', columnType: 'numeric' },
    wide: { type: 'double' },
    narrow: { type: 'float' },
  };
  const world = await readings(columns, ['-Infinity', 'Infinity', 'NaN']);
  await expectEntityValues(world, ['min', 'max', 'sum', 'avg']);
  for (const fn of ['max', 'sum']) await expectConditions(world, fn, world.names, ['-Infinity', 'Infinity', 'NaN']);
});
