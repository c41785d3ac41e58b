import { Collection, EntitySchema } from '@mikro-orm/core';
import { finderCache } from '../../src/index.ts';
import { createWorld } from './world.ts';

/** Enough for a read to be prepared, seen, kept and reused. */
export const TIMES = 5;

function gazetteerEntities({ table, filters, country, hooks }) {
  class Continent {
    static finderCache = finderCache();
    countries = new Collection(this);
  }
  class Country {
    static finderCache = finderCache(table);
    visits = new Collection(this);
  }
  class Visit {}
  const [id, text] = [{ type: 'integer', primary: true }, { type: 'string' }];
  const countries = { kind: '1:m', entity: () => Country, mappedBy: 'continent', orderBy: { id: 'asc' } };
  const entities = [
    new EntitySchema({
      class: Continent,
      filters: { ...filters?.continent },
      properties: { id, name: text, countries },
    }),
    new EntitySchema({
      class: Country,
      filters: { live: { cond: { deletedAt: null }, default: true }, ...filters?.country },
      hooks: { ...hooks },
      properties: {
        id,
        code: { ...text, unique: true },
        name: text,
        rank: { type: 'integer' },
        extra: { type: 'json', nullable: true },
        since: { type: 'datetime', length: 6 },
        deletedAt: { type: 'datetime', nullable: true },
        continent: { kind: 'm:1', entity: () => Continent, nullable: true },
        visits: { kind: '1:m', entity: () => Visit, mappedBy: 'country' },
        ...country,
      },
    }),
    new EntitySchema({ class: Visit, properties: { id, country: { kind: 'm:1', entity: () => Country } } }),
  ];
  return { Continent, Country, Visit, entities };
}

const ROWS = `
  insert into continent values (1, 'Europe'), (2, 'Asia');
  insert into country (id, code, name, rank, extra, since, deleted_at, continent_id) values
    (1, 'no', 'Norway', 2, '{"a": [1]}', '2020-01-01T00:00:00.0005Z', null, 1),
    (2, 'se', 'Sweden', 1, null, '2021-01-01Z', null, 1),
    (3, 'jp', 'Japan', 2, null, '2022-01-01Z', null, 2),
    (4, 'yu', 'Yugoslavia', 1, null, '2019-01-01Z', '2020-01-01Z', 1),
    (5, 'dk', 'Denmark', 1, null, '2023-01-01Z', null, 1);
  insert into visit values (1, 1)`;

/** A warm world of five countries, of which one is soft-deleted. `twin` has the oracle's classes. */
export async function gazetteer({ cache, orm, ...options } = {}) {
  const [model, twin] = [gazetteerEntities(options), gazetteerEntities(options)];
  const world = await createWorld({ entities: model.entities, oracleEntities: twin.entities, seed: ROWS, cache, orm });
  await world.cache.warm();
  return { ...world, ...model, twin, finder: world.cache.finder(model.Country), fork: () => world.orm.em.fork() };
}

export const codes = (rows) => rows.map(({ code }) => code).join();
