import { BigIntType, EntitySchema } from '@mikro-orm/core';
import * as fc from 'fast-check';
import pg from 'pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { cached, disable } from '../../../src/index.ts';
import { createWorld } from '../../support/world.ts';

const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
const TEXTS = ['a', 'A', 'a ', ' a', '', ' ', '5', 'true', 'é', 'É', 'ß', 'İ', 'i', 'ǅ', '中', '😀', "o'k", 'a\\b'];
const INTEGERS = ['0', '1', '-1', '42', '32767', '-32768'];
const NUMBERS = [...INTEGERS, '0.1', '1.5', '100', '-0.25', '1e10'];

/** `asks` marks the types whose keys the database has to compare; all others must be found without a query. */
const COLUMNS = {
  smallint: { type: 'smallint', rows: INTEGERS },
  integer: { type: 'integer', rows: [...INTEGERS, '2147483647'] },
  bigint: {
    type: new BigIntType('string'),
    rows: [...INTEGERS, '9007199254740993', '9007199254740992', '9223372036854775807'],
  },
  numeric: { type: 'decimal', column: 'numeric', rows: [...NUMBERS, '1.50', '0.10000000000000000001'] },
  'numeric(8,2)': { type: 'decimal', column: 'numeric(8,2)', rows: ['0', '1.5', '42', '0.1'] },
  double: { type: 'double', rows: NUMBERS },
  real: { type: 'float', column: 'real', rows: NUMBERS },
  boolean: { type: 'boolean', rows: ['true', 'false'] },
  text: { type: 'text', rows: TEXTS },
  varchar: { type: 'string', rows: TEXTS },
  char: { type: 'character', column: 'char(5)', cast: 'bpchar', rows: TEXTS },
  citext: { type: 'string', column: 'citext', rows: TEXTS },
  caseInsensitive: { type: 'text', fold: true, rows: TEXTS },
  'caseInsensitive in the C locale': {
    type: 'text',
    column: 'text collate "C"',
    cast: 'text',
    fold: true,
    rows: ['a', 'A', 'b '],
  },
  'nondeterministic collation': { type: 'text', column: 'text collate loose', cast: 'text', rows: TEXTS, asks: true },
  domain: { type: 'integer', column: 'small', cast: 'int', rows: INTEGERS },
  enum: { type: 'string', column: 'mood', rows: ['sad', 'OK', 'a'] },
  uuid: { type: 'uuid', rows: [UUID, UUID.replace('a0', '00')] },
  date: { type: 'date', rows: ['2020-02-29', '2021-01-01', '0999-12-31'] },
  time: { type: 'time', column: 'time', rows: ['00:00', '12:30:00', '12:30:00.5'] },
  timestamptz: { type: 'datetime', rows: ['2020-02-29T12:30:00Z', '2021-01-01T00:00:00.123+02:00'] },
  'timestamptz with microseconds': {
    type: 'datetime',
    rows: ['2020-02-29T12:30:00.000001Z', '2021-01-01T00:00:00Z'],
    asks: true,
  },
  timestamp: { type: 'datetime', column: 'timestamp', rows: ['2020-02-29T12:30:00'], asks: true },
  inet: { type: 'string', column: 'inet', rows: ['10.0.0.1', '::1'], asks: true },
  bytea: { type: 'blob', rows: [Buffer.from([1, 2]), Buffer.from('a'), Buffer.alloc(0)] },
  jsonb: { type: 'json', rows: [{ a: 1, b: [1, 'x'] }, [1], 'a', 5, true, {}] },
};

const spellings = [
  (text) => text,
  (text) => ` ${text}`,
  (text) => `${text}  `,
  (text) => `\t${text}\n`,
  (text) => `${text}\u00a0`,
  (text) => text.toUpperCase(),
  (text) => text.toLowerCase(),
  (text) => `+${text}`,
  (text) => `0${text}`,
  (text) => `${text}0`,
  (text) => `${text}.0`,
  (text) => `${text}e0`,
  (text) => `{${text}}`,
  (text) => text.replaceAll('-', ''),
  (text) => text.replace('T', ' '),
  (text) => text.slice(0, -1),
  (text) => text.slice(0, 1),
  (text) => text.normalize('NFD'),
];
const ODD = [
  '0x2A',
  '4_2',
  '-0',
  '.1',
  '1.',
  'NaN',
  'Infinity',
  '1e999',
  '1e-999',
  'yes',
  'of',
  'o',
  'epoch',
  '2021-02-29',
  'Feb 29 2020',
  '\0',
  '\ud800',
  'K',
  'Σ',
  '24:00',
];

