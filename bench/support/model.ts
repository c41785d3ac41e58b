import { EntitySchema } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { iso31661, iso31662 } from 'iso-3166';

export const REFERENCES = ['status', 'currency', 'plan', 'country', 'subdivision'];
export const SMALL = ['Status', 'Currency', 'Plan', 'Channel', 'Language', 'Unit', 'Role'];

/**
 * Ten reference tables and one of orders. MikroORM ties a class to one ORM, so each call makes new ones.
 * Without `finderCache`, nothing of the package is loaded.
 */
export function createModel(finderCache) {
  const schemas = [];
  const define = (name, properties, options, tableName) => {
    const entity = { [name]: class {} }[name];
    if (options && finderCache) entity.finderCache = finderCache(options);
    const id = { type: 'integer', primary: true };
    schemas.push(new EntitySchema({ class: entity, tableName, properties: { id, ...properties } }));
    return entity;
  };
  const named = { code: { type: 'string', unique: true }, name: { type: 'string' } };
  const one = (entity) => ({ kind: 'm:1', entity: () => entity });
  const product = { ...named, price: { type: 'integer' }, active: { type: 'boolean' }, since: { type: 'datetime' } };
  const model = Object.fromEntries(SMALL.map((name) => [name, define(name, named, {})]));
  model.Country = define('Country', { ...named, alpha3: { type: 'string' } }, { caseInsensitive: ['alpha3'] });
  model.Subdivision = define('Subdivision', { ...named, country: one(model.Country) }, {});
  model.Product = define('Product', product, {});
  model.Sample = define('Sample', product, {});
  const references = REFERENCES.map((name) => [name, one(model[name[0].toUpperCase() + name.slice(1)])]);
  model.Order = define('Order', { note: { type: 'string' }, ...Object.fromEntries(references) }, undefined, 'orders');
  return { ...model, schemas };
}

let opened = 0;

export function openOrm({ schemas }, ...extensions) {
  // Inside a RequestContext, ORMs with one context name would all resolve to the same EntityManager.
  const contextName = `orm${opened++}`;
  return MikroORM.init({ entities: schemas, clientUrl: process.env.BENCH_DATABASE, extensions, contextName });
}

/** The ISO 3166 lists, 100 000 generated products, a sample of 10 000 of them, and 100 orders. */
export async function createTables() {
  const model = createModel();
  const orm = await openOrm(model);
  await orm.schema.create();
  const em = orm.em.fork();
  const ids = new Map(iso31661.map(({ alpha2, numeric }) => [alpha2, Number(numeric)]));
  const countries = iso31661.map(({ alpha2: code, alpha3, name }) => ({ id: ids.get(code), code, alpha3, name }));
  const places = iso31662.map(({ code, name }, i) => ({ id: i + 1, code, name, country: ids.get(code.slice(0, 2)) }));
  await em.insertMany(model.Country, countries);
  await em.insertMany(model.Subdivision, places);
  for (const name of SMALL) {
    await em.execute(
      `insert into "${name.toLowerCase()}" select i, 'c' || i, '${name} ' || i from generate_series(1, 5) i`,
    );
  }
  await em.execute(`
    insert into product select i, 'P-' || i, 'Product number ' || i, i % 997, i % 7 > 0,
      timestamptz '2020-01-01Z' + i * interval '1 minute' from generate_series(1, 100000) i;
    insert into sample select * from product where id <= 10000`);
  const orders = Array.from({ length: 100 }, (_, i) => {
    // Spread over 20 places, as a page of real orders repeats them.
    const { id: subdivision, country } = places[(i % 20) * 250];
    return { id: i + 1, note: '', status: 1 + (i % 5), currency: 1 + (i % 4), plan: 1 + (i % 3), country, subdivision };
  });
  await em.insertMany(model.Order, orders);
  await em.execute('vacuum analyze');
  await orm.close();
}
