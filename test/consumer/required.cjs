const assert = require('node:assert/strict');
const { EntitySchema, MikroORM } = require('@mikro-orm/postgresql');
const { cached, FinderCache } = require('mikro-orm-finder-cache');

async function main() {
  assert.equal((await import('mikro-orm-finder-cache')).FinderCache, FinderCache);
  const properties = { id: { type: 'integer', primary: true }, slug: { type: 'string' } };
  const Category = cached(new EntitySchema({ name: 'Category', properties }));
  const cache = new FinderCache();
  const orm = await MikroORM.init({ clientUrl: process.env.DATABASE_URL, entities: [Category], extensions: [cache] });
  assert.equal((await Category.finderCache('slug').find('funny')).id, 1);
  assert.equal(cache.stats().Category.hits, 1);
  await orm.close();
}

main();
