import { EntitySchema, RequestContext, ref, TransactionContext } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, disable, memoryStore, testing } from '../../src/index.ts';
import { namedRows } from '../../src/named-rows.ts';
import { billing, DATABASES, STATUSES } from '../support/billing.ts';
import { billingEntities } from '../support/billing-model.ts';
import { failure } from '../support/failure.ts';
import { createWorld, nextEvent } from '../support/world.ts';

const TTL = 60_000;
const SEED = `insert into status (id, code, label, final) values (7, 'draft', 'Draft', false), (8, 'paid', 'Paid', true), (9, 'old', 'Old', true);
insert into purchase (id, status_id, previous_id) values (1, 8, 7), (2, 9, null)`;
const NOT_LOADED = failure('NOT_CACHED', 'Await sync(em) or cache.warm()');
const missing = (name) => failure('NOT_REGISTERED', `no row '${name}'`);

async function warmed(options) {
  const world = await billing({ seed: SEED, ...options });
  await world.cache.warm();
  return world;
}

/** Resolves once `read` gives `value`, which a load in the background must bring. */
const eventually = (read, value) => expect.poll(read, { interval: 2 }).toBe(value);

describe.each(DATABASES)('on %s', (database) => {
  test('a row is the shared row, and can be assigned', async () => {
    const { statuses, Status, Purchase, em, sent, oracle } = await warmed({ database });
    expect(await sent(async () => expect(await statuses.find('paid')).toBe(statuses.rows.paid))).toEqual([]);
    expect(statuses.rows.paid).toBe(await Status.finderCache('code').find('paid'));
    expect(Object.keys(statuses.rows)).toEqual(['draft', 'paid']);

    em.create(Purchase, { id: 3, status: statuses.rows.paid });
    await em.flush();
    expect((await oracle.em.fork().findOne(Purchase, 3)).status.id).toBe(8);
  });

  test('is and nameOf take an entity, a Ref, a reference or a key, and send nothing', async () => {
    const { statuses, Status, Purchase, em, sent, orm, oracle } = await warmed({ database });
    const [paid, old] = await em.find(Purchase, {}, { orderBy: { id: 'asc' } });
    const loaded = await orm.em.fork().findOne(Status, 8);
    const uncached = await oracle.em.fork().findOne(Purchase, 1);
    const named = [paid.status, ref(paid.status), loaded, ref(loaded), statuses.rows.paid, uncached.status, 8, '8', 8n];
    const unnamed = [
      old.status,
      old.previous,
      await orm.em.fork().findOne(Status, 9),
      undefined,
      9,
      404,
      'abc',
      'paid',
    ];
    const { is, nameOf } = statuses;
    const statements = await sent(() => {
      for (const one of [...named, ...named])
        expect([nameOf(one), is(one, 'paid'), is(one, 'draft')]).toEqual(['paid', true, false]);
      for (const one of [...unnamed, ...unnamed]) expect([nameOf(one), is(one, 'paid')]).toEqual([undefined, false]);
      expect(nameOf(paid.previous)).toBe('draft');
      expect(nameOf(em.create(Status, { code: 'paid', label: 'New' }, { persist: false }))).toBe('paid');
    });
    expect(statements).toEqual([]);
    expect(paid.previous.isInitialized()).toBe(false);
  });

  test('after a write here, the last rows are served until the reload ends', async () => {
    const { statuses, Status, em, cache } = await warmed({ database });
    await em.nativeUpdate(Status, 8, { label: 'Settled' });
    expect([statuses.rows.paid.label, statuses.is(8, 'paid')]).toEqual(['Paid', true]);
    await eventually(() => statuses.rows.paid.label, 'Settled');

    await em.nativeUpdate(Status, 8, { label: 'Done' });
    expect((await statuses.find('paid')).label).toBe('Done');
    expect(statuses.rows.paid.label).toBe('Done');
    cache.reset();
    expect(statuses.rows.paid.label).toBe('Done');
  });

  test("in a transaction they give the committed rows, and find gives the transaction's", async () => {
    const { statuses, Status, em } = await warmed({ database });
    await em.transactional(async (tx) => {
      await tx.nativeUpdate(Status, 8, { label: 'Mine' });
      expect([statuses.rows.paid.label, statuses.is(8, 'paid')]).toEqual(['Paid', true]);
      expect((await statuses.find('paid')).label).toBe('Mine');
    });
  });

  test('a test that is rolled back sees the rows that it synced, in savepoints too, and the next does not', async () => {
    const { statuses, Purchase, orm } = await billing({ database });
    for (const _ of [1, 2]) {
      await testing(async () => {
        const em = orm.em.fork();
        await em.begin();
        await statuses.sync(em);
        await TransactionContext.create(em, () =>
          em.transactional((inner) => void inner.create(Purchase, { id: 1, status: statuses.rows.paid })),
        );
        em.clear();
        expect(statuses.is((await em.findOne(Purchase, 1)).status, 'paid')).toBe(true);
        await em.rollback();
      });
    }
    expect(() => statuses.rows.paid).toThrow(NOT_LOADED);
  });
});

