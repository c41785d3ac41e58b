// A declared value and its stored form often look different. Sync must write only if they are.
import { randomUUID } from 'node:crypto';
import { EntitySchema, Type } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../src/index.ts';
import { namedRows } from '../../src/named-rows.ts';
import { DATABASES, writesIn } from '../support/billing.ts';
import { failure } from '../support/failure.ts';
import { VERSION } from '../support/version.ts';
import { createWorld } from '../support/world.ts';

class Money {
  constructor(cents) {
    this.cents = cents;
  }
}

class MoneyType extends Type {
  convertToDatabaseValue = (value) => (value instanceof Money ? value.cents : value);
  convertToJSValue = (value) => (typeof value === 'number' ? new Money(value) : value);
  getColumnType = () => 'int';
}

/** Like encryption, it stores one value differently each time. */
class SaltedType extends Type {
  convertToDatabaseValue = (value) => value && `${randomUUID()}:${value}`;
  convertToJSValue = (value) => value?.slice(37);
  getColumnType = () => 'text';
}

class Size {}
/** The entity of the current test. */
let Thing;

const UUID = '0B0E6F0E-5A4C-4F0B-9D3C-1F6F2A7C9E11';
const embedded = (object) => ({ kind: 'embedded', entity: () => Size, object });

/** A property, the value to declare, and another that must be seen to differ. */
const CASES = {
  decimal: [{ type: 'decimal', precision: 10, scale: 2 }, '9.5', '9.51'],
  decimalAsNumber: [{ type: 'decimal', precision: 10, scale: 2 }, 9.5, 10],
  instantAsText: [{ type: 'datetime' }, '2024-02-29T10:00:00Z', '2024-02-29T10:00:00+01:00'],
  double: [{ type: 'double' }, 0.1, 0.2],
  float: [{ type: 'float' }, 0.1, 0.2],
  bigint: [{ type: 'bigint' }, 12n, 13n],
  bigintAsText: [{ type: 'bigint' }, '12', '13'],
  boolean: [{ type: 'boolean' }, false, true],
  instant: [{ type: 'datetime' }, new Date('2024-02-29T10:00:00Z'), new Date('2024-02-29T10:00:01Z')],
  day: [{ type: 'date' }, '2024-02-29', '2024-03-01'],
  time: [{ type: 'time' }, '09:00:00', '09:00:01'],
  uuid: [{ type: 'uuid' }, UUID, UUID.replace('0B', '1B')],
  padded: [{ type: 'string', columnType: 'char(5)' }, 'ab', 'AB'],
  spelling: [{ type: 'string' }, 'Paid', 'paid '],
  empty: [{ type: 'string' }, '', null],
  nothing: [{ type: 'integer' }, null, 0],
  json: [{ type: 'json' }, { zebra: [1, { b: 1, a: null }], a: new Date(0), no: undefined }, { zebra: [1] }],
  jsonText: [{ type: 'json' }, 'one', 'two'],
  list: [{ type: 'string[]' }, ['b', 'a'], ['a', 'b']],
  bytes: [{ type: 'blob' }, Buffer.from('ab'), Buffer.from('ac')],
  choice: [{ enum: true, items: ['on', 'off'] }, 'on', 'off'],
  lazy: [{ type: 'text', lazy: true }, 'long', 'longer'],
  lazyRef: [{ type: 'text', lazy: true, ref: true }, 'long', 'longer'],
  money: [{ type: MoneyType }, new Money(5), new Money(6)],
  salted: [{ type: SaltedType }, 'secret', 'other'],
  inline: [embedded(false), { width: 1 }, { width: 2 }],
  nested: [embedded(true), { height: 2, width: 1 }, { width: 2 }],
};

async function worldWith(properties, options) {
  const number = { type: 'integer', nullable: true };
  const SizeSchema = new EntitySchema({ class: Size, embeddable: true, properties: { width: number, height: number } });
  const own = { id: { type: 'integer', primary: true }, code: { type: 'string', unique: true }, ...properties };
  Thing = cached(new EntitySchema({ name: 'Thing', properties: own }));
  const world = await createWorld({ entities: [Thing, SizeSchema], ...options });
  const declare = (values) => namedRows(Thing, 'code', { one: values });
  return { ...world, declare, em: world.orm.em.fork() };
}

