import { Collection, EntitySchema, Type } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { aggregates, calculate } from '../../src/aggregates.ts';
import { isMissing } from '../support/databases.ts';
import { createWorld } from '../support/world.ts';

class Code {
  constructor(text) {
    this.text = text;
  }
}

class CodeType extends Type {
  convertToDatabaseValue = (code) => (code instanceof Code ? `c-${code.text}` : code);
  convertToJSValue = (text) => (text instanceof Code ? text : new Code(text.slice(2)));
  getColumnType = () => 'varchar(20)';
}

const BYTES = { postgres: 'bytea', mariadb: 'varbinary(8)', sqlite: 'blob' };

/** The first box has one item and the second two, of which one has a label with a note. */
async function boxes(database, key, keys) {
  class Box {
    items = new Collection(this);
  }
  class Item {}
  class Label {
    notes = new Collection(this);
  }
  class Note {}
  const id = { type: 'integer', primary: true, autoincrement: false };
  const to = (kind, entity, more) => ({ kind, entity: () => entity, ...more });
  const entities = [
    [Box, { key: { ...key, primary: true }, items: to('1:m', Item, { mappedBy: 'box' }) }],
    [Item, { id, box: to('m:1', Box) }],
    [Label, { item: to('1:1', Item, { primary: true, owner: true }), notes: to('1:m', Note, { mappedBy: 'label' }) }],
    [Note, { id, label: to('m:1', Label) }],
  ].map(([cls, properties]) => new EntitySchema({ class: cls, properties }));
  const { oracle, orm } = await createWorld({ entities, database });
  const em = oracle.em.fork();
  const [first, second] = keys.map((one) => em.create(Box, { key: one }));
  const items = [first, second, second].map((box, i) => em.create(Item, { id: i + 1, box }));
  const label = em.create(Label, { item: items[1] });
  em.create(Note, { id: 1, label });
  await em.flush();
  return { Box, Item, Label, first, label, fork: () => orm.em.fork() };
}

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  describe.skipIf(database !== 'postgres' && isMissing(database))(`on ${database}`, () => {
    test.each([
      ['a time', { type: 'datetime', length: 3 }, [new Date(1e12 + 5), new Date(2e12)]],
      ['a date', { type: 'date' }, ['2026-01-01', '2026-01-02']],
      ['bytes', { type: 'buffer', columnType: BYTES[database] }, [Buffer.from([1, 200]), Buffer.from([2])]],
      ['a custom type', { type: new CodeType() }, [new Code('a'), new Code('b')]],
      ['text that looks like a composite key', { type: 'string' }, ['["[]"]', '[]']],
    ])('a key may be %s', async (_, key, [a, b]) => {
      const { Box, Item, first, fork } = await boxes(database, key, [a, b]);
      const stats = aggregates(Box, { n: { count: 'items' } }, { cache: true });
      expect(await stats.load(fork(), [first, b, a])).toEqual([{ n: 1 }, { n: 2 }, { n: 1 }]);
      expect([await stats.get(fork(), a), await stats.get(fork(), b)]).toEqual([{ n: 1 }, { n: 2 }]);
      const found = await stats.find(fork(), { key: { $ne: null } }, { orderBy: { n: 'desc' } });
      expect(found.map((box) => [box.key, box.n])).toEqual([
        [b, 2],
        [a, 1],
      ]);
      const groups = await calculate(fork(), Item, { groupBy: 'box', values: { n: { count: '*' } } });
      expect(groups.toSorted((x, y) => x.n - y.n)).toEqual([
        { box: a, n: 1 },
        { box: b, n: 2 },
      ]);
    });

    test('a key may be a one-to-one', async () => {
      const { Label, label, fork } = await boxes(database, { type: 'string' }, ['a', 'b']);
      const stats = aggregates(Label, { n: { count: 'notes' } });
      expect(await stats.load(fork(), [label, 2, 1])).toEqual([{ n: 1 }, { n: 1 }, { n: 0 }]);
      expect(await stats.find(fork(), { n: 1, item: { box: 'b' } })).toMatchObject([{ n: 1 }]);
      expect(await stats.find(fork(), { item: [2] })).toMatchObject([{ n: 1 }]);
    });
  });
}