describe('errors', () => {
  test('before the ORM starts', () => {
    const statuses = namedRows(billingEntities().Status, 'code', STATUSES);
    expect(() => statuses.rows.paid).toThrow(failure('NOT_REGISTERED', 'No ORM caches'));
  });

  test('before the table is loaded, the first call starts the load', async () => {
    const { statuses, cache } = await billing({ seed: SEED });
    const loaded = nextEvent(cache, 'load');
    expect(() => statuses.rows.paid).toThrow(NOT_LOADED);
    expect(() => statuses.is(8, 'paid')).toThrow(NOT_LOADED);
    await loaded;
    await eventually(() => statuses.nameOf(8), 'paid');
    expect(cache.stats().Status.loads).toBe(1);
  });

  test('a missing row fails alone, and find notices when it arrives', async () => {
    const { statuses, sql, clock } = await warmed({ rows: { ...STATUSES, void: { label: 'Void' } } });
    expect(() => statuses.rows.void).toThrow(missing('void'));
    await expect(statuses.find('void')).rejects.toEqual(missing('void'));
    expect([statuses.rows.paid.id, statuses.is(8, 'void'), statuses.nameOf(9)]).toEqual([8, false, undefined]);

    await sql(`insert into status (id, code, label) values (10, 'void', 'Void')`);
    clock.advance(TTL);
    expect(await statuses.find('void')).toBe(statuses.rows.void);
  });

  test("a row that the table's where hides is never said to have no name", async () => {
    const { statuses, Purchase, em } = await warmed({ table: { where: { final: false } } });
    const { status } = await em.findOne(Purchase, 1);
    expect(() => statuses.is(status, 'paid')).toThrow(missing('paid'));
    expect(() => statuses.nameOf(status)).toThrow(missing('paid'));
    expect(statuses.is(status, 'draft')).toBe(false);
  });

  test('a wrong name, or something that is no row of this entity', async () => {
    const { statuses, Purchase, em } = await warmed();
    const purchase = em.getReference(Purchase, 8);
    expect(() => statuses.is(null, 'payd')).toThrow(failure('INVALID_ARGUMENT', "Did you mean 'paid'?"));
    expect(() => statuses.is(8)).toThrow(failure('INVALID_ARGUMENT', 'Use one of: draft, paid.'));
    await expect(statuses.find('toString')).rejects.toEqual(failure('INVALID_ARGUMENT', "'toString'"));
    for (const wrong of [purchase, ref(purchase), { $ne: null }, [8]])
      expect(() => statuses.nameOf(wrong)).toThrow(failure('INVALID_KEY', 'a single value'));
    expect(() => statuses.using(null)).toThrow(failure('INVALID_ARGUMENT', 'using() got null'));
  });

  test.each([
    [{ table: { mode: 'rows' } }, "mode: 'rows'"],
    [{ status: { filters: { slow: { cond: async () => ({}), args: false, default: true } } } }, 'a filter is async'],
  ])('where only find can answer, the error says why: %#', async (options, cause) => {
    const { statuses, em } = await billing(options);
    await statuses.sync(em);
    expect(() => statuses.rows.paid).toThrow(failure('UNSUPPORTED', cause));
    expect((await statuses.find('paid')).label).toBe('Paid');
  });
});

