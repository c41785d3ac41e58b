import { Collection, EntitySchema, Type, Utils } from '@mikro-orm/core';
import clone from 'lodash/clone.js';
import cloneDeep from 'lodash/cloneDeep.js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { isSharedRow, SHARED_ROW_MARKER } from '../../../src/tables/shared-rows/shared-row-marker.ts';
import { createWorld } from '../../support/world.ts';

class Money {
  constructor(cents) {
    this.cents = cents;
  }
}

class MoneyType extends Type {
  convertToJSValue = (cents) => (typeof cents === 'number' ? new Money(cents) : cents);
  convertToDatabaseValue = (money) => money?.cents ?? money;
  getColumnType = () => 'int';
}

function model() {
  class Address {}
  class Region {
    shops = new Collection(this);
  }
  const id = { type: 'integer', primary: true, autoincrement: false };
  const optional = (type, more) => ({ type, nullable: true, ...more });
  const to = (kind, entity, more) => ({ kind, entity, nullable: true, ...more });
  const schema = (name, properties) => new EntitySchema({ name, properties: { id, ...properties } });
  const Owner = schema('Owner', { name: optional('string') });
  const Shop = schema('Shop', {
    opened: optional('datetime'),
    logo: optional('blob'),
    settings: optional('json'),
    rent: optional(MoneyType),
    address: to('embedded', () => Address),
    branches: to('embedded', () => Address, { array: true }),
    owner: to('m:1', () => Owner),
    landlord: to('m:1', () => Owner, { ref: true }),
    founder: to('m:1', () => Owner, { eager: true }),
    region: to('m:1', () => Region, { inversedBy: 'shops' }),
  });
  const shops = { kind: '1:m', entity: () => Shop, mappedBy: 'region' };
  const properties = { city: optional('string'), built: optional('datetime') };
  return {
    Owner,
    Shop: cached(Shop),
    Region: cached(new EntitySchema({ class: Region, properties: { id, name: optional('string'), shops } })),
    Address: new EntitySchema({ class: Address, embeddable: true, properties }),
  };
}

const SEED = `insert into owner values (1, 'Ann'); insert into region values (1, 'North');
  insert into shop (id, opened, logo, settings, rent) values (1, '2020-01-02Z', 'ab', '{"size": {"w": 1}}', 250);
  insert into shop (id, address_city, address_built, branches) values (2, 'Oslo', '2001-01-01Z', '[{"city": "Bergen"}]');
  insert into shop (id, owner_id, landlord_id, founder_id, region_id) values
    (3, 1, null, null, null), (4, null, 1, null, null), (5, null, null, 1, null), (6, null, null, null, 1)`;

const ROWS = {
  'a Date, a Buffer, JSON and a custom type': ['Shop', 1],
  embeddables: ['Shop', 2],
  'a reference': ['Shop', 3],
  'a Ref': ['Shop', 4],
  'a populated relation': ['Shop', 5],
  'a two-sided relation': ['Shop', 6],
  'a collection': ['Region', 1],
};

const WAYS = {
  'Utils.copy': (row) => Utils.copy(row),
  'Utils.copy, twice': (row) => Utils.copy(Utils.copy(row)),
  cloneDeep,
  clone,
  structuredClone,
  spreading: (row) => ({ ...row }),
  'Object.assign': (row) => Object.assign(Object.create(Object.getPrototypeOf(row)), row),
  'a new instance': (row) => Object.assign(new row.constructor(), row),
};

const WRITES = {
  persist: (em, _, copy) => em.persist(copy).flush(),
  create: (em, entity, copy) => em.persist(em.create(entity, copy)).flush(),
  insert: (em, entity, copy) => em.insert(entity, copy),
  upsert: (em, entity, copy) => em.upsert(entity, copy),
};

const [ours, theirs] = [model(), model()];
const closers = [];
let world;
beforeAll(async () => {
  const entities = { entities: Object.values(ours), oracleEntities: Object.values(theirs) };
  world = await createWorld({ ...entities, seed: SEED, closeWith: (close) => closers.push(close) });
});
afterAll(() => Promise.all(closers.map((close) => close())));

const DUMP = `select ${['shop', 'owner', 'region'].map((name) => `array(select t::text from ${name} t order by id) ${name}`)}`;

/** The tables after `write`, which is then rolled back, or else its error. */
async function tablesAfter({ em: root }, write) {
  const em = root.fork();
  await em.begin();
  try {
    await write(em);
    return await em.execute(DUMP);
  } catch (error) {
    return error;
  } finally {
    await em.rollback();
  }
}

describe.each(Object.keys(ROWS))('a copy of a row with %s', (kind) => {
  const [name, key] = ROWS[kind];
  const table = name.toLowerCase();

  test("is written wherever an entity's copy is, and as a twin of the row or not at all", async () => {
    const row = await world.cache.finder(ours[name]).find(key);
    const twin = await tablesAfter(world.oracle, (em) =>
      em.execute(
        `insert into ${table} select (jsonb_populate_record(t, '{"id": 9}')).* from ${table} t where id = ${key}`,
      ),
    );
    const written = [];
    for (const [way, copy] of Object.entries(WAYS)) {
      for (const [how, write] of Object.entries(WRITES)) {
        const attempt = (orm, entities, original) =>
          tablesAfter(orm, (em) => write(em, entities[name], Object.assign(copy(original), { id: 9 })));
        const expected = await attempt(world.oracle, theirs, await world.oracle.em.fork().findOne(theirs[name], key));
        const got = await attempt(world.orm, ours, row);
        // MikroORM fails on many copies of its own entities.
        if (!(expected instanceof Error)) expect.soft(got, `${way}, ${how}`).toEqual(expected);
        else if (!(got instanceof Error)) expect.soft(got, `${way}, ${how}`).toEqual(twin);
        if (Utils.equals(got, twin)) written.push(`${way}, ${how}`);
      }
    }
    // As for an entity, a deep copy of a populated row is a second entity with that key, and that of a Ref may be no Ref.
    const deep = ['a populated relation', 'a Ref'].includes(kind) ? 'insert' : 'persist';
    expect(written).toEqual(expect.arrayContaining([`Utils.copy, ${deep}`, `cloneDeep, ${deep}`, 'spreading, create']));
  });
});

test('a deep copy can be changed, and the row stays as it was', async () => {
  const row = await world.cache.finder(ours.Shop).find(2);
  const copy = Utils.copy(row);
  copy.address.city = 'Rome';
  copy.branches[0].city = 'Milan';
  expect(Reflect.ownKeys(copy).filter((key) => key !== '__helper' && key !== 'toJSON')).toEqual(Object.keys(row));
  expect([row.address.city, row.branches[0].city]).toEqual(['Oslo', 'Bergen']);
});

test('JSON cannot pass for a shared row', () => {
  expect(isSharedRow(JSON.parse(`{ "${SHARED_ROW_MARKER}": { "loaded": true } }`))).toBe(false);
});
