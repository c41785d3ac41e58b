import { raw } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { terms } from '../../support/tenants.ts';
import { addFilter } from '../../support/version.ts';
import { json } from '../../support/world.ts';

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

test('findOne by a lone key heeds raw SQL in a filter, and a condition that is changed in place', async () => {
  const { Term, emOf } = await terms({ filters: on({ tenant: 1 }) });
  const found = async (id, em = emOf(1)) => (await em.findOne(Term, id))?.id;
  expect([await found(1), await found(1), await found(4)]).toEqual([1, 1, undefined]);
  emOf(1).getMetadata().get(Term).filters.tenant.cond.tenant = 2;
  expect([await found(1), await found(4)]).toEqual([undefined, 4]);
  const em = emOf(1);
  addFilter(em, 'long', () => ({ tenant: 2, [raw('length(code)')]: 9 }), Term);
  expect(await found(4, em)).toBeUndefined();
});
