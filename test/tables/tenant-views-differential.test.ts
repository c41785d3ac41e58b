import { EntitySchema } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { cached } from '../../src/index.ts';
import { isMissing } from '../support/databases.ts';
import { createWorld, json } from '../support/world.ts';

const NAMES = ['a', 'A', 'a ', 'b', 'é', 'e', '', '1'];
const comparing = (value) => {
  const orNull = fc.option(value, { freq: 8 });
  const single = ['$eq', '$ne'].map((name) => fc.record({ [name]: orNull }));
  const ranges = ['$gt', '$lte'].map((name) => fc.record({ [name]: value }));
  const lists = ['$in', '$nin'].map((name) => fc.record({ [name]: fc.array(orNull, { maxLength: 3 }) }));
  return fc.oneof(orNull, orNull, ...single, ...ranges, ...lists);
};
const columns = {
  tenant: comparing(fc.oneof(fc.integer({ min: 0, max: 6 }), fc.constantFrom('1', '02'))),
  name: fc.oneof(comparing(fc.constantFrom(...NAMES)), fc.constant({ $like: 'a%' })),
  open: fc.boolean(),
};
const { condition } = fc.letrec((tie) => ({
  condition: fc.oneof(
    { maxDepth: 2 },
    fc.record(columns, { requiredKeys: [], noNullPrototype: true }),
    ...['$and', '$or'].map((name) => fc.record({ [name]: fc.array(tie('condition'), { minLength: 1, maxLength: 3 }) })),
    fc.record({ $not: tie('condition') }),
  ),
}));

for (const [database, size] of [
  ['postgres', 40],
  ['postgres', 1100],
  ['sqlite', 40],
  ['mariadb', 40],
]) {
  test.skipIf(isMissing(database) && database !== 'postgres')(
    `any filter result gives SQL's rows: ${database}, ${size} rows`,
    async () => {
      const properties = {
        id: { type: 'integer', primary: true },
        tenant: { type: 'integer', nullable: true },
        name: { type: 'string', nullable: true },
        open: { type: 'boolean' },
      };
      const filters = { any: { cond: ({ where }) => structuredClone(where), default: true } };
      const Term = cached(new EntitySchema({ name: 'Term', filters, properties }), { maxSnapshots: 1000 });
      const { orm, oracle, cache } = await createWorld({ entities: [Term], database });
      const row = (i) => ({ id: i + 1, tenant: i % (size / 5) || null, name: NAMES[i % 9] ?? null, open: i % 7 > 2 });
      await oracle.em.fork().insertMany(
        Term,
        Array.from({ length: size }, (_, i) => row(i)),
      );
      const outcome = (reading) => reading.then(json, () => 'error');
      const keys = (rows) => rows.map(({ id }) => id).sort((a, b) => a - b);

      const numRuns = size > 1000 ? 60 : 200;
      const agrees = async (where, id) => {
        const [em, reference] = [orm.em.fork(), oracle.em.fork()];
        for (const one of [em, reference]) one.setFilterParams('any', { where });
        const finder = Term.finderCache().using(em);
        const expected = await outcome(reference.fork().findOne(Term, id));
        expect(await outcome(finder.all().then(keys))).toEqual(await outcome(reference.findAll(Term).then(keys)));
        for (let again = 0; again < 2; again++) expect(await outcome(finder.find(id))).toEqual(expected);
        expect(await outcome(em.findOne(Term, id))).toEqual(expected);
      };
      await fc.assert(fc.asyncProperty(condition, fc.integer({ min: 1, max: 40 }), agrees), { seed: 14, numRuns });
      // Or it would have compared SQL with SQL.
      expect(cache.stats().Term.loads).toBeLessThan(numRuns * 0.7);
    },
  );
}
