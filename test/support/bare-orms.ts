// Four plain tables, for tests that start their own ORMs on them, with or without a cache.
import { EntitySchema } from '@mikro-orm/core';
import { expect, vi } from 'vitest';
import * as ours from '../../src/index.ts';
import { createDatabase, openOrm, plainSql } from './world.ts';

export const columns = () => ({
  id: { type: 'integer', primary: true },
  code: { type: 'string' },
  tenant: { type: 'integer' },
});
export const schemaNamed = (name) => new EntitySchema({ name, properties: columns() });
export const table = (name) =>
  `create table ${name} (id int primary key, code varchar(255), tenant int); insert into ${name} values (1, 'a', 1), (2, 'b', 2);`;

export async function database() {
  const clientUrl = await createDatabase();
  await plainSql(clientUrl, ['country', 'currency', 'plan', 'tax'].map(table).join(''));
  const start = async (entities, cache, options) => {
    const opened = await openOrm({ clientUrl, entities, extensions: cache ? [cache] : [], ...options });
    return { ...opened, cache, fork: () => opened.orm.em.fork() };
  };
  return { clientUrl, start };
}

/** What evaluating the module of an entity gives, with one copy of the package. */
export function countryModule({ finderCache } = ours) {
  class Country {
    static finderCache = finderCache();
  }
  return { Country, entities: [new EntitySchema({ class: Country, properties: columns() })] };
}

/** The package evaluated again, as by a second bundle. */
export async function secondCopy() {
  vi.resetModules();
  const copy = { ...(await import('../../src/index.ts')), ...(await import('../../src/derived.ts')) };
  expect(copy.FinderCache).not.toBe(ours.FinderCache);
  return copy;
}
