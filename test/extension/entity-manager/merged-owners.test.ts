import { expect, test } from 'vitest';
import { orchard } from '../../support/catalog-world.ts';

test('of two uncached rows with one key, the first fills the entity, as it does beside the join', async () => {
  const { same, sql } = await orchard();
  await sql(`alter table picking drop constraint picking_pkey;
    insert into picking select id, 'other', paid, crate_id, apple_id, weighing_code from picking`);
  const read = async (em, { Picking }) => {
    const options = { populate: ['crate'], strategy: 'joined', filters: false, orderBy: { name: 'asc', id: 'asc' } };
    return (await em.findAll(Picking, options)).map(({ name }) => name);
  };
  expect(await same(read)).toEqual([expect.not.stringContaining('join')]);
});