describe('when ttl has passed', () => {
  test('the last rows are served, and one check starts', async () => {
    const { statuses, cache, clock } = await warmed();
    clock.advance(100 * TTL);
    for (let i = 0; i < 100; i++) expect([statuses.rows.paid.id, statuses.nameOf(7)]).toEqual([8, 'draft']);
    await statuses.find('paid');
    const { loads, checks } = cache.stats().Status;
    expect(loads + checks).toBe(2);
  });

  test('that check brings an outside change', async () => {
    const { statuses, clock, sql } = await warmed();
    await sql(`update status set label = 'Settled' where id = 8`);
    clock.advance(TTL - 1);
    expect(statuses.rows.paid.label).toBe('Paid');
    clock.advance(1);
    expect(statuses.rows.paid.label).toBe('Paid');
    await eventually(() => statuses.rows.paid.label, 'Settled');
  });

  test('a table that only a finder has loaded is served too', async () => {
    const { statuses, Status, clock } = await billing({ seed: SEED });
    await Status.finderCache().find(8);
    clock.advance(TTL);
    expect(statuses.rows.paid.id).toBe(8);
  });

  test('an outage is reported, tried again once a second, and throws nothing', async () => {
    const { statuses, cache, clock, sql, idle, sent } = await warmed();
    await sql('alter table status rename to away');
    clock.advance(TTL);
    const failed = nextEvent(cache, 'error');
    expect(statuses.rows.paid.id).toBe(8);
    expect(await failed).toMatchObject({ code: 'LOAD_FAILED' });
    await idle();
    expect(await sent(() => statuses.rows.paid && idle())).toEqual([]);

    await sql(`alter table away rename to status; update status set label = 'Back'`);
    clock.advance(1000);
    await eventually(() => statuses.rows.paid.label, 'Back');
  });

  test('a table that has outgrown maxRows keeps its last rows', async () => {
    const { statuses, cache, clock, sql, idle } = await warmed({ table: { maxRows: 3 } });
    await sql(`insert into status (id, code, label) values (10, 'more', 'More')`);
    clock.advance(TTL);
    const refused = nextEvent(cache, 'error');
    expect(statuses.rows.paid.id).toBe(8);
    expect(await refused).toMatchObject({ code: 'TOO_MANY_ROWS' });
    await idle();
    expect(statuses.rows.paid.id).toBe(8);
  });
});

describe('with the cache off', () => {
  test('in disable() they answer from memory, and find from SQL', async () => {
    const { statuses, sql, sent } = await warmed();
    await sql(`update status set label = 'Settled' where id = 8`);
    await disable(async () => {
      expect(await sent(() => expect(statuses.rows.paid.label).toBe('Paid'))).toEqual([]);
      expect((await statuses.find('paid')).label).toBe('Settled');
    });
  });

  test.each([{ cache: { enabled: false } }, { table: { enabled: false } }, { cache: { shadow: true } }])(
    'with %j they still work, and finders still use SQL',
    async (options) => {
      const { statuses, Status, em, sent, compared } = await warmed(options);
      expect([statuses.rows.paid.label, statuses.is(8, 'paid')]).toEqual(['Paid', true]);
      expect(await sent(() => Status.finderCache('code').find('paid'))).toHaveLength(1);
      await compared();
      await em.nativeUpdate(Status, 8, { label: 'Settled' });
      await eventually(() => statuses.rows.paid.label, 'Settled');
    },
  );

  test('after close they give the last rows, and connect no more', async () => {
    const { statuses, orm, clock, sent, idle } = await warmed();
    await orm.close();
    clock.advance(TTL);
    expect(await sent(() => expect(statuses.rows.paid.id).toBe(8) ?? idle())).toEqual([]);
  });
});

describe('in testing()', () => {
  test('rows that were loaded before all tests are there at once, in each', async () => {
    const { statuses, Status, em } = await warmed();
    await testing(async () => {
      expect(statuses.rows.paid.label).toBe('Paid');
      await em.nativeUpdate(Status, 8, { note: 'drops the table' });
    });
    testing(() => expect(statuses.is(8, 'paid')).toBe(true));
  });

  test('they start no load, unless the table has been written or ttl has passed', async () => {
    const { statuses, Status, Stage, em, sent, idle, clock, sql } = await warmed();
    await em.insert(Stage, { code: 'other' });
    const label = () => statuses.rows.paid.label;
    expect(await sent(() => testing(() => expect(label()).toBe('Paid') ?? idle()))).toEqual([]);

    await em.nativeUpdate(Status, 8, { label: 'Settled' });
    await testing(() => eventually(label, 'Settled'));
    await sql(`update status set label = 'Outside'`);
    clock.advance(TTL);
    await testing(() => eventually(label, 'Outside'));
  });

  test("a load that one test left running does not replace the next test's rows", async () => {
    const { statuses, Status, em, pauseAfter, idle, clock } = await warmed({ cache: { store: memoryStore() } });
    clock.advance(TTL);
    const load = pauseAfter(/from "status"/);
    await testing(async () => {
      expect(statuses.rows.paid.label).toBe('Paid');
      await load.reached;
    });
    await em.nativeUpdate(Status, 8, { note: 'new' });
    await statuses.sync(em);
    load.resume();
    await idle();
    testing(() => expect(statuses.rows.paid.note).toBe('new'));
  });

  test('a declaration that came after the load has its rows too', async () => {
    const { Status } = await warmed();
    testing(() => expect(namedRows(Status, 'code', { old: {} }).rows.old.id).toBe(9));
  });

  const setUps = DATABASES.flatMap((database) => ['inside', 'outside'].map((where) => [where, database]));

  test.each(setUps)('a sync %s the scope replaces the ids of a cleared table, on %s', async (where, database) => {
    const { statuses, orm, stored } = await warmed({ database });
    const reset = async () => {
      await (orm.schema.clearDatabase ?? orm.schema.clear).call(orm.schema);
      await statuses.sync(orm.em);
    };
    const check = async () => {
      const { paid } = statuses.rows;
      expect(await stored('code', 'id')).toContainEqual(['paid', paid.id]);
    };
    for (const _ of [1, 2]) {
      if (where === 'outside') await reset();
      await testing(() => (where === 'inside' ? reset().then(check) : check()));
      await testing(check);
    }
  });
});

