import { EntitySchema } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { cached, FinderCache } from '../../src/index.ts';

const properties = { id: { type: 'integer', primary: true }, slug: { type: 'string' } };
const Category = cached(new EntitySchema({ name: 'Category', properties }));
const bySlug = Category.finderCache('slug');

const cache = new FinderCache();
const orm = await MikroORM.init({
  entities: [Category],
  clientUrl: process.argv[2],
  pool: { min: 1 },
  extensions: [cache],
});
await cache.warm();
await orm.em.fork().nativeUpdate(Category, 1, { slug: 'renamed' });
// Leaves a load under way for close() to deal with.
const row = await orm.em.fork().transactional(() => bySlug.find('renamed'));
await orm.close();
console.log(row.id);