describe.each(DATABASES)('on %s', (database) => {
  test('each type is equal once it is written, and a change to it alone is found and mended', async () => {
    const all = (pick) => Object.fromEntries(Object.entries(CASES).map(([name, one]) => [name, pick(one)]));
    const properties = all(([prop]) => ({ ...prop, nullable: true }));
    const { declare, em, sent, cache } = await worldWith(properties, { database });
    const declared = all(([, value]) => value);
    await declare(declared).sync(em);
    expect(await declare(declared).diff(em)).toEqual([]);
    expect(writesIn(await sent(() => declare(declared).sync(em))).filter((sql) => /thing/.test(sql))).toEqual([]);

    expect(cache.stats().Thing.lastError).toBe(undefined);

    for (const [name, [, , other]] of Object.entries(CASES)) {
      for (const values of [{ ...declared, [name]: other }, declared]) {
        const mended = await declare(values).sync(em);
        expect(mended.map((one) => Object.keys(one.values))).toEqual([[name]]);
      }
    }
  });

  test("an embeddable's other columns are left alone, and the ORM's assign option merges no JSON", async () => {
    const properties = { size: embedded(false), json: { type: 'json' } };
    const orm = { assign: { mergeObjectProperties: true, mergeEmbeddedProperties: false } };
    const { declare, em } = await worldWith(properties, { database, orm });
    await declare({ size: { width: 1, height: 2 }, json: { a: 1 } }).sync(em);
    const things = declare({ size: { width: 3 }, json: { b: 2 } });
    expect((await things.sync(em))[0].values).toEqual({
      size: { declared: { width: 3 }, stored: { width: 1, height: 2 } },
      json: { declared: { b: 2 }, stored: { a: 1 } },
    });
    expect([{ ...things.rows.one.size }, things.rows.one.json]).toEqual([{ width: 3, height: 2 }, { b: 2 }]);
  });

  test('with forceUndefined, null is still equal to null', async () => {
    const orm = { forceUndefined: true };
    const { declare, em } = await worldWith({ note: { type: 'string', nullable: true } }, { database, orm });
    await declare({ note: 'a' }).sync(em);
    expect(await declare({ note: null }).sync(em)).toHaveLength(1);
    expect(await declare({ note: null }).sync(em)).toEqual([]);
  });
});

test('a value that the column cannot hold is refused, as each start would write it again', async () => {
  const { declare, em, oracle } = await worldWith({ at: { type: 'datetime', length: 0 } });
  await expect(declare({ at: new Date(1400) }).sync(em)).rejects.toEqual(
    failure(
      'INVALID_OPTION',
      "declares 1970-01-01T00:00:01.400Z for 'at', which is stored as 1970-01-01T00:00:01.000Z",
    ),
  );
  expect(await oracle.em.fork().count(Thing)).toBe(0);
});

test("a name that the key's type refuses names its row, and leaves the caller's transaction usable", async () => {
  const code = { enum: true, items: ['two'], nativeEnumName: 'code', unique: true };
  const { declare, em } = await worldWith({ code }, { seed: `insert into thing (code) values ('two')` });
  await em.transactional(async (tx) => {
    await expect(declare({}).diff(tx)).rejects.toMatchObject({ code: 'INVALID_OPTION', value: 'one' });
    expect(await tx.execute('select code from thing')).toEqual([{ code: 'two' }]);
  });
});

test.each([
  [{ kind: 'm:n', entity: () => Thing }, [], failure('UNKNOWN_PROPERTY', 'has no column of its own')],
  [{ type: 'integer', formula: '1' }, 1, failure('UNKNOWN_PROPERTY', 'has no column of its own')],
  [
    { kind: '1:1', entity: () => Thing, nullable: true, orphanRemoval: true },
    null,
    failure('INVALID_OPTION', 'delete'),
  ],
])('a property that sync cannot keep is refused: %#', async (other, value, error) => {
  const { declare, em } = await worldWith({ other });
  await expect(declare({ other: value }).sync(em)).rejects.toEqual(error);
});

test('a relation may be given as a key, an entity or a shared row, also with mapToPk', async () => {
  const to = { kind: 'm:1', entity: () => Thing, nullable: true };
  const seed = `insert into thing (id, code) values (7, 'seven')`;
  const { declare, em } = await worldWith({ plain: to, mapped: { ...to, mapToPk: true } }, { seed });
  await declare({ plain: 7, mapped: 7 }).sync(em);
  for (const value of [7, await em.findOne(Thing, 7), await Thing.finderCache().find(7)])
    expect(await declare({ plain: value, mapped: value }).sync(em)).toEqual([]);
  const things = declare({ mapped: 'one' });
  await things.sync(em);
  expect(things.nameOf(things.rows.one.mapped)).toBe('one');
});

test.skipIf(VERSION < 7)('a relation may refer to another unique key', async () => {
  const parent = { kind: 'm:1', entity: () => Thing, nullable: true, targetKey: 'code' };
  const { em } = await worldWith({ parent });
  const things = namedRows(Thing, 'code', { child: { parent: 'root' }, root: {} });
  await things.sync(em);
  expect(await things.sync(em)).toEqual([]);
  expect(things.nameOf((await em.fork().findOne(Thing, { code: 'child' })).parent)).toBe('root');
  expect([things.rows.child.parent.code, things.nameOf(things.rows.child.parent)]).toEqual(['root', 'root']);
  expect(em.fork().create(Thing, { code: 'new', parent: things.rows.child.parent }).parent.code).toBe('root');
});