test('two ORMs on two databases each have their own ids', async () => {
  const { statuses, Stage, Status, Purchase, orm } = await warmed();
  const other = await createWorld({ entities: [Stage, Status, Purchase] });
  await statuses.sync(other.orm.em);
  const { id } = statuses.using(other.orm.em).rows.paid;
  expect([id, RequestContext.create(orm.em, () => statuses.rows.paid.id)]).toEqual([2, 8]);
  expect([other.orm, orm].map(({ em }) => statuses.nameOf(em.fork().getReference(Status, 2)))).toEqual([
    'paid',
    undefined,
  ]);
  expect(() => statuses.rows.paid).toThrow(failure('AMBIGUOUS_ORM', 'using(em)'));
});

test.each([
  ['text', { code: { type: 'string', primary: true } }, {}, ['a']],
  ['a UUID', { id: { type: 'uuid', primary: true } }, { id: `${'a'.repeat(8)}-aaaa-4aaa-aaaa-${'a'.repeat(12)}` }, []],
  ['a bigint', { id: { type: 'bigint', primary: true } }, { id: 2n ** 60n }, [String(2n ** 60n)]],
  [
    'two columns',
    { x: { type: 'integer', primary: true }, y: { type: 'string', primary: true } },
    { x: 1, y: 'b' },
    [[1, 'b'], { x: '1', y: 'b' }],
  ],
])('a primary key may be %s', async (_, key, values, spellings) => {
  const Thing = cached(new EntitySchema({ name: 'Thing', properties: { code: { type: 'string' }, ...key } }));
  const { orm } = await createWorld({ entities: [Thing] });
  const things = namedRows(Thing, 'code', { a: values });
  await things.sync(orm.em);
  const reference = orm.em.fork().getReference(Thing, values.id ?? spellings[0]);
  const upper = typeof values.id === 'string' ? [values.id.toUpperCase()] : [];
  for (const one of [reference, ref(reference), ...spellings, ...upper]) expect(things.nameOf(one)).toBe('a');
  expect(await things.sync(orm.em)).toEqual([]);
});

test('a subclass has only its own rows, and its references are known by their root class', async () => {
  class Animal {}
  class Dog extends Animal {}
  class Cat extends Animal {}
  const properties = { id: { type: 'integer', primary: true }, code: { type: 'string' }, kind: { type: 'string' } };
  const root = new EntitySchema({ class: Animal, abstract: true, discriminatorColumn: 'kind', properties });
  const [dog, cat] = [Dog, Cat].map((one) => new EntitySchema({ class: one, extends: root, properties: {} }));
  const { orm } = await createWorld({ entities: [root, dog, cat], cache: { entities: [Dog, Cat] } });
  const [dogs, cats] = [Dog, Cat].map((one) => namedRows(one, 'code', { rex: {} }));
  for (const one of [dogs, cats]) await one.sync(orm.em);
  const names = (row) => [dogs.nameOf(row), cats.nameOf(row)];
  expect(dogs.rows.rex).toBeInstanceOf(Dog);
  expect(names(orm.em.fork().getReference(Animal, dogs.rows.rex.id))).toEqual(['rex', undefined]);
  expect(names(await orm.em.fork().findOne(Cat, { code: 'rex' }))).toEqual([undefined, 'rex']);
});
