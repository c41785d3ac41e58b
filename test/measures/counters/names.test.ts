// The names to try are those that our own SQL has, so a new alias or variable is tried as soon as it is written.
import { EntitySchema, raw } from '@mikro-orm/core';
import { beforeAll, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { createDatabase, openOrm, plainSql } from '../../support/world.ts';

const ROLES = ['key', 'total', 'middle', 'owner', 'shown', 'item', 'parent', 'amount'];

/** Two levels, in a column and in the ledger. `extra` columns are only named by raw SQL, and without an alias. */
async function exercise(clientUrl, { schema, tables: [top, middle, low], column, extra = [] }) {
  const integer = (role, more) => ({ type: 'integer', fieldName: column[role], ...more });
  const entity = (name, tableName, properties) => new EntitySchema({ name, tableName, schema, properties });
  const key = { primary: true, autoincrement: false };
  const Top = entity('Top', top, {
    _id: integer('key', key),
    _total: integer('total', { default: 0 }),
    _middles: { kind: '1:m', entity: () => Middle, mappedBy: '_top' },
  });
  const Middle = entity('Middle', middle, {
    _id: integer('middle', key),
    _top: { kind: 'm:1', entity: () => Top, fieldName: column.owner, updateRule: 'cascade' },
    _shown: integer('shown'),
    _lows: { kind: '1:m', entity: () => Low, mappedBy: '_middle' },
  });
  const Low = entity('Low', low, {
    _id: integer('item', key),
    _middle: { kind: 'm:1', entity: () => Middle, fieldName: column.parent, deleteRule: 'cascade' },
    _amount: integer('amount'),
  });
  const closers = [];
  const { orm, log } = await openOrm({ clientUrl, entities: [Top, Middle, Low] }, (close) => closers.push(close));
  const bare = extra.length > 0 && { [raw(`coalesce(${extra.map((name) => `"${name}"`)})`)]: null };
  const measure = { sum: '_middles._lows._amount', where: { _middle: { _shown: 1 }, ...bare } };
  const tallies = counters(Top, {
    _total: measure,
    _held: { ...measure, storage: 'ledger', onChange() {} },
    _visits: { manual: true },
  });
  const [em, sql] = [orm.em.fork(), (text) => plainSql(clientUrl, text)];
  const [a, b, c] = [top, middle, low].map((table) => `"${schema ?? 'public'}"."${table}"`);
  const more = (table) => extra.map((name) => `alter table ${table} add "${name}" int;`).join('');
  const intoLow = `insert into ${c} ("${column.item}", "${column.parent}", "${column.amount}") values`;
  const scripts = [await tallies.sql(orm, { online: true }), await tallies.sql(orm)];
  await sql(`${await orm.schema.getCreateSchemaSQL()}; ${[a, b, c].map(more).join('')}
    insert into ${a} values (1), (2); insert into ${b} values (1, 1, 1), (2, 1, 0); ${intoLow} (1, 1, 5), (2, 2, 7); ${scripts[0].up}`);
  await tallies.fill(em, { onProgress() {} });
  await tallies.increment(em, 2, '_visits');
  // An inheritance child gives the table its row triggers.
  await sql(`create table heir_${schema ?? top} () inherits (${c}); ${scripts[1].up}
    truncate ${c}; ${intoLow} (3, 1, 10), (4, 2, 20), (5, 2, 30); update ${c} set "${column.amount}" = 40 where "${column.item}" = 5;
    update ${b} set "${column.shown}" = 1, "${column.owner}" = 2; delete from ${b} where "${column.middle}" = 1;
    update ${a} set "${column.key}" = 3 where "${column.key}" = 2; set session_replication_role = replica; ${intoLow} (6, 2, 1)`);
  const wrong = await tallies.repair(em);
  await tallies.verify(em, { sample: 1, owners: [3] });
  const found = await tallies.find(em, { _held: { $gt: 0 } }, { orderBy: { _total: 'desc' } });
  const result = [wrong.length, found.length, await tallies.settle(em), await tallies.get(em, 3)];
  expect(result, JSON.stringify([schema, top, middle, low, column])).toEqual([
    2,
    1,
    2,
    { _total: 61, _held: 61, _visits: 1 },
  ]);
  await tallies.reset(em, 3, '_visits');
  await sql(`${scripts[1].down} drop table ${a}, ${b}, ${c} cascade`);
  await closers[0]();
  return `${scripts.map(({ up }) => up)} ${log}`;
}

const PLAIN = { tables: ['_a', '_b', '_c'], column: Object.fromEntries(ROLES.map((role) => [role, `_${role}`])) };
let words;
let clientUrl;

beforeAll(async () => {
  clientUrl = await createDatabase();
  const text = await exercise(clientUrl, PLAIN);
  const system = await plainSql(
    clientUrl,
    `select attname from pg_attribute where attrelid = 'pg_class'::regclass and attnum < 0`,
  );
  const all = [...new Set(['found', 'tg_name', 'excluded', ...text.match(/(?<![\w"])[a-z]\w*/g)])];
  words = all.filter((word) => !/^(finder_cache|pg_)/.test(word) && !system.some(({ attname }) => attname === word));
});

/** Those that our SQL gives to a table, a query or a record. */
const ALIASES =
  /^(\w\d?|new|old|gap|gone|mended|updated|added|excluded|found|fc_(row|net|new|old|changed|gate|d|all|n))$/;

test('a table may have columns of all those names, and raw SQL may read them', async () => {
  expect(words.length).toBeGreaterThan(300);
  // Before PostgreSQL 18, an index's condition must fit in a page.
  for (let i = 0; i < words.length; i += 150) await exercise(clientUrl, { ...PLAIN, extra: words.slice(i, i + 150) });
});

test('each alias may be the name of a table, a schema or a column that is counted', async () => {
  const names = [...new Set([...words.filter((word) => ALIASES.test(word)), 'fc_row', 'updated', 'added'])];
  expect(names).toEqual(expect.arrayContaining(['o', 'k0', 'gap', 'fc_new']));
  for (let i = 0; i < names.length; i += 3) {
    const at = (n) => names[(i + n) % names.length];
    const column = Object.fromEntries(ROLES.map((role, n) => [role, at(n)]));
    await exercise(clientUrl, { tables: [at(0), at(1), at(2)], column });
  }
  for (const schema of ['new', 'old', 'o', 'fc_d', 'fc_all', 'tg_op']) await exercise(clientUrl, { ...PLAIN, schema });
}, 240_000);
