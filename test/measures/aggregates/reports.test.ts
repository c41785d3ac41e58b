import { EntitySchema, raw } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { calculate } from '../../../src/aggregates.ts';
import { isMissing } from '../../support/databases.ts';
import { reportWorld } from '../../support/differential-reports.ts';
import { failure } from '../../support/failure.ts';
import { createWorld } from '../../support/world.ts';

const values = { n: { count: '*' } };

async function purchases(database, rows, orm) {
  const base = { episode: 0, near: true, paid: true, total: '1.00', points: 1n };
  const world = await reportWorld(
    {
      buyers: [1n, 2n, 3n, 4n].map((id) => ({ id })),
      shelves: [1, 2].flatMap((site) => ['a', 'b'].map((code) => ({ site, code }))),
      purchases: rows.map(({ at, ...row }, i) => ({ id: i + 1, ...base, ...row, at: at && new Date(at) })),
    },
    { database, orm },
  );
  /** Gives each row as one line, and checks how many statements were sent. */
  const lines = async (options, statements = 1) => {
    const { rows: found, sent } = await world.report({ values, ...options });
    expect(sent).toHaveLength(statements);
    const spelt = (one) => (one instanceof Date ? one.toISOString().slice(0, 10) : String(one));
    return found.map((row) => Object.values(row).map(spelt).join(' '));
  };
  return { ...world, lines };
}

