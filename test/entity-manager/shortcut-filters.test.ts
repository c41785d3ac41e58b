import { expect, test } from 'vitest';
import { terms } from '../support/tenants.ts';
import { addFilter } from '../support/version.ts';
import { json } from '../support/world.ts';

const on = (cond) => ({ tenant: { cond, default: true } });
const cases = {
  'a fixed filter': { filters: on({ tenant: { $ne: 2 } }) },
  'a filter with parameters': {},
  'an async filter': { filters: on(async ({ id }) => ({ tenant: id })) },
  "a filter that reads the read's options": {
    filters: on(({ id }, _type, _em, options) => ({ tenant: options?.populate ? 2 : id })),
  },
  'a filter that hides a parent': { properties: (entity) => ({ parent: { kind: 'm:1', entity, nullable: true } }) },
};

for (const [name, options] of Object.entries(cases)) {
  test(`findOne by a lone key, under ${name}`, async () => {
    const { Term, emOf, oracle, sql, sent } = await terms(options);
    if (options.properties) await sql('update term set parent_id = 4 where id = 1');
    await emOf(1).findAll(Term);
    for (const id of [1, 2, 4, 7]) {
      for (const tenant of [1, 3]) {
        const expected = json(await emOf(tenant, oracle).findOne(Term, id));
        await emOf(tenant).findOne(Term, id);
        expect(await sent(async () => expect(json(await emOf(tenant).findOne(Term, id))).toEqual(expected))).toEqual(
          [],
        );
      }
    }
  });
}

test('findOne by a lone key heeds an added filter, and asks for missing parameters', async () => {
  const { Term, emOf, orm } = await terms();
  const em = emOf(1);
  expect((await em.findOne(Term, 1)).code).toBe('c0');
  addFilter(em, 'late', { code: 'c2' }, Term);
  expect([await em.findOne(Term, 2), (await em.findOne(Term, 3)).code]).toEqual([null, 'c2']);
  await expect(orm.em.fork().findOne(Term, 1)).rejects.toThrow(/No arguments provided for filter/);
});
