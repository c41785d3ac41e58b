// A small application for the recipes: one cached table, and an HTTP server that reads it.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { defineEntity, MikroORM, p, RequestContext } from '@mikro-orm/postgresql';
import { cached, FinderCache } from 'mikro-orm-finder-cache';

export const Category = cached(
  defineEntity({ name: 'Category', properties: { id: p.integer().primary(), slug: p.string().unique() } }),
);

export async function startApp(schema) {
  const cache = new FinderCache({ ttl: 60_000 });
  const orm = await MikroORM.init({
    clientUrl: process.env.DATABASE_URL,
    schema,
    entities: [Category],
    extensions: [cache],
  });
  await orm.schema.create();
  const server = createServer((request, response) =>
    RequestContext.create(orm.em, async () => {
      response.end(JSON.stringify(await Category.finderCache().find(request.url.slice(1))));
    }),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    orm,
    cache,
    get: async (id) => (await fetch(`http://127.0.0.1:${server.address().port}/${id}`)).json(),
    async stop() {
      server.close().closeAllConnections();
      await orm.em.execute('drop schema ?? cascade', [schema]);
      await orm.close();
    },
  };
}