const BUYERS = [1n, 1n, 1n, 2n, 3n, 3n, 4n, 4n, null].map((buyer) => ({ buyer }));

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  describe.skipIf(database !== 'postgres' && isMissing(database))(`on ${database}`, () => {
    test('the database tests, sorts and pages the groups, and ties go by the groups', async () => {
      const { report, lines } = await purchases(database, BUYERS);
      const options = { groupBy: ['buyer'], values, having: { n: { $lt: 3 } }, orderBy: { n: 'desc' } };
      const { rows, sent } = await report({ ...options, limit: 3 });
      expect(rows).toEqual([
        { buyer: 3n, n: 2 },
        { buyer: 4n, n: 2 },
        { buyer: 2n, n: 1 },
      ]);
      expect(sent).toEqual([expect.stringMatching(/ where .* < \(3\).* order by .* limit 3 offset 0$/)]);
      expect(await lines({ ...options, offset: '2' })).toEqual(['2 1', 'null 1']);
      expect(await lines({ ...options, limit: 0 })).toEqual([]);
      expect(await lines({ groupBy: [], having: { n: 9 }, limit: null, orderBy: [] })).toEqual(['9']);
      expect(await lines({ groupBy: [], having: { $or: [] }, orderBy: { n: 'asc' } })).toEqual([]);
    });

    test('a relation is compared with a key, an entity or a Ref', async () => {
      const shelves = [[1, 'a'], [1, 'b'], [2, 'a'], null];
      const world = await purchases(
        database,
        shelves.map((shelf, i) => ({ shelf, buyer: BigInt(i + 1) })),
      );
      const { lines, fork, Buyer, Shelf, sql } = world;
      const [buyer, shelf] = [await fork().findOneOrFail(Buyer, 2n), await fork().findOneOrFail(Shelf, [1, 'b'])];
      const ref = fork().getReference(Buyer, 3n, { wrapped: true });
      expect(await lines({ groupBy: 'buyer', having: { buyer: [buyer, ref, '4'] } })).toEqual(['2 1', '3 1', '4 1']);
      // A key with a null part is null.
      await sql('update purchase set shelf_site = 2 where id = 4');
      const byShelf = (given) => lines({ groupBy: 'shelf', having: { shelf: given } });
      for (const given of [[1, 'b'], [[1, 'b']], shelf, [shelf]]) expect(await byShelf(given)).toEqual(['1,b 1']);
      expect(await byShelf([shelf, [2, 'a']])).toEqual(['1,b 1', '2,a 1']);
      expect(await byShelf({ $ne: shelf })).toEqual(['1,a 1', '2,a 1']);
      expect(await byShelf(null)).toEqual(['null 1']);
    });

    test('an undefined test is left out where the ORM ignores such', async () => {
      const { lines } = await purchases(database, BUYERS, { ignoreUndefinedInQuery: true });
      const having = { buyer: undefined, n: { $gt: 2, $lt: undefined } };
      expect(await lines({ groupBy: 'buyer', having })).toEqual(['1 3']);
    });

    test('gaps are filled first, and the criteria then apply to all rows', async () => {
      const { lines } = await purchases(database, [
        { at: '2026-01-01T12:00Z', units: 5 },
        { at: '2026-01-01T13:00Z', units: 1 },
        { at: '2026-01-03T12:00Z', units: -1 },
      ]);
      const days = (from, to) => ({ groupBy: { day: { by: 'at', period: 'day', from, to } } });
      const range = days('2026-01-01', '2026-01-04');
      expect(await lines({ ...range, having: { n: 0 } })).toEqual(['2026-01-02 0', '2026-01-04 0']);
      expect(await lines({ ...range, having: { n: { $lt: 2 } }, limit: 2 })).toEqual(['2026-01-02 0', '2026-01-03 1']);
      expect(await lines({ ...range, orderBy: { day: 'desc' }, limit: 1 })).toEqual(['2026-01-04 0']);
      expect(await lines({ ...range, having: { $or: [{ n: 2 }, { day: { $gt: '2026-01-03' } }] } })).toEqual([
        ...['2026-01-01 2', '2026-01-04 0'],
      ]);
      const most = { most: { sql: raw('max(units)'), where: { paid: true }, default: 0 } };
      expect(await lines({ ...range, values: most, orderBy: { most: 'desc' }, offset: 1 })).toEqual([
        ...['2026-01-02 0', '2026-01-04 0', '2026-01-03 -1'],
      ]);
      expect(await lines({ ...days('2030-01-01', '2030-01-01'), having: { n: 0 } })).toEqual(['2030-01-01 0']);
    });

    test("filled rows keep the database's order of an enum", async () => {
      const size = { type: 'string', enum: true, items: ['small', 'large', 'medium'] };
      const Parcel = new EntitySchema({
        name: 'Parcel',
        properties: {
          id: { type: 'integer', primary: true },
          due: { type: 'date' },
          size: database === 'postgres' ? { ...size, nativeEnumName: 'size' } : size,
        },
      });
      const em = (await createWorld({ entities: [Parcel], database })).oracle.em.fork();
      await em.insertMany(
        Parcel,
        size.items.map((one) => ({ size: one, due: '2026-01-01' })),
      );
      const groupBy = ['size', { day: { by: 'due', period: 'day', to: '2026-01-02' } }];
      const sizes = async (options) => (await calculate(em, Parcel, { values, ...options })).map((row) => row.size);
      expect(await sizes({ groupBy, having: { n: 0 } })).toEqual(await sizes({ groupBy: 'size' }));
      expect(await sizes({ groupBy: ['size', 'due'], having: { due: { $gt: new Date('2026-01-01') } } })).toEqual([]);
      if (database !== 'postgres') return;
      await expect(sizes({ groupBy, having: { size: 'huge' } })).rejects.toEqual(failure('INVALID_ARGUMENT', "'huge'"));
    });

    test('no condition and no page hides a time outside the usual years', async () => {
      const times = ['2026-06-15', '2026-06-16', '2345-06-15', '2346-06-15', '2347-06-15'];
      const { lines } = await purchases(
        database,
        times.map((at) => ({ at })),
      );
      const groupBy = { year: { by: 'at', period: 'year', timeZone: 'Europe/London' } };
      const all = ['2026-01-01 2', '2345-01-01 1', '2346-01-01 1', '2347-01-01 1'];
      expect(await lines({ groupBy, having: { n: 1 } }, 2)).toEqual(all.slice(1));
      expect(await lines({ groupBy, orderBy: { n: 'asc' }, limit: 1 }, 2)).toEqual(all.slice(1, 2));
      expect(await lines({ groupBy, offset: 3 }, 2)).toEqual(all.slice(3));
      expect(await lines({ groupBy, where: { id: 1 }, offset: 3 })).toEqual([]);
    });
  });
}

test('an infinite time is a null among filled periods', async () => {
  const { lines, sql } = await purchases('postgres', [{ at: '2026-01-02T12:00Z' }, {}]);
  await sql("update purchase set at = 'infinity' where id = 2");
  const groupBy = { day: { by: 'at', period: 'day', from: '2026-01-01' } };
  expect(await lines({ groupBy, orderBy: { day: 'desc' } })).toEqual(['null 1', '2026-01-02 1', '2026-01-01 0']);
  expect(await lines({ groupBy, having: { day: null, n: 1 } })).toEqual(['null 1']);
  expect(await lines({ groupBy, having: { $not: { day: '2026-01-01' } } })).toEqual(['2026-01-02 1']);
});
