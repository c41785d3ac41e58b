import { DataloaderType, EntitySchema, LockMode, raw, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { twinWorld } from '../../support/catalog-world.ts';
import { REFERENCES, shop } from '../../support/shop.ts';
import { MAJOR, VERSION } from '../../support/version.ts';
import { createWorld, json } from '../../support/world.ts';

const byId = { orderBy: { id: 'asc' } };

describe('100 orders with five cached references', () => {
  test('are one statement with no join, under every strategy and populate form', async () => {
    const { fork, sent, oracle, Order, twin } = await shop();
    for (const strategy of [undefined, 'joined', 'select-in', 'balanced']) {
      for (const populate of VERSION < 6.5 && strategy === 'joined' ? [REFERENCES] : [REFERENCES, ['*']]) {
        let orders;
        const statements = await sent(async () => {
          orders = await fork().findAll(Order, { populate, strategy, ...byId });
        });
        expect(statements).toEqual([expect.not.stringContaining('join')]);
        expect(json(orders)).toEqual(json(await oracle.em.fork().findAll(twin.Order, { populate, strategy, ...byId })));
        expect(json(orders[0]).status).toEqual({ id: 2, code: 'c2', name: 'status 2' });
      }
    }
  });

  test('are one statement when the references are eager, and by cursor', async () => {
    const { fork, sent, Order } = await shop({ relation: { eager: true } });
    const em = fork();
    expect(await sent(() => em.findAll(Order))).toEqual([expect.not.stringContaining('join')]);
    expect(em.getReference(Order, 1).plan.$.name).toBe('plan 2');
    const options = { ...byId, first: 10, includeCount: false };
    const page = await sent(() => fork().findByCursor(Order, ...(MAJOR === 6 ? [{}, options] : [options])));
    expect(page).toEqual([expect.not.stringContaining('join')]);
  });

  test.each([
    ['Ref.load()', (_, refs) => Promise.all(refs.map((ref) => ref.load()))],
    ['the dataloader', (_, refs) => Promise.all(refs.map((ref) => ref.load({ dataloader: true })))],
    ['init()', (_, refs) => Promise.all(refs.map((ref) => wrap(ref.unwrap()).init()))],
    ['em.populate', (em, _, orders) => em.populate(orders, REFERENCES)],
  ])('need no SQL for %s', async (_, load) => {
    const { fork, sent, Order } = await shop({ orm: { dataloader: DataloaderType.NONE } });
    const em = fork();
    const orders = await em.findAll(Order);
    const refs = orders.flatMap((order) => REFERENCES.map((name) => order[name]));
    expect(refs).toHaveLength(500);
    expect(await sent(() => load(em, refs, orders))).toEqual([]);
    expect(refs.every((ref) => ref.isInitialized() && ref.$.code === `c${ref.id}`)).toBe(true);
    expect(await sent(() => em.flush())).toEqual([]);
  });
});

test('a join stays where the answer needs it, and the others go', async () => {
  const { fork, sent, Order } = await shop();
  const joined = async (where, options) => {
    const [sql] = await sent(() =>
      fork().find(Order, where, { populate: ['status', 'plan'], strategy: 'joined', ...options }),
    );
    return [...new Set([...sql.matchAll(/join "(\w+)"/g)].map(([, table]) => table))].sort();
  };
  expect(await joined({ status: 2 })).toEqual([]);
  expect(await joined({ status: { code: 'c2' } })).toEqual(['status']);
  expect(await joined({}, { orderBy: { plan: { name: 'desc' } } })).toEqual(['plan']);
  expect(await joined({}, { populateWhere: { plan: { code: 'c1' } } })).toEqual(['plan']);
  expect(await joined({ [raw('s1.code')]: 'c1' })).toEqual(['plan', 'status']);
  expect(await joined({}, { refresh: true })).toEqual(['plan', 'status']);
  expect(await joined({}, { anOptionOfTomorrow: 1 })).toEqual(['plan', 'status']);
  // It makes a left join there, which PostgreSQL cannot lock.
  if (VERSION < 6.5) return;
  const locked = await sent(() =>
    fork().transactional((em) =>
      em.findAll(Order, { populate: ['plan'], strategy: 'joined', lockMode: LockMode.PESSIMISTIC_WRITE }),
    ),
  );
  expect(locked[1]).toMatch(/join "plan".* for update/);
});

test.each(['joined', 'select-in', 'load'])('a reference that memory lacks is read from SQL: %s', async (how) => {
  const { fork, sql, Order, Status } = await shop({ table: { fallback: false } });
  expect(await fork().findOne(Status, 8)).toBeNull();
  await sql(`insert into status values (8, 'c8', 'new'); update orders set status_id = 8 where id = 1`);
  const order = await fork().findOne(Order, 1, how === 'load' ? {} : { populate: ['status'], strategy: how });
  expect((await order.status.load()).name).toBe('new');
  expect((await Status.finderCache().find(8)).name).toBe('new');
});

test.each([true, false])('a key that leads nowhere is as without the cache (nullable: %s)', async (nullable) => {
  const { fork, sql, oracle, Order, twin } = await shop({ relation: { nullable } });
  await sql(
    'alter table orders drop constraint orders_status_id_foreign; update orders set status_id = 99 where id = 1',
  );
  for (const strategy of ['joined', 'select-in']) {
    const options = { populate: ['status'], strategy, limit: 3, ...byId };
    expect(json(await fork().findAll(Order, options))).toEqual(
      json(await oracle.em.fork().findAll(twin.Order, options)),
    );
  }
});

test('a transaction that wrote the table sees its own rows through references', async () => {
  const { fork, Order, Status } = await shop();
  await fork().transactional(async (em) => {
    await em.nativeUpdate(Status, 2, { name: 'mine' });
    const read = async (from) => (await from.findOne(Order, 1, { populate: ['status'] })).status.$.name;
    expect(await read(em)).toBe('mine');
    expect(await read(em.fork({ disableContextResolution: true }))).toBe('status 2');
  });
});

test('a reference by another unique key, and one inside an embeddable, lose their joins', async () => {
  const define = () => {
    const id = { type: 'integer', primary: true };
    const Land = cached(new EntitySchema({ name: 'Land', properties: { id, code: { type: 'string', unique: true } } }));
    const land = { kind: 'm:1', entity: () => Land };
    const Address = new EntitySchema({ name: 'Address', embeddable: true, properties: { land } });
    const born = MAJOR === 6 ? land : { ...land, targetKey: 'code' };
    const properties = { id, born, home: { kind: 'embedded', entity: () => Address } };
    const Person = new EntitySchema({ name: 'Person', properties });
    return { Person, entities: [Land, Address, Person] };
  };
  const [model, twin] = [define(), define()];
  const { orm, oracle, cache, sent, sql } = await createWorld({
    entities: model.entities,
    oracleEntities: twin.entities,
  });
  const { born, home_land } = orm.getMetadata().get(model.Person).properties;
  const norway = MAJOR === 6 ? 1 : "'no'";
  await sql(`insert into land values (1, 'no'), (2, 'se');
    insert into person (id, ${born.fieldNames}, ${home_land.fieldNames}) values (1, ${norway}, 2), (2, ${norway}, 1)`);
  await cache.warm();
  const options = { populate: ['born', 'home.land'], strategy: 'joined', ...byId };
  let people;
  const statements = await sent(async () => {
    people = await orm.em.fork().findAll(model.Person, options);
  });
  expect(statements).toEqual([expect.not.stringContaining('join')]);
  expect(json(people)).toEqual(json(await oracle.em.fork().findAll(twin.Person, options)));
  expect(people[0].home.land.code).toBe('se');
});

test('a soft-deleted reference is as without the cache, with the filter on and off', async () => {
  const define = () => {
    const id = { type: 'integer', primary: true };
    const filters = { live: { cond: { gone: false }, default: true } };
    const Kind = cached(new EntitySchema({ name: 'Kind', filters, properties: { id, gone: { type: 'boolean' } } }));
    const kind = { kind: 'm:1', entity: () => Kind };
    const Item = new EntitySchema({ name: 'Item', properties: { id, main: kind, other: { ...kind, nullable: true } } });
    return { Item, entities: [Kind, Item] };
  };
  const [model, twin] = [define(), define()];
  const { orm, oracle } = await createWorld({
    entities: model.entities,
    oracleEntities: twin.entities,
    seed: `insert into kind values (1, false), (2, true);
      insert into item (id, main_id, other_id) values (1, 1, 2), (2, 2, 1)`,
  });
  const seen = new Set();
  for (const filters of [undefined, false, undefined]) {
    for (const strategy of ['joined', 'select-in']) {
      const options = { populate: ['main', 'other'], filters, strategy, ...byId };
      const items = json(await orm.em.fork().findAll(model.Item, options));
      expect(items).toEqual(json(await oracle.em.fork().findAll(twin.Item, { ...options })));
      seen.add(items.length);
    }
  }
  expect([...seen]).toEqual(expect.arrayContaining([1, 2]));
});

test('queries that touch no cached table send the same SQL', async () => {
  const { fork, sent, oracle, oracleLog, Order, twin } = await shop();
  const work = async (em, entity) => {
    await em.findAndCount(entity, { id: { $gt: 5 } }, { limit: 3, ...byId });
    await em.findOne(entity, { status: 2 }, { fields: ['plan'] });
    await em.transactional((inner) => inner.nativeUpdate(entity, 1, { plan: 3 }));
  };
  oracleLog.length = 0;
  await work(oracle.em.fork(), twin.Order);
  expect((await sent(() => work(fork(), Order))).sort()).toEqual(oracleLog.sort());
});

test('a reference that memory lacks is read from SQL, also where its key has no index there', async () => {
  const define = () => {
    const at = { type: 'datetime', columnType: 'timestamp', primary: true };
    const Slot = cached(new EntitySchema({ name: 'Slot', properties: { at, name: { type: 'string' } } }));
    const properties = { id: { type: 'integer', primary: true }, slot: { kind: 'm:1', entity: () => Slot } };
    const Visit = new EntitySchema({ name: 'Visit', properties });
    return { Visit, entities: [Slot, Visit] };
  };
  const { same, sql } = await twinWorld(define);
  await sql(`insert into slot values ('2026-01-01', 'new'); insert into visit values (1, '2026-01-01')`);
  for (const strategy of ['select-in', 'joined']) {
    const statements = await same((em, { Visit }) => em.findAll(Visit, { populate: ['slot'], strategy }));
    expect(statements.at(-1)).toMatch(/(from|join) "slot"/);
  }
});
