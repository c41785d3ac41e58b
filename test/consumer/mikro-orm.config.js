const { defineConfig, EntitySchema } = require('@mikro-orm/postgresql');
const { cached, FinderCache } = require('mikro-orm-finder-cache');

const properties = { id: { type: 'integer', primary: true }, slug: { type: 'string', unique: true } };
module.exports = defineConfig({
  clientUrl: process.env.DATABASE_URL,
  entities: [cached(new EntitySchema({ name: 'Category', properties }))],
  extensions: [new FinderCache()],
});
