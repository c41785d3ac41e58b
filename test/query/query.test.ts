// Plain rows, and no ORM. The differential test holds the same functions against SQL.
import { describe, expect, test } from 'vitest';
import { opaque } from '../../src/keys/codec.ts';
import { integer } from '../../src/keys/numbers.ts';
import { text } from '../../src/keys/text.ts';
import { arrange } from '../../src/query/order.ts';
import { select } from '../../src/query/select.ts';

const ROWS = [
  { id: 1, zone: 'eu', code: 'b', rank: 2, shape: '(0,0)' },
  { id: 2, zone: 'eu', code: 'A', rank: null, shape: '(0,1)' },
  { id: 3, zone: 'us', code: 'b', rank: 1, shape: null },
  { id: 4, zone: null, code: 'C', rank: 2, shape: null },
];
const CODECS = { id: integer(32), rank: integer(32), zone: text, code: text, shape: opaque };
/** As a collation that ignores case has them. */
const RANKS = new Map(Object.entries({ A: 0, b: 1, C: 2, eu: 3, us: 4 }));

const field = (property) => ({ property, column: 0, fold: false, read: (data) => data[property] });
const specOf = (names) => ({ names, fields: names.map(field) });
const oneOf = (name, ...values) => ({ spec: specOf([name]), keys: values.map((value) => [value]) });
const isNull = (name) => ({ spec: specOf([name]), keys: null });
const by = (name, { descending = false, nullsLast = true } = {}) => ({ field: field(name), descending, nullsLast });
const bypass = (reason, cause) => expect.objectContaining({ reason, cause: expect.stringContaining(cause) });

function tableOf(overrides) {
  const lookups = [];
  const holds = (row, { names }, { values }) => names.every((name, i) => String(row[name]) === String(values[i]));
  return {
    lookups,
    all: ROWS,
    codecs: ({ property }) => CODECS[property],
    keys: { unique: [['id'], ['zone', 'code']], forColumns: specOf },
    canIndex: () => true,
    byKeys(spec, wanted, onMiss) {
      lookups.push([String(spec.names), wanted.length, onMiss]);
      return wanted.map((key) => ROWS.filter((row) => holds(row, spec, key)));
    },
    merge: (_spec, _wanted, found) => found.flat(),
    ranks: () => RANKS,
    ...overrides,
  };
}

describe('select', () => {
  const ids = async (clauses, table = tableOf()) => (await select(table, clauses, () => 'once')).map(({ id }) => id);

  test('keeps the rows that meet every clause, and null equals nothing', async () => {
    expect(await ids([])).toEqual([1, 2, 3, 4]);
    expect(await ids([oneOf('code', 'b', 'C'), oneOf('rank', 2)])).toEqual([1, 4]);
    expect(await ids([oneOf('rank', 2), oneOf('zone', 'eu', 'null')])).toEqual([1]);
    expect(await ids([isNull('zone')])).toEqual([4]);
    expect(await ids([oneOf('id')])).toEqual([]);
  });

  test('looks up a unique key before any other, each spelling once, and only that may be a miss', async () => {
    const table = tableOf();
    expect(await ids([oneOf('rank', 2), oneOf('id', 1, '1', 3)], table)).toEqual([1]);
    expect(await ids([oneOf('code', 'b'), oneOf('zone', 'us')], table)).toEqual([3]);
    expect(await ids([oneOf('code', 'b')], table)).toEqual([1, 3]);
    expect(table.lookups).toEqual([
      ['id', 2, 'once'],
      ['zone,code', 1, 'once'],
      ['code', 1, 'never'],
    ]);
  });

  test('without all the rows, only a unique key is answered', async () => {
    const some = tableOf({ all: undefined });
    expect(await ids([oneOf('id', 2)], some)).toEqual([2]);
    await expect(ids([oneOf('code', 'b')], some)).rejects.toEqual(bypass('condition', 'unique key'));
  });

  test.each([
    ['a value that SQL would refuse', [oneOf('id', 'one')]],
    ['a number for text', [oneOf('code', 1)]],
    ['a type with no codec', [oneOf('id', 1), oneOf('shape', '(0,0)')]],
    ['a column that was not read', [isNull('lazy')]],
  ])('leaves %s to the database', async (_, clauses) => {
    await expect(ids(clauses)).rejects.toEqual(bypass('condition', 'only the database can compare'));
  });
});

describe('arrange', () => {
  const ids = async (terms, window, table = tableOf()) =>
    (await arrange(table, ROWS, terms, window)).map(({ id }) => id);

  test("sorts numbers by value and text by the database's ranks, with nulls at either end", async () => {
    expect(await ids([by('rank'), by('id')])).toEqual([3, 1, 4, 2]);
    expect(await ids([by('rank', { descending: true, nullsLast: false }), by('id')])).toEqual([2, 1, 4, 3]);
    expect(await ids([by('code'), by('zone', { descending: true })])).toEqual([2, 3, 1, 4]);
  });

  test('cuts out a window, unless a tie lies in it or across its edge', async () => {
    expect(await ids([by('id')], { offset: 1, limit: 2 })).toEqual([2, 3]);
    expect(await ids([by('id')], { offset: 4 })).toEqual([]);
    expect(await ids([by('rank')], { limit: 1 })).toEqual([3]);
    expect(await ids([by('rank')], { offset: 3 })).toEqual([2]);
    for (const window of [{}, { limit: 2 }, { offset: 2 }]) {
      await expect(ids([by('rank')], window)).rejects.toEqual(bypass('order', 'tied'));
    }
  });

  test('without an order, gives all the rows or none', async () => {
    expect(await ids([], { limit: 4 })).toEqual([1, 2, 3, 4]);
    await expect(ids([], { limit: 3 })).rejects.toEqual(bypass('order', 'without an order'));
  });

  test('a value that has no rank means that the table has changed', async () => {
    const changed = tableOf({ ranks: () => new Map([['b', 0]]) });
    await expect(ids([by('code')], {}, changed)).rejects.toMatchObject({ reason: 'order', passing: true });
  });
});
