import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached } from '../../src/index.ts';
import { TTL } from '../support/blog.ts';
import { BY_TENANT, scans, terms } from '../support/tenants.ts';
import { VERSION } from '../support/version.ts';
import { createWorld, json, nextEvent } from '../support/world.ts';

const ids = (rows) => rows.map(({ id }) => id);
const upTo = (count) => Array.from({ length: count }, (_, i) => i + 1);

test('1 000 tenants take their rows from one load, which the EntityManager shares', async () => {
  const { Term, byCode, emOf, sent, stats } = await terms({ tenants: 1000, rows: 5 });
  await byCode(1).load();
  const statements = await sent(async () => {
    for (const tenant of upTo(1000)) {
      expect((await byCode(tenant).find('c4')).id).toBe(tenant * 5);
      expect(byCode(tenant).peek('c0').tenant).toBe(tenant);
    }
    expect(ids(await emOf(7).findAll(Term))).toEqual([31, 32, 33, 34, 35]);
  });
  expect(statements).toEqual([]);
  expect(stats()).toMatchObject({ loads: 1, snapshots: 1, rows: 5000, bypasses: {} });
});

test("no way of reading shows a tenant another's rows", async () => {
  const seen = [];
  const finders = {
    early: { by: 'code', where: { id: { $lt: 6 } } },
    loud: { index: (row) => seen.push(row.id) && row.code },
  };
  const { Term, byCode, emOf } = await terms({ table: { finders, orderBy: { code: 'desc' } } });
  const [byId, early, loud] = [undefined, 'early', 'loud'].map((by) => Term.finderCache(by).using(emOf(2)));
  await byCode(1).findMany(['c0', 'c1', 'c2']);
  expect(ids(await byId.all())).toEqual([6, 5, 4]);
  expect((await byId.findMany([1, 4, 7])).map((row) => row?.id)).toEqual([undefined, 4, undefined]);
  expect(byId.peek(1)).toBeUndefined();
  expect(ids(await byCode(2).findAll('c1'))).toEqual([5]);
  expect(await Term.finderCache('tenant').using(emOf(2)).findAll(1)).toEqual([]);
  const snapshot = await byId.snapshot();
  expect([snapshot.size, snapshot.has(1), snapshot.get(4).code]).toEqual([3, false, 'c0']);
  expect(ids(await early.all())).toEqual([5, 4]);
  expect([(await early.find('c1')).id, await early.find('c2')]).toEqual([5, null]);
  expect((await loud.find('c2')).id).toBe(6);
  expect(seen).toEqual([6, 5, 4]);
  expect(await byCode(99).all()).toEqual([]);
});

test("a miss asks for the tenant's own row once per ttl, and a row that it finds reloads the table", async () => {
  const { byCode, sql, sent, clock, stats } = await terms();
  await byCode(1).load();
  await sql(`insert into term values (20, 2, 'new')`);
  const miss = () => sent(async () => expect(await byCode(1).find('new')).toBeNull());
  expect([(await miss()).length, (await miss()).length, stats().loads]).toEqual([1, 0, 1]);
  const found = await byCode(2).find('new');
  expect(found).toBe(byCode(2).peek('new'));
  expect(stats().loads).toBe(2);
  await miss();
  clock.advance(TTL);
  await byCode(3).find('c0');
  expect(await miss()).toHaveLength(1);
});

test('a row that moves to another tenant is seen at once by this process, and within ttl otherwise', async () => {
  const { Term, byCode, emOf, sql, clock } = await terms();
  const both = async () => [ids(await byCode(1).all()), ids(await byCode(2).all())].map((list) => list.sort());
  await both();
  await emOf(1).nativeUpdate(Term, 1, { tenant: 2 });
  expect(await both()).toEqual([
    [2, 3],
    [1, 4, 5, 6],
  ]);
  await sql('update term set tenant = 1 where id = 6');
  clock.advance(TTL);
  expect(await both()).toEqual([
    [2, 3, 6],
    [1, 4, 5],
  ]);
});

test('a table that does not fit is held per tenant, is tried only once, and is no fault', async () => {
  const { byCode, clock, stats, warnings, sent } = await terms({ table: { maxRows: 5 } });
  await byCode(1).load();
  for (const tenant of [1, 2, 3]) expect((await byCode(tenant).find('c2')).id).toBe(tenant * 3);
  expect(byCode(3).peek('c2').id).toBe(9);
  clock.advance(TTL);
  const statements = await sent(async () => {
    for (const tenant of [1, 2, 3]) await byCode(tenant).find('c2');
  });
  expect(statements).toHaveLength(1);
  expect(stats()).toMatchObject({ loads: 3, snapshots: 3, rows: 9, bypasses: {}, lastError: undefined });
  expect(warnings).toEqual([]);
});

test("a tenant's few rows of a large table are loaded without scanning it, and last one ttl", async () => {
  const { byCode, clock, sent, sql } = await terms({ tenants: 2000, table: { maxRows: 100 } });
  await byCode(1).find('c0');
  expect(scans(await sent(() => Promise.all(upTo(20).map((tenant) => byCode(tenant).find('c0')))))).toEqual([]);
  await sql(`update term set code = 'gone' where id = 10`);
  clock.advance(TTL);
  expect(await byCode(4).find('c0')).toBeNull();
});

