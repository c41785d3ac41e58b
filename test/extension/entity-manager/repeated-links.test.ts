import { test } from 'vitest';
import { orchard } from '../../support/catalog-world.ts';
import { uuid } from '../../support/orchard.ts';

test('a link that a pivot with no key has twice counts twice towards a page, and is given once', async () => {
  const { same, sql, cache } = await orchard();
  for (const pivot of ['crate_stickers', 'picking_stickers']) {
    await sql(`alter table ${pivot} drop constraint ${pivot}_pkey; insert into ${pivot} select * from ${pivot}`);
  }
  await cache.invalidate();
  for (const name of ['Crate', 'Picking']) {
    for (const limit of [undefined, 3]) {
      await same(async (em, entities) => {
        const { stickers } = await em.findOne(entities[name], uuid(0));
        return (await stickers.matching({ orderBy: { code: 'asc' }, limit })).map(({ code }) => code);
      });
    }
  }
});
