// Plain rows, and no ORM. The differential test holds the same functions against SQL.
import { describe, expect, test } from 'vitest';
import { NOT_FRESH_IN_TRANSACTION } from '../../../src/base/bypass.ts';
import { unknownTypeCodec } from '../../../src/base/column-types/codec.ts';
import { integerCodec } from '../../../src/base/column-types/number-codecs.ts';
import { integerScale } from '../../../src/base/column-types/scales.ts';
import { textCodec } from '../../../src/base/column-types/text-codecs.ts';
import { PendingStep } from '../../../src/tables/query/pending-step.ts';
import { conjunction, disjunction, MATCH_ALL } from '../../../src/tables/query/predicates.ts';
import { selectRows } from '../../../src/tables/query/select-rows.ts';
import { sortAndPage } from '../../../src/tables/query/sort-and-page.ts';
import { IndexedRows } from '../../../src/tables/snapshot/indexed-rows.ts';

const ROWS = [
  { id: 4, zone: null, code: 'C', rank: 2, shape: null },
  { id: 1, zone: 'eu', code: 'b', rank: 2, shape: '(0,0)' },
  { id: 2, zone: 'eu', code: 'A', rank: null, shape: '(0,1)' },
  { id: 3, zone: 'us', code: 'b', rank: 1, shape: null },
];
const number = { ...integerCodec(32), rules: { scale: integerScale(integerCodec(32)) } };
const CODECS = { id: number, rank: number, zone: textCodec, code: textCodec, shape: unknownTypeCodec, lazy: textCodec };
/** As a collation that ignores case has them. */
const RANKS = new Map(Object.entries({ A: 0, b: 1, C: 2, eu: 3, us: 4 }));

const specs = new Map();
let reads = 0;
function specOf(names) {
  const field = (property) => ({ property, column: 0, fold: false, read: (data) => ++reads && data[property] });
  if (!specs.has(String(names))) specs.set(String(names), { id: specs.size, names, fields: names.map(field) });
  return specs.get(String(names));
}
const leaf = (kind, name, more) => ({ kind, spec: specOf([name]), inDatabase: name, negated: false, ...more });
const oneOf = (name, ...values) => leaf('in', name, { keys: values.map((value) => [value]) });
const not = (condition) => ({ ...condition, negated: true });
const above = (name, value) => leaf('range', name, { value, above: true, inclusive: false });
const by = (name, more) => ({ path: [], field: specOf([name]).fields[0], descending: false, nullsLast: true, ...more });
const bypass = (reason, cause) => expect.objectContaining({ reason, cause: expect.stringContaining(cause) });

function tableOf(overrides, data = ROWS) {
  const [lookups, databasePredicates] = [[], []];
  const codecs = ({ property }) => CODECS[property];
  const holds = (row, { names }, { values }) => names.every((name, i) => String(row[name]) === String(values[i]));
  return {
    ties: 'scan',
    lookups,
    databasePredicates,
    whole: new IndexedRows({ data }, codecs),
    codecs,
    keys: { unique: [['id'], ['zone', 'code']], forColumns: specOf },
    toSqlValue: (value) => value,
    canIndex: () => true,
    byKeys(spec, wanted, onMiss) {
      lookups.push([String(spec.names), wanted.length, onMiss]);
      return wanted.map((key) => data.filter((row) => holds(row, spec, key)));
    },
    merge: (_spec, _wanted, found) => found.flat(),
    collationRanks: () => RANKS,
    matchInDatabase(inDatabase) {
      if (databasePredicates.includes(inDatabase)) return new Set([data[0]]);
      throw new PendingStep(Promise.resolve().then(() => databasePredicates.push(inDatabase)));
    },
    ...overrides,
  };
}

