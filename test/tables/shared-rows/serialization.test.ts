import {
  BaseEntity,
  BigIntType,
  Collection,
  EntitySchema,
  raw,
  SerializationContext,
  serialize,
  Type,
  wrap,
} from '@mikro-orm/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { cached, finderCache } from '../../../src/index.ts';
import { AS_LOADED, SharedRowBuilder } from '../../../src/tables/shared-rows/shared-row-builder.ts';
import { spy } from '../../support/spy.ts';
import { VERSION } from '../../support/version.ts';
import { createWorld } from '../../support/world.ts';

const { defineEntity } = await import('@mikro-orm/core');
const id = { type: 'integer', primary: true };
const text = { type: 'string', nullable: true };
const computed = { type: 'string', persist: false, getter: true };
/** Enough for a row to be serialised by MikroORM, recorded, and replayed twice. */
const TIMES = 4;

/** Whether `work` does without MikroORM's serialisation context. */
function isReplayed(work) {
  const propagate = vi.spyOn(SerializationContext, 'propagate');
  work();
  const { length } = propagate.mock.calls;
  propagate.mockRestore();
  return length === 0;
}

/** Changes everything that can be changed in a serialised object. */
function vandalise(value) {
  if (typeof value !== 'object' || value === null) return;
  if (value instanceof Date) value.setTime(0);
  else if (Buffer.isBuffer(value)) value.fill(0);
  else {
    for (const key of Object.keys(value)) {
      vandalise(value[key]);
      value[key] = 'changed';
    }
    value[Array.isArray(value) ? value.length : 'added'] = true;
  }
}

/** `customise` is called for the cached model and for the oracle's, so that each has counters of its own. */
function atlas(customise, populate) {
  let count = 0;
  const { Base = Object, ...own } = customise({ next: () => ++count });
  const { country = {}, region = {}, capital = {} } = own;
  class Capital {}
  class Region extends Base {
    countries = new Collection(this);
  }
  class Country extends Base {
    static finderCache = finderCache({ populate });
    neighbours = new Collection(this);
  }
  class Trip {}
  for (const [entity, { members = {} }] of [
    [Country, country],
    [Region, region],
    [Capital, capital],
  ])
    Object.defineProperties(entity.prototype, Object.getOwnPropertyDescriptors(members));
  const one = (entity, more) => ({ kind: 'm:1', entity, nullable: true, ...more });
  const embedded = { kind: 'embedded', entity: () => Capital, nullable: true };
  const schema = (entity, properties, changes = {}, more = {}) => {
    for (const [name, change] of Object.entries(changes.properties ?? {}))
      properties[name] = { ...properties[name], ...change };
    return new EntitySchema({ class: entity, properties, ...more });
  };
  const entities = [
    schema(Capital, { city: { ...text }, founded: { type: 'datetime', nullable: true } }, capital, {
      embeddable: true,
    }),
    schema(
      Region,
      {
        id: { ...id },
        name: { ...text },
        parent: one(() => Region),
        countries: { kind: '1:m', entity: () => Country, mappedBy: 'region', orderBy: { id: 'asc' } },
      },
      region,
    ),
    schema(
      Country,
      {
        id: { ...id },
        name: { ...text },
        motto: { ...text },
        since: { type: 'datetime', nullable: true },
        flag: { type: 'blob', nullable: true },
        people: { type: new BigIntType('bigint'), nullable: true },
        zones: { type: 'string[]', nullable: true },
        settings: { type: 'json', nullable: true },
        capital: { ...embedded, object: true },
        former: { ...embedded, array: true },
        region: one(() => Region, { inversedBy: 'countries' }),
        neighbours: { kind: 'm:n', entity: () => Country, owner: true },
      },
      country,
    ),
    schema(Trip, { id: { ...id }, country: one(() => Country) }),
  ];
  return { Country, Region, Trip, entities };
}

const ROWS = `
  insert into region (id, name, parent_id) values (1, 'Europe', null), (2, 'North', 1);
  insert into country (id, name, motto, since, flag, people, zones, settings, capital, former, region_id) values
    (1, 'Norway', 'Alt for Norge', '1905-06-07Z', 'red', 9007199254740993, '{CET}',
      '{"a": [{"b": [1]}], "2": null, "c": {}}', '{"city": "Oslo", "founded": "1040-01-01T00:00:00.000Z"}',
      '[{"city": "Bergen"}, {"city": "Trondheim"}]', 2),
    (2, 'Sweden', null, null, null, null, '{}', '"text"', null, '[]', 2),
    (3, null, null, null, null, null, null, null, null, null, null);
  insert into country_neighbours values (1, 2), (2, 1), (1, 3), (3, 2)`;

