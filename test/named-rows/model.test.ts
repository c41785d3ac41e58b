import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { namedRows } from '../../src/named-rows.ts';
import { billing, DATABASES, writesIn } from '../support/billing.ts';
import { json } from '../support/world.ts';

const code = fc.constantFrom('a', 'b', 'c', 'd');
const values = { label: fc.constantFrom('x', 'X', ''), final: fc.boolean(), note: fc.constantFrom('n', '', null) };
const table = fc.dictionary(code, fc.record(values));
const declaration = fc.dictionary(code, fc.record(values, { requiredKeys: ['label'] }));

function kindOf(stored, declared) {
  if (!stored || !declared) return stored ? 'unlisted' : 'missing';
  return Object.keys(declared).some((name) => declared[name] !== stored[name]) ? 'different' : undefined;
}

test.each(DATABASES)('random declarations over random tables, against an uncached ORM, on %s', async (database) => {
  const { Status, em, oracle, sent } = await billing({ database });
  const read = async () =>
    Object.fromEntries(json(await oracle.em.fork().findAll(Status)).map((row) => [row.code, row]));
  const check = async (rows, declared) => {
    await oracle.em.fork().nativeDelete(Status, {});
    for (const [code, row] of Object.entries(rows)) await oracle.em.fork().insert(Status, { code, ...row });
    const before = await read();
    const statuses = namedRows(Status, 'code', declared);
    const codes = Object.keys({ ...before, ...declared });
    const expected = codes.map((name) => [name, kindOf(before[name], declared[name])]).filter(([, kind]) => kind);
    expect((await statuses.diff(em)).map(({ name, kind }) => [name, kind]).toSorted()).toEqual(expected.toSorted());

    const writes = writesIn(await sent(() => statuses.sync(em))).filter((sql) => /^(insert|update)(?!.* 0$)/.test(sql));
    expect(writes).toHaveLength(expected.filter(([, kind]) => kind !== 'unlisted').length);
    const after = await read();
    expect(Object.keys(after).toSorted()).toEqual(codes.toSorted());
    for (const name of codes) {
      expect(after[name]).toMatchObject({ ...before[name], ...declared[name] });
      if (!declared[name]) continue;
      expect(json(statuses.rows[name])).toEqual(after[name]);
      expect(statuses.nameOf(after[name].id)).toBe(name);
    }
  };
  await fc.assert(fc.asyncProperty(table, declaration, check), { seed: 7, numRuns: 30 });
});