describe('select', () => {
  const ids = async (parts, table = tableOf(), arrangement = {}) =>
    (await selectRows(table, conjunction(parts), { terms: [], ties: 'ascending', ...arrangement }, () => 'once')).map(
      ({ id }) => id,
    );

  test('keeps the rows of which a condition is true, and no comparison is true of null', async () => {
    expect(await ids([MATCH_ALL])).toEqual([4, 1, 2, 3]);
    expect(await ids([oneOf('code', 'b', 'C'), oneOf('rank', 2)])).toEqual([4, 1]);
    expect(await ids([not(oneOf('rank', 2))])).toEqual([3]);
    expect(await ids([disjunction([leaf('null', 'zone'), above('rank', 1.5)])])).toEqual([4, 1]);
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
    ]);
  });

  test('without all the rows, only a unique key is answered', async () => {
    const some = tableOf({ whole: undefined });
    expect(await ids([oneOf('id', 2)], some)).toEqual([2]);
    await expect(ids([oneOf('code', 'b')], some)).rejects.toEqual(bypass('condition', 'unique key'));
  });

  test.each([
    ['a value that SQL would refuse', oneOf('id', 'one')],
    ['a number for text', oneOf('code', 1)],
    ['a type with no codec', oneOf('shape', '(0,0)')],
    ['a range of text', above('code', 'a')],
    ['a column that was not read', leaf('null', 'lazy')],
  ])('asks the database about %s', async (_, condition) => {
    const table = tableOf();
    expect(await ids([condition], table)).toEqual([4]);
    expect(table.databasePredicates).toEqual([condition.inDatabase]);
  });

  test('in a large table, a range or a page reads few rows once its order is kept', async () => {
    const rows = Array.from({ length: 20_000 }, (_, id) => ({
      id,
      rank: (id * 7) % 20_000,
      zone: id % 2 ? 'eu' : 'us',
    }));
    const table = tableOf({}, rows);
    const page = { terms: [by('rank')], limit: 3 };
    const queries = [
      [[above('rank', 19_997)], {}, [2857, 5714]],
      [[above('rank', 15_000)], page, [2143, 19_286, 16_429]],
      [[oneOf('zone', 'eu')], page, [17_143, 11_429, 5715]],
    ];
    for (const [parts, arrangement, expected] of queries) {
      await ids(parts, table, arrangement);
      reads = 0;
      expect(await ids(parts, table, arrangement)).toEqual(expected);
      expect(reads).toBeLessThan(150);
    }
  });
});

describe('kept orders', () => {
  const SIZE = 6000;
  const rows = Array.from({ length: SIZE }, (_, i) => ({ id: SIZE - i, rank: (i * 7) % 50, code: 'bAC'[i % 3] }));
  const page = async (table, terms, more, condition = MATCH_ALL) =>
    (await selectRows(table, condition, { terms, ties: 'ascending', limit: 2, ...more }, () => 'once')).map(
      ({ id }) => id,
    );
  /** A different order for each number. */
  const numbered = (n) => [by('rank'), ...Array.from({ length: n }, () => by('rank'))];
  async function filled(overrides) {
    const table = tableOf(overrides, rows.slice(0, 2500));
    for (let n = 1; n <= 64; n++) await page(table, numbered(n));
    return table;
  }
  const NO_ROOM = expect.objectContaining({ reason: 'order', transient: true, remedy: expect.any(String) });

  test.each([
    ['an order', [by('rank')], MATCH_ALL, [6000, 5950]],
    ['a range', [], above('rank', 48), [5993, 5943]],
    ['an equality', [], oneOf('rank', 7), [5999, 5949]],
  ])('the event loop turns while %s is indexed, once for all who wait', async (_, terms, condition, expected) => {
    const table = tableOf({}, rows);
    let turned = false;
    setImmediate(() => {
      turned = true;
    });
    reads = 0;
    const pages = await Promise.all([1, 2, 3].map(() => page(table, terms, {}, condition)));
    expect([turned, ...pages]).toEqual([true, expected, expected, expected]);
    expect(reads).toBeLessThan(SIZE * 1.5);
  });

  test('a caller who may not ask for the ranks fails alone, and does not wait for them', async () => {
    const table = tableOf({}, rows);
    const refused = {
      ...table,
      collationRanks() {
        throw NOT_FRESH_IN_TRANSACTION;
      },
    };
    const [first, second] = await Promise.allSettled([page(refused, [by('code')]), page(table, [by('code')])]);
    expect([first.reason, second.value]).toEqual([NOT_FRESH_IN_TRANSACTION, [5999, 5996]]);

    const asking = {
      ...table,
      collationRanks() {
        throw new PendingStep(new Promise(() => {}));
      },
    };
    const descending = [by('code', { descending: true })];
    page(asking, descending);
    await expect(page(refused, descending)).rejects.toBe(NOT_FRESH_IN_TRANSACTION);
  });

  test('without room, a read of many rows steps aside after a brief look, and one of few does not', async () => {
    const table = await filled();
    const descending = [by('rank', { descending: true })];
    reads = 0;
    await expect(page(table, descending)).rejects.toEqual(NO_ROOM);
    await expect(page(table, [], {}, above('id', 6000))).rejects.toEqual(NO_ROOM);
    expect(reads).toBeLessThan(250);
    expect(await page(table, descending, {}, oneOf('rank', 0, 7))).toEqual([5999, 5949]);
    expect(await page(table, [], {}, above('id', 0))).toEqual([6000, 5999]);
  });

  test("with ties: 'key' it is sorted all the same", async () => {
    expect(await page(await filled({ ties: 'key' }), [by('rank', { descending: true })])).toEqual([3543, 3593]);
  });

  test('an order that is wanted far more often than a kept one takes its place, and orders in turn take none', async () => {
    const table = await filled();
    const served = (n) => page(table, numbered(n)).then(Boolean, () => false);
    for (let round = 0; round < 30; round++) {
      for (let n = 1; n <= 66; n++) expect(await served(n)).toBe(n <= 64);
    }
    let refusals = 0;
    while (!(await served(65))) refusals++;
    expect(refusals).toBe(48);
    expect([await served(1), await served(2)]).toEqual([false, true]);
  });

  test('where ties are refused, a page comes from the kept order too', async () => {
    const table = tableOf({}, rows);
    await page(table, [by('id')]);
    reads = 0;
    expect(await page(table, [by('id')], { ties: 'refused', offset: 3 })).toEqual([4, 5]);
    expect(reads).toBeLessThan(50);
    await expect(page(table, [by('rank')], { ties: 'refused', limit: 1 })).rejects.toEqual(bypass('order', 'tied'));
  });
});