async function open(customise = () => ({}), { populate = ['region'], orm, seed = ROWS } = {}) {
  const [ours, theirs] = [atlas(customise, populate), atlas(customise, populate)];
  const world = await createWorld({ entities: ours.entities, oracleEntities: theirs.entities, seed, orm });
  const rows = await ours.Country.finderCache().all();
  const read = (key) => world.oracle.em.fork().findOne(theirs.Country, key, { populate });
  const entities = await Promise.all(rows.map((row) => read(row.id)));
  /** Compares what `use` makes of the rows and of the oracle's entities, often enough to reach the replay. */
  const compare = (use = (all) => JSON.stringify(all)) => {
    for (let i = 0; i < TIMES; i++) expect(use(rows, ours)).toStrictEqual(use(entities, theirs));
  };
  return { ...world, ours, theirs, rows, entities, compare };
}

/** Values, their types and the order of keys. */
const outputs = (all) => [
  JSON.stringify(all),
  ...all.map((row) => [row.toJSON(), JSON.stringify(row), Object.keys(row.toJSON())]),
];

class Counted extends Type {
  constructor(next) {
    super();
    this.next = next;
  }
  toJSON(value) {
    return { value, count: this.next() };
  }
  getColumnType = () => 'text';
}

const counting = (next) => ({
  properties: {
    tick: computed,
    odd: computed,
    tock: { ...computed, getterName: 'getTock', serializedName: 'TOCK', serializer: (value) => [value] },
    unseen: { ...computed, hidden: true },
  },
  members: {
    get tick() {
      return next();
    },
    get odd() {
      return next() % 3 ? undefined : { fresh: true };
    },
    getTock: next,
    get unseen() {
      throw new Error('a hidden getter was read');
    },
  },
});

const mutating = (next) => ({
  members: {
    toJSON(key, ...rest) {
      const output = wrap(this, true).toObject();
      delete output.name;
      return Object.assign(output, { key, rest, count: next() });
    },
  },
});

const REPLAYED = {
  'columns of every kind': () => ({}),
  'hidden properties, groups and other names': () => ({
    country: {
      properties: { motto: { hidden: true }, name: { groups: ['a'] }, since: { serializedName: '1"\n\u2028' } },
    },
    region: { properties: { id: { hidden: true }, name: { serializedName: 'constructor' } } },
    capital: { properties: { city: { hidden: true } } },
  }),
  'serializers that count, or give nothing': ({ next }) => ({
    country: {
      properties: {
        name: { serializer: () => (next() % 3 ? undefined : { at: next() }) },
        region: { serializer: (region) => region?.name, serializedName: 'regionName' },
      },
    },
    capital: { properties: { city: { serializer: next } } },
  }),
  "a custom type's toJSON": ({ next }) => ({ country: { properties: { motto: { type: new Counted(next) } } } }),
  getters: ({ next }) => ({ country: counting(next) }),
  'getters of a populated row and of embeddables': ({ next }) => ({ region: counting(next), capital: counting(next) }),
  'a getter that gives a related row': () => ({
    country: {
      properties: { area: computed },
      members: {
        get area() {
          return this.region;
        },
      },
    },
  }),
  'its own toJSON': ({ next }) => ({ country: mutating(next) }),
  'the own toJSON of a populated row and of embeddables': ({ next }) => ({
    region: mutating(next),
    capital: mutating(next),
  }),
  'a toJSON that does without toObject': ({ next }) => ({
    region: { members: { toJSON: () => (next() % 2 ? undefined : next()) } },
  }),
  BaseEntity: () => ({ Base: BaseEntity }),
  'a Ref': () => ({ country: { properties: { region: { ref: true } } } }),
  'lazy properties': () => ({ country: { properties: { motto: { lazy: true }, name: { lazy: true, ref: true } } } }),
};

