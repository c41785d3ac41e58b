import { AsyncLocalStorage } from 'node:async_hooks';
import { RequestContext } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { hasSessionContexts } from '../../src/mikro-orm/compat.ts';
import { billing } from '../support/billing.ts';
import { failure } from '../support/failure.ts';
import { nextEvent } from '../support/world.ts';

const TTL = 60_000;
const NOT_LOADED = failure('NOT_CACHED', 'in this schema and with these filters');

/** In `acme`, 1 is draft and 2 is paid. In `bolt` it is the other way round. Each has a purchase with status 1. */
async function withSchemas(options) {
  const world = await billing({ schema: '*', ...options });
  const { orm, sql, oracle, statuses } = world;
  for (const schema of ['acme', 'bolt']) await sql(await oracle.schema.getCreateSchemaSQL({ schema }));
  await sql(`insert into bolt.status (code, label) values ('paid', 'Paid')`);
  const [acme, bolt] = ['acme', 'bolt'].map((schema) => orm.em.fork({ schema }));
  for (const em of [acme, bolt]) await statuses.sync(em);
  await sql('insert into acme.purchase (status_id) values (1); insert into bolt.purchase (status_id) values (1)');
  return { ...world, acme, bolt };
}

describe('a schema for each tenant', () => {
  test("a row and a key are the request's tenant's", async () => {
    const { statuses, orm, acme, bolt } = await withSchemas();
    const read = ({ rows, nameOf }) => [rows.paid.id, nameOf(1)];
    const inRequest = (schema) => RequestContext.create(orm.em, () => read(statuses), { schema });
    const expected = [
      [2, 'draft'],
      [1, 'paid'],
    ];
    for (const _ of [1, 2]) {
      expect(['acme', 'bolt'].map(inRequest)).toEqual(expected);
      expect([acme, bolt].map((em) => read(statuses.using(em)))).toEqual(expected);
    }
    expect(() => inRequest('other')).toThrow(NOT_LOADED);
  });

  test("a reference is its own tenant's, whoever asks", async () => {
    const { statuses, orm, acme, bolt, Purchase } = await withSchemas();
    const purchases = [
      await acme.findOne(Purchase, 1),
      await bolt.findOne(Purchase, 1),
      await acme.fork().findOne(Purchase, 1, { schema: 'bolt' }),
    ];
    const names = ({ nameOf }) => purchases.map(({ status }) => nameOf(status));
    const expected = ['draft', 'paid', 'paid'];
    expect(names(statuses)).toEqual(expected);
    expect(names(statuses.using(acme))).toEqual(expected);
    expect(RequestContext.create(orm.em, () => names(statuses), { schema: 'acme' })).toEqual(expected);
  });

  test('past maxSnapshots, an evicted tenant keeps its rows, and is reloaded only after a write or ttl', async () => {
    const { statuses, Status, acme, bolt, clock, sql, sent, idle } = await withSchemas({ table: { maxSnapshots: 1 } });
    const ids = () => [acme, bolt].map((em) => statuses.using(em).rows.paid.id);
    // These write nothing, so both tenants' rows are current.
    await statuses.sync(acme);
    await statuses.sync(bolt);
    expect(await sent(() => expect([ids(), ids()].flat()).toEqual([2, 1, 2, 1]) ?? idle())).toEqual([]);

    await sql(`update acme.status set label = 'Settled'`);
    clock.advance(TTL);
    await expect.poll(() => statuses.using(acme).rows.paid.label, { interval: 2 }).toBe('Settled');
    await bolt.nativeUpdate(Status, {}, { label: 'Mine' });
    await expect.poll(() => statuses.using(bolt).rows.paid.label, { interval: 2 }).toBe('Mine');
  });
});

test('with a column for the tenant, each gets rows of its own', async () => {
  const current = new AsyncLocalStorage();
  const status = {
    properties: {
      code: { type: 'string' },
      tenant: { type: 'integer', onCreate: () => current.getStore() },
      // Before MikroORM 6.6, a relation to a filtered entity keeps the table out of memory.
      next: { type: 'integer', nullable: true },
    },
    uniques: [{ properties: ['tenant', 'code'] }],
    filters: { tenant: { cond: () => ({ tenant: current.getStore() }), args: false, default: true } },
  };
  const { statuses, em, stored, clock } = await billing({ status });
  for (const tenant of [1, 2]) await current.run(tenant, () => statuses.sync(em));
  expect(await stored('tenant')).toEqual([[1], [1], [2], [2]]);
  const read = (tenant) => current.run(tenant, () => [statuses.rows.paid.id, statuses.nameOf(2)]);
  for (const _ of [1, 2]) {
    expect([read(1), read(2)]).toEqual([
      [2, 'paid'],
      [4, undefined],
    ]);
    clock.advance(TTL);
  }
});

describe('where a caller may see other rows', () => {
  test('in a transaction that has set the search path, until it is warmed there', async () => {
    const { statuses, em, sql, cache } = await billing();
    await statuses.sync(em);
    await sql(`create schema bolt; create table bolt.status (like status including all);
      insert into bolt.status (id, code, label) values (50, 'paid', 'Paid')`);
    await em.transactional(async (tx) => {
      await tx.execute('set local search_path = bolt, public');
      expect(() => statuses.rows.paid).toThrow(failure('UNSUPPORTED', "has set 'search_path'. Await cache.warm()"));
      await cache.warm();
      expect(statuses.rows.paid.id).toBe(50);
    });
    expect(statuses.rows.paid.id).toBe(2);
  });

  test('rows are not loaded while a pooled connection has another search path', async () => {
    const { statuses, em, sql, cache, sent, idle } = await billing({ orm: { pool: { min: 0, max: 1 } } });
    await statuses.sync(em);
    await sql(`create schema bolt; create table bolt.status (like status including all)`);
    await em.execute('set search_path = bolt, public');
    cache.reset();
    expect(await sent(() => expect(statuses.rows.paid.id).toBe(2) ?? idle())).toEqual([]);
    await cache.warm();
    await em.execute('reset search_path');
    expect(statuses.rows.paid.id).toBe(2);
  });

  test.skipIf(!hasSessionContexts)('with a role in the session context', async () => {
    const { statuses, em } = await billing();
    await statuses.sync(em);
    const guest = em.fork({ session: { role: 'guest' } });
    expect(() => statuses.using(guest).rows.paid).toThrow(failure('UNSUPPORTED', 'sets a role'));
  });

  test('once the table has come to depend on the session', async () => {
    const { statuses, em, sql, cache, clock, idle } = await billing();
    await statuses.sync(em);
    await sql(`alter table status rename to all_statuses;
      create view status as select * from all_statuses where label = current_setting('app.label', true)`);
    clock.advance(TTL);
    const checked = nextEvent(cache, 'check');
    expect(statuses.rows.paid.id).toBe(2);
    await checked;
    await idle();
    const read = async () => statuses.rows.paid;
    const outcome = () => read().catch((error) => error);
    await expect.poll(outcome, { interval: 2 }).toEqual(failure('UNSUPPORTED', 'depend on who reads them'));
  });
});