test('a value that only the database can compare gets a snapshot of its own', async () => {
  const { Term, byCode, emOf, oracle, sent, stats } = await terms();
  expect(
    ids(
      await byCode('0x2')
        .all()
        .catch(() => []),
    ),
  ).toEqual(
    ids(
      await emOf('0x2', oracle)
        .findAll(Term)
        .catch(() => []),
    ),
  );
  const expected = await emOf('two', oracle)
    .findAll(Term)
    .catch((error) => error);
  await expect(byCode('two').all()).rejects.toThrow(expected.constructor);
  expect(await sent(async () => expect(ids(await byCode('2').all())).toEqual([4, 5, 6]))).toEqual([]);
  expect(stats().bypasses).toEqual({});
});

test('load hooks see only the rows of the tenant that asked', async () => {
  const loaded = [];
  const { byCode } = await terms({ orm: { subscribers: [{ onLoad: ({ entity }) => loaded.push(entity.id) }] } });
  await byCode(2).find('c0');
  expect(loaded).toEqual([4, 5, 6]);
});

test('a transaction that has written the table reads its own rows, and others keep theirs', async () => {
  const { Term, byCode, emOf, sent, cache, clock } = await terms();
  await byCode(1).find('c0');
  const em = emOf(1);
  await em.begin();
  await em.nativeDelete(Term, 1);
  expect(await Term.finderCache('code').using(em).find('c0')).toBeNull();
  expect(await sent(async () => expect(byCode(1).peek('c0').id).toBe(1))).toEqual([]);
  await em.rollback();

  clock.advance(TTL);
  const checked = nextEvent(cache, 'check');
  await emOf(2).transactional(async (inner) =>
    expect((await Term.finderCache('code').using(inner).find('c0')).id).toBe(4),
  );
  await checked;
});

for (const strict of [false, true]) {
  test.skipIf(VERSION < 6.6)(
    `a parent that the filter hides is hidden as in MikroORM (strict: ${strict})`,
    async () => {
      const { Term, byCode, emOf, oracle, sql, stats } = await terms({
        filters: { tenant: { ...BY_TENANT.tenant, strict } },
        properties: (entity) => ({ parent: { kind: 'm:1', entity, nullable: true } }),
        table: { orderBy: { id: 'asc' } },
      });
      await sql('update term set parent_id = case id when 2 then 1 when 5 then 4 when 8 then 1 end');
      for (const tenant of [1, 2, 3]) {
        const expected = await emOf(tenant, oracle).findAll(Term, { orderBy: { id: 'asc' } });
        expect(json(await byCode(tenant).all())).toEqual(json(expected));
      }
      expect(stats().snapshots).toBe(2);
    },
  );
}

test.skipIf(VERSION < 6.6)('a tenant may be a relation, given as its key or as the entity', async () => {
  const id = { type: 'integer', primary: true };
  const live = { live: { cond: { live: true }, default: true } };
  const Shop = new EntitySchema({ name: 'Shop', properties: { id } });
  const Kind = new EntitySchema({ name: 'Kind', filters: live, properties: { id, live: { type: 'boolean' } } });
  const filters = { tenant: { cond: ({ shop }) => ({ shop }), default: true } };
  const shop = { kind: 'm:1', entity: () => Shop };
  const Tag = cached(new EntitySchema({ name: 'Tag', filters, properties: { id, shop } }), { populate: ['shop'] });
  const kind = { kind: 'm:1', entity: () => Kind };
  const Item = cached(new EntitySchema({ name: 'Item', filters, properties: { id, shop, kind } }));
  const seed = `insert into shop values (1), (2); insert into kind values (1, true), (2, false);
    insert into tag values (1, 1), (2, 2); insert into item values (1, 1, 1), (2, 1, 2), (3, 2, 1)`;
  const { orm, cache } = await createWorld({ entities: [Shop, Kind, Tag, Item], seed });
  for (const key of [1, 2, 1, 2]) {
    for (const shop of [key, orm.em.fork().getReference(Shop, key)]) {
      const em = orm.em.fork();
      em.setFilterParams('tenant', { shop });
      expect(ids(await Tag.finderCache().using(em).all())).toEqual([key]);
      expect(
        Tag.finderCache()
          .using(em)
          .peek(3 - key),
      ).toBeUndefined();
      expect(ids(await Item.finderCache().using(em).all())).toEqual([2 * key - 1]);
    }
  }
  expect(cache.stats().Tag.loads).toBe(1);
});

test("a tenant whose own rows can be read does not fail with the whole table's load", async () => {
  const { byCode, failNext, sent, stats } = await terms();
  failNext(/from "term" as "\w+" limit/);
  expect((await byCode(2).find('c0')).id).toBe(4);
  expect(await sent(() => byCode(2).find('c1'))).toEqual([]);
  expect(stats()).toMatchObject({ snapshots: 1, rows: 3 });
});