/** Code whose result depends on where the serialisation stands. */
const LEFT_TO_MIKRO_ORM = {
  'a serializer that calls toObject': () => ({
    country: { properties: { region: { serializer: (region) => region && wrap(region).toObject() } } },
  }),
  'a serializer that calls serialize': () => ({
    country: { properties: { region: { serializer: (region) => region && serialize(region) } } },
  }),
  'a getter that calls toPOJO': () => ({
    country: {
      properties: { area: computed },
      members: {
        get area() {
          return this.capital && wrap(this.capital).toPOJO();
        },
      },
    },
  }),
  'a nested toJSON that ignores fields': () => ({
    region: {
      members: {
        toJSON() {
          return wrap(this).toObject(['name']);
        },
      },
    },
  }),
  'a nested toJSON that calls toObject twice': () => ({
    region: {
      members: {
        toJSON() {
          return [wrap(this).toObject(), wrap(this).toObject()];
        },
      },
    },
  }),
  'two properties with one name': () => ({ country: { properties: { motto: { serializedName: 'name' } } } }),
};

describe('a row serialises as the entity does, every time', () => {
  test.each(Object.keys(REPLAYED))('from its recording, with %s', async (name) => {
    const { rows, compare } = await open(REPLAYED[name], { populate: ['region.parent'] });
    compare(outputs);
    expect(isReplayed(() => JSON.stringify(rows))).toBe(true);
  });

  test.each(Object.keys(LEFT_TO_MIKRO_ORM))('by MikroORM, with %s', async (name) => {
    const { rows, compare } = await open(LEFT_TO_MIKRO_ORM[name], { populate: ['region.parent'] });
    compare(outputs);
    expect(isReplayed(() => JSON.stringify(rows))).toBe(false);
  });

  test.each([false, true])('with references that are not loaded, ref: %s', async (ref) => {
    const { rows, compare } = await open(() => ({ country: { properties: { region: { ref } } } }), { populate: [] });
    compare((all) => JSON.stringify([all[0].region, all]));
    expect(isReplayed(() => JSON.stringify(rows))).toBe(true);
  });

  test('through every other way to serialise it', async () => {
    const { compare } = await open(REPLAYED['hidden properties, groups and other names']);
    compare(([row]) => [
      wrap(row).toObject(),
      wrap(row).toObject([]),
      wrap(row).toObject(['name']),
      row.toJSON(['since']),
      row.toJSON('name'),
      wrap(row).toJSON(),
      wrap(row.capital).toPOJO(),
      serialize(row, { groups: ['b'], populate: ['region'] }),
      JSON.stringify({ row }, ['row', 'name', 'region'], 2),
    ]);
  });

  test('through serialize with skipNull, which changes the JSON that it is given', async () => {
    const { rows, compare } = await open();
    compare(([row]) => serialize(row, { skipNull: true }));
    expect(rows[0].settings[2]).toBeNull();
  });

  test('by MikroORM, where the process may not compile code', async () => {
    const { rows, compare } = await open(() => ({
      country: { properties: { motto: { serializedName: 'uncompiled' } } },
    }));
    const construct = (real, args) => {
      if (args[0] === 'parts') throw new EvalError('Code generation from strings disallowed');
      return new real(...args);
    };
    vi.stubGlobal('Function', new Proxy(Function, { construct }));
    onTestFinished(() => vi.unstubAllGlobals());
    compare(outputs);
    expect(isReplayed(() => JSON.stringify(rows))).toBe(false);
  });

  test('under settings that change', async () => {
    const { orm, oracle, compare } = await open();
    for (const serialization of [{}, { forceObject: true }, { forceObject: false, includePrimaryKeys: false }]) {
      for (const { config } of [orm, oracle]) Object.assign(config.get('serialization'), serialization);
      compare(outputs);
    }
  });

  test("inside a caller's entity, whose hints apply to it", async () => {
    const { rows, compare } = await open();
    compare();
    const before = JSON.stringify(rows);
    compare(([country], { Trip }) => JSON.stringify(Object.assign(new Trip(), { id: 1, country })));
    compare(([country], { Trip }) => {
      const trip = Object.assign(new Trip(), { id: 1, country });
      wrap(trip).setSerializationContext({ populate: ['country'], fields: ['country.name'] });
      return JSON.stringify(trip);
    });
    expect(JSON.stringify(rows)).toBe(before);
  });
});