function keysFor(name, { rows }) {
  if (name === 'jsonb')
    return fc.oneof(
      fc.constantFrom(...rows, { b: [1, 'x'], a: 1 }, '5', [[1]], { $ne: null }),
      fc.jsonValue({ maxDepth: 1 }).filter((value) => value !== null),
    );
  if (name === 'bytea')
    return fc.oneof(fc.constantFrom(...rows, '\\x0102', 'a', new Uint8Array([1, 2])), fc.uint8Array({ maxLength: 2 }));
  const spelled = fc
    .tuple(fc.constantFrom(...rows), fc.array(fc.constantFrom(...spellings), { maxLength: 2 }))
    .map(([text, changes]) => changes.reduce((result, change) => change(result), text));
  const native = fc.constantFrom(...rows).map((text) => {
    if (/^(date|timestamp)/.test(name)) return new Date(text);
    if (name === 'bigint') return BigInt(text);
    return name === 'boolean' ? text === 'true' : Number.isNaN(Number(text)) ? text : Number(text);
  });
  const noise =
    name.startsWith('time') || name === 'date' ? [] : [fc.string({ maxLength: 3 }), fc.integer(), fc.double()];
  return fc.oneof(
    { weight: 6, arbitrary: spelled },
    { weight: 2, arbitrary: native },
    fc.constantFrom(...ODD),
    ...noise,
  );
}

const asParam = (name, key) =>
  name === 'jsonb'
    ? JSON.stringify(key)
    : key instanceof Date
      ? key.toISOString()
      : key instanceof Uint8Array
        ? Buffer.from(key)
        : String(key);

let world;
let client;
const cleanUps = [];
const tables = Object.entries(COLUMNS).map(([name, column], i) => {
  const properties = {
    id: { type: 'integer', primary: true },
    value: { type: column.type, ...(column.column && { columnType: column.column }), nullable: true },
  };
  const options = { caseInsensitive: column.fold ? ['value'] : [], fallback: false };
  return {
    name,
    column,
    table: `t${i}`,
    schema: cached(new EntitySchema({ name: `T${i}`, tableName: `t${i}`, properties }), options),
  };
});

beforeAll(async () => {
  const before = `create extension citext; create type mood as enum ('sad', 'OK', 'a', 'unused'); create domain small as int;
    create collation loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`;
  world = await createWorld({
    entities: tables.map(({ schema }) => schema),
    before,
    closeWith: (close) => cleanUps.push(close),
  });
  client = new pg.Client(world.clientUrl);
  await client.connect();
  cleanUps.push(() => client.end());
  for (const { name, column, table } of tables) {
    await client.query(`insert into ${table} values (0, null)`);
    for (const [i, row] of column.rows.entries())
      await client.query(`insert into ${table} values ($1, $2)`, [i + 1, asParam(name, row)]);
  }
  await world.cache.warm();
});
afterAll(() => Promise.all(cleanUps.map((close) => close())));

for (const { name, column, table, schema } of tables) {
  /** PostgreSQL's own cast of the key to the column's type. A key that it refuses finds nothing. */
  const oracle = (key) =>
    client
      .query(`select id from ${table} where ${column.fold ? 'lower(value) = lower($1)' : 'value = $1'} order by id`, [
        asParam(name, key),
      ])
      .then(
        ({ rows }) => rows.map((row) => row.id),
        (error) => (error.code.startsWith('22') ? [] : Promise.reject(error)),
      );
  const found = async (key) =>
    (await schema.finderCache('value').findAll(key)).map((row) => row.id).sort((a, b) => a - b);

  test(`${name}: a key finds what PostgreSQL finds, cached or not`, async () => {
    let matches = 0;
    const property = fc.asyncProperty(keysFor(name, column), async (key) => {
      const expected = await oracle(key);
      matches += expected.length;
      expect(await found(key)).toEqual(expected);
      expect(await disable(() => found(key))).toEqual(expected);
    });
    await fc.assert(property, { seed: 20261221, numRuns: 200 });
    expect(matches).toBeGreaterThan(10);
  });

  test(`${name}: the rows' own values are found ${column.asks ? 'with one query each per ttl' : 'from memory'}`, async () => {
    const lookUp = async () => {
      for (const row of column.rows) expect(await found(row)).toEqual(await oracle(row));
    };
    world.cache.reset();
    await schema.finderCache().load();
    expect(await world.sent(lookUp)).toHaveLength(column.asks ? column.rows.length : 0);
    expect(await world.sent(lookUp)).toHaveLength(0);
  });
}
