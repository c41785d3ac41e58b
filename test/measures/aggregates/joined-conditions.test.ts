// A measure whose condition joins, beside one on the same rows that has another condition.
import { raw } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates, calculate } from '../../../src/aggregates.ts';
import { isMissing } from '../../support/databases.ts';
import { marketWorld } from '../../support/market.ts';

const SHOPS = [1, 2, 4, 5];

/** Checks a count of products for each condition against `em.find`, and gives the only statement. */
async function statementFor({ Shop, Product, plain, sentPlainly }, conditions) {
  const measures = conditions.map((where, i) => [`m${i}`, { count: 'products', where: where() }]);
  const expected = SHOPS.map(() => ({}));
  for (const [i, where] of conditions.entries()) {
    const rows = await plain().find(Product, where());
    for (const [at, id] of SHOPS.entries()) expected[at][`m${i}`] = rows.filter(({ shop }) => shop.id === id).length;
  }
  const stats = aggregates(Shop, Object.fromEntries(measures));
  const sent = await sentPlainly(async () => expect(await stats.load(plain(), SHOPS)).toEqual(expected));
  expect(sent).toHaveLength(1);
  return sent[0];
}

const times = (statement, table) => statement.match(new RegExp(`["\`]${table}["\`] as`, 'g')).length;

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  describe.skipIf(database !== 'postgres' && isMissing(database))(`on ${database}`, () => {
    test('conditions along to-one relations read the rows once, and share equal joins', async () => {
      const widths = Array.from({ length: 70 }, (_, width) => () => ({ aisle: { width } }));
      const statement = await statementFor(await marketWorld({ database }), [
        ...widths,
        () => ({ $or: [{ brand: { rank: 2 } }, { fresh: true }] }),
        () => ({ $not: { shop: { parent: { name: 'what? on where inner join (' } } } }),
      ]);
      expect([times(statement, 'product'), times(statement, 'aisle')]).toEqual([1, 1]);
    });

    test("one condition's joins make no plain column name in another ambiguous", async () => {
      await statementFor(await marketWorld({ database }), [
        () => ({ [raw('coalesce(stock, 0)')]: { $gt: 1 }, aisle: { width: { $gt: 2 } } }),
        () => ({ [raw('coalesce(width, 0)')]: { $gt: 4 }, aisle: { width: { $gt: 2 } } }),
        () => ({ aisle: { width: { $gt: 2 }, shop: { name: { $ne: 'ash' } } } }),
      ]);
    });

    test('conditions on collections count each row once, in the same statement', async () => {
      const statement = await statementFor(await marketWorld({ database }), [
        () => ({ sales: { quantity: { $gt: 0 } } }),
        () => ({ sales: { $none: { quantity: 0 } } }),
      ]);
      if (database === 'postgres') expect(statement).not.toContain('filter (where');
    });

    test('groups are chosen and sorted by a count whose condition is on a collection, filled ones too', async () => {
      const { Product, plain } = await marketWorld({ database });
      const where = { sales: { quantity: 1 } };
      const values = { all: { count: '*' }, n: { count: '*', where } };
      const [all, some] = await Promise.all([{}, where].map((one) => plain().find(Product, one)));
      const counted = (rows, month) => rows.filter(({ listedAt }) => listedAt?.getUTCMonth() === month - 1).length;
      const months = Array.from({ length: 12 }, (_, i) => ({
        month: i + 1,
        all: counted(all, i + 1),
        n: counted(some, i + 1),
      }));
      const expected = months.filter(({ n }) => n < 2).sort((a, b) => a.n - b.n);
      const report = (range) =>
        calculate(plain(), Product, {
          where: { listedAt: { $ne: null } },
          groupBy: { month: { by: 'listedAt', period: 'monthOfYear', ...range } },
          values,
          having: { n: { $lt: 2 } },
          orderBy: { n: 'asc' },
        });
      expect(expected.some((row) => row.all > 0 && row.n === 0)).toBe(true);
      expect(await report({ from: '1900-01-01' })).toEqual(expected);
      expect(await report({})).toEqual(expected.filter((row) => row.all > 0));
    });

    test("a condition shares no join with calculate's own", async () => {
      const { Product, plain } = await marketWorld({ database });
      const [where, own] = [1, 2].map((quantity) => ({ shop: { products: { sales: { quantity } } } }));
      const [first, second] = await Promise.all([where, own].map((one) => plain().find(Product, one)));
      const n = first.filter(({ id }) => second.some((other) => other.id === id)).length;
      const values = { all: { count: '*' }, n: { count: '*', where: own } };
      expect(await calculate(plain(), Product, { where, values })).toEqual({ all: first.length, n });
      expect(await calculate(plain(), Product, { where, values: { n: values.n } })).toEqual({ n });
    });
  });
}