describe("no caller can change another's output", () => {
  test('through the first, the recorded or any later result', async () => {
    const { rows, entities } = await open();
    for (let i = 0; i < TIMES; i++) {
      const output = rows[0].toJSON();
      expect(output).toStrictEqual(entities[0].toJSON());
      vandalise(output);
    }
  });

  test('through a replacer', async () => {
    const { rows, compare } = await open();
    const replacer = (_, value) =>
      typeof value === 'object' && value !== null ? Object.assign(value, { added: true }) : value;
    for (let i = 0; i < TIMES; i++) expect(JSON.stringify(rows[0], replacer)).toContain('"c":{"added":true}');
    compare();
  });

  test("through a list's own toJSON, which spares its rows theirs", async () => {
    const { rows, entities, compare } = await open();
    compare();
    for (let i = 0; i < TIMES; i++) {
      const outputs = rows.toJSON();
      // Only MikroORM 7 lets the cache see a class get its default toJSON.
      if (VERSION < 7 && outputs === rows) return;
      expect(outputs).toStrictEqual(entities.map((entity) => entity.toJSON()));
      vandalise(outputs);
    }
    expect([Object.keys(rows).includes('toJSON'), Object.isFrozen(rows)]).toEqual([false, true]);
  });

  test('through a key named __proto__', async () => {
    const seed = `${ROWS}; update country set settings = '{"__proto__": {"a": [1]}}' where id = 1`;
    const row = (await open(undefined, { seed })).rows.find(({ id }) => id === 1);
    for (let i = 0; i < TIMES; i++) {
      const { settings } = row.toJSON();
      expect(JSON.stringify(settings)).toBe('{"__proto__":{"a":[1]}}');
      expect(Object.getPrototypeOf(settings)).toBe(Object.prototype);
      vandalise(settings);
    }
  });
});

describe('what changes after the recording is followed', () => {
  test.each(['Country', 'Region'])('the toJSON of %s', async (name) => {
    const { ours, theirs, rows, compare } = await open();
    compare();
    const spies = [ours, theirs].map((model) => spy(model[name].prototype, 'toJSON'));
    compare();
    expect(spies[0].mock.calls).toEqual(spies[1].mock.calls);
    for (const mock of spies) mock.mockReturnValueOnce('once');
    compare();
    for (const mock of spies) mock.mockRestore();
    compare();
    expect(isReplayed(() => JSON.stringify(rows))).toBe(true);
  });

  test('the settings of an ORM that starts with the same classes', async () => {
    const { rows, spawn, compare } = await open(undefined, { populate: [] });
    compare();
    await spawn({}, { serialization: { forceObject: true } });
    for (let i = 0; i < TIMES; i++) expect(rows[0].toJSON().region).toEqual({ id: 2 });
  });

  test("a built-in type's toJSON", async () => {
    const { compare } = await open();
    compare();
    spy(BigIntType.prototype, 'toJSON').mockReturnValue('many');
    compare();
  });

  test.each([
    ['calls toObject', (region) => wrap(region).toObject()],
    ['calls serialize', (region) => serialize(region, { populate: ['parent'] })],
    ['stringifies', (region) => JSON.stringify(region)],
  ])('a serializer that now %s', async (_, detailed) => {
    let details = false;
    const serializer = (region) => region && (details ? detailed(region) : region.name);
    const { compare } = await open(() => ({ country: { properties: { region: { serializer } } } }));
    for (details of [false, true, false]) compare();
  });

  test('a nested toJSON that now calls toObject', async () => {
    let details = false;
    function toJSON() {
      return details ? wrap(this).toObject() : this.name;
    }
    const { compare } = await open(() => ({ region: { members: { toJSON } } }), { populate: ['region.parent'] });
    for (details of [false, true, false]) compare();
  });

  test.each([0, 1, 2, 3])('a serializer that throws after %i calls', async (calls) => {
    let result = () => 'fine';
    const { rows, entities } = await open(() => ({ region: { properties: { name: { serializer: () => result() } } } }));
    const expected = JSON.stringify(entities[0]);
    for (let i = 0; i < calls; i++) JSON.stringify(rows[0]);
    result = () => {
      throw new RangeError('no locale');
    };
    expect(() => JSON.stringify(rows[0])).toThrow(RangeError);
    result = () => 'fine';
    for (let i = 0; i < TIMES; i++) expect(JSON.stringify(rows[0])).toBe(expected);
    expect(isReplayed(() => JSON.stringify(rows[0]))).toBe(true);
    result = () => raw('1');
    expect(() => JSON.stringify(rows[0])).toThrow('raw SQL fragment');
  });
});

