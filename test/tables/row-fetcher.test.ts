// A lookup in SQL skips `em.find` where that would add nothing. Each case is something that it does add.
import { EntitySchema } from '@mikro-orm/core';
import { EntityManager } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { FinderCache } from '../../src/index.ts';
import { columns, database, table } from '../support/bare-orms.ts';
import { addFilter } from '../support/version.ts';
import { plainSql } from '../support/world.ts';

const SECOND = { tenant: 2 };
const filters = { second: { cond: SECOND, default: true } };

class SecondTenantManager extends EntityManager {
  find(entity, where, options) {
    return super.find(entity, { ...where, ...SECOND }, options);
  }
}

/** Three rows have the code 'a': 1 of the first tenant, and 3 and 4 of the second. */
async function started({ entity, declared, orm } = {}) {
  const { start, clientUrl } = await database();
  await plainSql(clientUrl, `insert into country values (3, 'a', 2), (4, 'a', 2)`);
  const Country = new EntitySchema({ name: 'Country', properties: columns(), ...entity });
  const cache = new FinderCache({ enabled: false, entities: [[Country, { ...declared }]] });
  const { fork } = await start([Country], cache, orm);
  const ids = async (em) => (await cache.finder(Country, 'code').using(em).findAll('a')).map(({ id }) => id);
  return { em: fork(), ids, clientUrl, Country };
}

test.each([
  ['nothing', {}, [1, 3, 4]],
  ["the entity's filter", { entity: { filters } }, [3, 4]],
  ["the ORM's filter", { orm: { filters } }, [3, 4]],
  ["the table's where", { declared: { where: SECOND } }, [3, 4]],
  ["the table's order", { declared: { orderBy: { id: 'desc' } } }, [4, 3, 1]],
  ["the application's own EntityManager", { orm: { entityManager: SecondTenantManager } }, [3, 4]],
])('a lookup in SQL applies %s', async (_, settings, expected) => {
  const { em, ids } = await started(settings);
  expect(await ids(em)).toEqual(expected);
});

test("a lookup in SQL applies the entity's order, where MikroORM does", async () => {
  const { em, ids, Country } = await started({ entity: { orderBy: { id: 'desc' } } });
  expect(await ids(em)).toEqual((await em.find(Country, { code: 'a' })).map(({ id }) => id));
});

test("a lookup in SQL has the caller's transaction, schema and added filter", async () => {
  const { em, ids, clientUrl, Country } = await started({ entity: { schema: '*' } });
  await plainSql(clientUrl, `create schema other; ${table('other.country')}`);
  em.schema = 'other';
  await em.transactional(async (inner) => {
    await inner.execute(`insert into other.country values (5, 'a', 2)`);
    expect([await ids(inner), await ids(em.fork())]).toEqual([[1, 5], [1]]);
  });
  addFilter(em, 'second', SECOND, Country);
  expect(await ids(em)).toEqual([5]);
});
