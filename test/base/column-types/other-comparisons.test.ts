import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { isMissing, OTHER_DATABASES } from '../../support/databases.ts';
import { createWorld } from '../../support/world.ts';

const ASCII = Array.from({ length: 95 }, (_, i) => String.fromCharCode(32 + i));
const WORDS = ['apple', 'Apple', 'apple ', ' apple', 'aa', 'ch', 'CH', 'ss', 'a-b', 'ab', '', '1', '01', '1.0'];
const FOREIGN = ['äpple', 'ÄPPLE', 'ß', 'å', 'apple\t', 'ı', 'K', '😀', '😁'];

const text = (columnType, memory, rows = [...ASCII, ...WORDS]) => ({
  name: `${columnType}${rows.includes('ß') ? ', beyond ASCII' : ''}`,
  property: { type: 'string', columnType },
  rows,
  keys: [...ASCII, ...WORDS, ...FOREIGN, 'APPLE  ', 'none'],
  memory,
});
const collate = (collation, ...rest) => text(`varchar(20) collate ${collation}`, ...rest);
const at = (ms) => new Date(Date.UTC(2020, 0, 2, 3, 4, 5, ms));

/** `memory`: whether the first row must be found with no SQL. */
const COMMON = [
  {
    name: 'integer',
    property: { type: 'integer' },
    rows: [1, 0, -1, 10, 42],
    keys: [1, '1', '01', '+1', ' 1', '1 ', '1.0', '1e1', '-1', '-0', 1.5, '1.5', 2 ** 40, 43],
    memory: true,
  },
  {
    name: 'bigint',
    property: { type: 'bigint' },
    rows: ['5', '9007199254740992', '9007199254740993'],
    keys: ['5', 5, 5n, '9007199254740992', '9007199254740993', 9007199254740993n, '9007199254740994'],
  },
  { name: 'boolean', property: { type: 'boolean' }, rows: [true, false], keys: [true, false], memory: true },
  { name: 'decimal', property: { type: 'decimal', scale: 2 }, rows: ['1.50', '2'], keys: ['1.5', 1.5, '2.00', 3] },
  { name: 'date', property: { type: 'date' }, rows: ['2020-01-02'], keys: ['2020-01-02', '2020-1-2'], memory: true },
  { name: 'datetime', property: { type: 'datetime' }, rows: [at(0)], keys: [at(0), at(1)] },
  { ...text('', true, ['apple', 'ab']), name: 'enum', property: { enum: true, items: ['apple', 'ab'] } },
];
const BY_DATABASE = {
  sqlite: [
    ...['text', 'text collate nocase'].flatMap((type) => [text(type, true), text(type, true, [...WORDS, ...FOREIGN])]),
    text('text collate rtrim', false),
  ],
  mariadb: [
    ...['general_ci', 'unicode_ci', 'unicode_520_ci', 'general_nopad_ci', 'uca1400_ai_ci', 'uca1400_nopad_as_ci']
      .concat('bin', 'nopad_bin')
      .map((collation) => collate(`utf8mb4_${collation}`, true)),
    ...['latin1_swedish_ci', 'latin1_bin', 'ascii_general_ci', 'utf8mb3_general_ci'].map((name) => collate(name, true)),
    ...['czech_ci', 'turkish_ci', 'danish_ci'].map((collation) => collate(`utf8mb4_${collation}`, false)),
    collate('utf8mb4_unicode_ci', false, [...WORDS, ...FOREIGN]),
    collate('utf8mb4_bin', true, [...WORDS, ...FOREIGN]),
    text('char(20)', true),
    text('char(20) collate utf8mb4_nopad_bin', false),
  ],
};

for (const database of OTHER_DATABASES) {
  describe.skipIf(isMissing(database))(`keys compare as ${database} compares them`, () => {
    test.for([...COMMON, ...(BY_DATABASE[database] ?? [])])('$name', async ({ property, rows, keys, memory }) => {
      const properties = { id: { type: 'integer', primary: true }, value: property };
      const Item = cached(new EntitySchema({ name: 'Item', properties }));
      const { orm, oracle, cache, sent } = await createWorld({ database, entities: [Item] });
      await oracle.em.fork().insertMany(
        Item,
        rows.map((value, i) => ({ id: i + 1, value })),
      );
      await cache.warm();
      const finder = Item.finderCache('value');
      if (memory) expect(await sent(() => finder.findAll(rows[0]))).toEqual([]);
      const ids = (found) =>
        found.then(
          (items) => items.map((item) => item.id).sort(),
          () => 'refused',
        );
      for (const value of keys) {
        const expected = await ids(oracle.em.fork().find(Item, { value }));
        expect(await ids(orm.em.fork().find(Item, { value })), `em.find of '${value}'`).toEqual(expected);
        expect(await ids(finder.findAll(value)), `findAll of '${value}'`).toEqual(
          expected === 'refused' ? [] : expected,
        );
      }
    });
  });
}