describe('a row that is kept as it was loaded', () => {
  const asLoaded = (entities) => {
    const builder = new SharedRowBuilder();
    return entities.map((entity) => builder.build(entity, AS_LOADED));
  };
  const READS = [
    {},
    { populate: ['neighbours'] },
    { populate: ['neighbours:ref'] },
    { populate: ['region.countries'] },
    { populate: ['region.countries.region.parent', 'neighbours.neighbours.neighbours'] },
    { populate: ['neighbours.region.countries.neighbours'] },
    { populate: ['*'] },
    { fields: ['name', 'region.name', 'neighbours.since'] },
    { populate: ['region'], exclude: ['motto', 'region.name'] },
  ];

  test.each(['columns of every kind', 'a Ref', 'getters', 'its own toJSON'])(
    'keeps its hints, collections and cycles, with %s',
    async (name) => {
      const { orm, oracle, ours, theirs } = await open(REPLAYED[name]);
      for (const options of READS) {
        const read = ({ em }, { Country }) => em.fork().findAll(Country, { ...options, orderBy: { id: 'asc' } });
        const [rows, entities] = [asLoaded(await read(orm, ours)), await read(oracle, theirs)];
        const withInner = (all) => JSON.stringify([all, all[0].region]);
        for (let i = 0; i < TIMES; i++) expect(withInner(rows), JSON.stringify(options)).toBe(withInner(entities));
        expect(isReplayed(() => JSON.stringify(rows))).toBe(true);
        // This keeps the oracle's counter in step.
        JSON.stringify(entities);
      }
    },
  );

  test('follows a toJSON that hides the first visit to a row', async () => {
    let [hidden, depth] = [undefined, 0];
    function toJSON() {
      if (this.id === hidden && depth === 1) return 'hidden';
      depth++;
      const output = wrap(this).toObject();
      depth--;
      return output;
    }
    const { oracle, theirs } = await open(() => ({ country: { members: { toJSON } } }));
    const entities = await oracle.em.fork().findAll(theirs.Country, { populate: ['neighbours.neighbours'] });
    const rows = asLoaded(entities);
    for (hidden of [undefined, 2, 3, undefined]) {
      for (let i = 0; i < TIMES; i++) expect(JSON.stringify(rows)).toBe(JSON.stringify(entities));
    }
  });
});

async function compareTable(model, seed, options) {
  const [ours, theirs] = [model(), model()];
  const { oracle } = await createWorld({ entities: ours, oracleEntities: theirs, seed, orm: options });
  const rows = await ours[0].finderCache().all();
  return { rows, entities: await oracle.em.fork().findAll(theirs[0]) };
}

function expectReplayed({ rows, entities }) {
  for (let i = 0; i < TIMES; i++) expect(outputs(rows)).toStrictEqual(outputs(entities));
  expect(isReplayed(() => JSON.stringify(rows))).toBe(true);
}

test.each([false, true])('composite keys, forceObject: %s', async (forceObject) => {
  const model = () => {
    const Land = new EntitySchema({
      name: 'Land',
      properties: { id: { type: new BigIntType('string'), primary: true } },
    });
    const land = { kind: 'm:1', entity: () => Land, primary: true };
    const Zone = new EntitySchema({ name: 'Zone', properties: { land, code: { type: 'string', primary: true } } });
    const properties = {
      land: { ...land, fieldName: 'own' },
      rank: { ...id },
      zone: { kind: 'm:1', entity: () => Zone },
    };
    return [cached(new EntitySchema({ name: 'Rate', properties })), Zone, Land];
  };
  const seed = `insert into land values (1); insert into zone values (1, 'a'); insert into rate values (1, 2, 1, 'a')`;
  const table = await compareTable(model, seed, { serialization: { forceObject } });
  expectReplayed(table);
  vandalise(table.rows[0].toJSON());
  expectReplayed(table);
});

test.runIf(defineEntity)('an entity from defineEntity', async () => {
  const properties = (p) => ({ id: p.integer().primary(), price: p.decimal(), tags: p.json(), at: p.datetime() });
  const model = () => [cached(defineEntity({ name: 'Fee', properties }))];
  expectReplayed(await compareTable(model, `insert into fee values (1, 2, '[{}]', now())`));
});

test.runIf(VERSION >= 6.6)('an accessor of a private field that a method changes', async () => {
  const model = () => {
    class Meter {
      #reading;
      get reading() {
        return this.#reading;
      }
      set reading(value) {
        this.#reading = value;
      }
      advance() {
        this.#reading++;
      }
    }
    const properties = { id: { ...id }, reading: { type: 'integer', accessor: true }, unit: { ...text } };
    return [cached(new EntitySchema({ class: Meter, forceConstructor: true, properties }))];
  };
  const table = await compareTable(model, `insert into meter values (1, 5, 'kWh')`);
  expectReplayed(table);
  for (const [meter] of Object.values(table)) meter.advance();
  expectReplayed(table);
});
