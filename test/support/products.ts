// A catalogue in rows mode, with helpers that compare each lookup with uncached MikroORM.
import { EntitySchema } from '@mikro-orm/core';
import { expect } from 'vitest';
import { cached } from '../../src/index.ts';
import { createWorld } from './world.ts';

export const PRODUCT_ROWS = /^select .* from .product./;

const SEED = `insert into brand (id, name) values (1, 'Acme'), (2, 'Bolt');
  insert into product (id, sku, shelf, name, brand_id) values
  (1, 'k1', 'a', 'One', 1), (2, 'k2', 'b', 'Two', 1), (3, 'k3', 'b', 'Three', 2), (4, 'k4', 'c', 'Four', 2)`;

/** `properties` and `schema` add to the product's mapping, and `more` is SQL that runs once the rows are there. */
export async function products({ table, properties, schema, more = '', ...rest } = {}) {
  const id = { type: 'integer', primary: true, autoincrement: true };
  const Brand = new EntitySchema({ name: 'Brand', properties: { id: { ...id }, name: { type: 'string' } } });
  const Product = new EntitySchema({
    name: 'Product',
    ...schema,
    properties: {
      id: { ...id },
      sku: { type: 'string', unique: true, length: 12 },
      shelf: { type: 'string', index: true, default: 'a' },
      name: { type: 'string', default: '' },
      active: { type: 'boolean', default: true },
      brand: { kind: 'm:1', entity: () => Brand, nullable: true, deleteRule: 'cascade' },
      ...properties?.(() => Product),
    },
  });
  cached(Product, { mode: 'rows', ...table });
  const nextId = (rest.database ?? 'postgres') === 'postgres' ? `select setval('product_id_seq', 1000)` : '';
  const world = await createWorld({
    entities: [Brand, Product],
    seed: [SEED, nextId, more].filter(Boolean).join(';\n'),
    ...rest,
  });

  const shown = (rows) => rows.map((row) => JSON.stringify({ ...row, brand: row.brand?.id ?? null }, FIELDS)).sort();
  /** Each lookup is written as 'property=value'. Checks its rows, and gives the lookups that sent SQL. */
  const coldIn =
    ({ cache, sent }) =>
    async (...lookups) => {
      const cold = [];
      for (const lookup of lookups.flat()) {
        const [by, text] = lookup.split('=');
        const { by: property = by, where = {} } = table?.finders?.[by] ?? {};
        const key = ['id', 'brand', 'parent'].includes(by) ? Number(text) : text;
        const finder = cache.finder(Product, by);
        let rows;
        const statements = await sent(async () => {
          rows = await finder.findAll(key);
        });
        if (statements.some((sql) => PRODUCT_ROWS.test(sql))) cold.push(lookup);
        const wanted = await world.oracle.em
          .fork()
          .find(Product, { $and: [{ [property]: key }, where, table?.where ?? {}] });
        expect(shown(rows), lookup).toEqual(shown(wanted));
        // `find` has a memo of its own.
        if (rows.length < 2) expect(shown([(await finder.find(key)) ?? []].flat()), lookup).toEqual(shown(wanted));
      }
      return cold;
    };
  return { ...world, Brand, Product, coldIn, cold: coldIn(world), fork: () => world.orm.em.fork() };
}

const FIELDS = ['id', 'sku', 'shelf', 'name', 'active', 'brand', 'code', 'price', 'rank'];

/** Changes entities that are read past the cache, and flushes them. */
export async function edit(em, Product, changes) {
  for (const [id, values] of Object.entries(changes))
    em.assign(await em.findOneOrFail(Product, Number(id), { refresh: true, filters: false }), values);
  await em.flush();
}