describe('arrange', () => {
  const ids = (terms, more, table = tableOf()) =>
    sortAndPage(table, ROWS, { terms, ties: 'ascending', ...more }).map(({ id }) => id);

  test("sorts numbers by value and text by the database's ranks, with nulls at either end", () => {
    expect(ids([by('rank')])).toEqual([3, 4, 1, 2]);
    expect(ids([by('rank', { descending: true, nullsLast: false })])).toEqual([2, 4, 1, 3]);
    expect(ids([by('code'), by('zone', { descending: true })])).toEqual([2, 3, 1, 4]);
    expect(ids([by('code', { custom: ['b', 'C'] })])).toEqual([1, 3, 4, 2]);
  });

  test('leaves tied rows as they were scanned, whichever way a page is read', () => {
    expect(ids([by('zone')], { ties: 'descending', limit: 2 })).toEqual([1, 2]);
    expect(ids([], { limit: 3 })).toEqual([4, 1, 2]);
  });

  test("with ties: 'key', breaks them by the primary key, and leaves alone what is neither sorted nor paged", () => {
    const table = tableOf({ ties: 'key' });
    expect(ids([by('rank')], {}, table)).toEqual([3, 1, 4, 2]);
    expect(ids([by('rank')], { ties: 'descending', offset: 1, limit: 2 }, table)).toEqual([4, 1]);
    expect(ids([], { limit: 3 }, table)).toEqual([1, 2, 3]);
    expect(ids([], {}, table)).toEqual([4, 1, 2, 3]);
  });

  test('where ties are refused, cuts out a page unless one lies in it or across its edge', () => {
    const ties = 'refused';
    expect(ids([by('rank')], { ties, limit: 1 })).toEqual([3]);
    expect(ids([by('rank')], { ties, offset: 3 })).toEqual([2]);
    for (const page of [{}, { limit: 2 }, { offset: 2 }]) {
      expect(() => ids([by('rank')], { ties, ...page })).toThrow(bypass('order', 'tied'));
    }
    expect(() => ids([], { ties, limit: 3 })).toThrow(bypass('order', 'without an order'));
  });

  test('a value that has no rank means that the table has changed', () => {
    const changed = tableOf({ collationRanks: () => new Map([['b', 0]]) });
    expect(() => ids([by('code')], {}, changed)).toThrow(expect.objectContaining({ reason: 'order', transient: true }));
  });
});
