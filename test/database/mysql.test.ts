// What MySQL does otherwise than MariaDB, on which the other tests run its driver.
import { EntitySchema } from '@mikro-orm/core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { killOrphanedQuery } from '../../src/database/dialects/mysql-threads.ts';
import { cached, FinderCache } from '../../src/index.ts';
import { hasMySql, startMySql } from '../support/mysql.ts';
import { until } from '../support/redis.ts';
import { VERSION } from '../support/version.ts';
import { openOrm } from '../support/world.ts';

const id = { type: 'integer', primary: true, autoincrement: false };

describe.skipIf(!hasMySql || process.env.ORM_PACKAGES?.includes('@mikro-orm/mysql') === false)('MySQL', () => {
  let server;
  let databases = 0;
  beforeAll(async () => {
    server = await startMySql();
  });
  afterAll(() => server?.stop());

  /** A new database in which `script` has made the table `item`, with an ORM that caches it and one that does not. */
  async function items(value, script, ormOptions, tableOptions) {
    const { MikroORM } = await import('@mikro-orm/mysql');
    const properties = { id, value: { ...value, nullable: true } };
    const Item = cached(new EntitySchema({ name: 'Item', properties }), tableOptions);
    const dbName = `t${++databases}`;
    const common = { MikroORM, host: '127.0.0.1', port: server.port, user: 'root', entities: [Item] };
    const admin = await openOrm({ ...common, dbName: 'mysql', multipleStatements: true, pool: { min: 0, max: 1 } });
    const sql = (text) => admin.orm.em.getConnection().execute(text);
    await sql(`create database ${dbName}; use ${dbName}; ${script}`);
    const { orm: oracle } = await openOrm({ ...common, dbName, ...ormOptions });
    const cache = new FinderCache();
    return { Item, oracle, cache, sql, ...(await openOrm({ ...common, dbName, ...ormOptions, extensions: [cache] })) };
  }

  const table = (type, key, rows) =>
    `create table item (id int primary key, value ${type}${key && `, ${key} (value)`});
     insert into item values ${rows.map((row, i) => `(${i + 1}, '${row}')`)}`;

  const ids = (found) => found.then((rows) => rows.map((row) => row.id).sort());

  /** Holds each comparison with each value, and the finder for it, against the ORM that has no cache. */
  async function compare({ Item, orm, oracle }, values) {
    for (const value of values) {
      const tests = ['$eq', '$ne', '$gte', '$lt'].map((operator) => ({ [operator]: value }));
      for (const test of [...tests, { $in: [value] }, { $in: [value, values[0]] }]) {
        const read = ({ em }) => ids(em.fork().find(Item, { value: test }));
        expect(await read(orm), JSON.stringify(test)).toEqual(await read(oracle));
      }
      // The primary key takes the place of the column's index.
      const byBoth = ({ em }) => ids(em.fork().find(Item, { id: 1, value }));
      expect(await byBoth(orm), `the first row and '${value}'`).toEqual(await byBoth(oracle));
      const expected = await ids(oracle.em.fork().find(Item, { value }));
      expect(await ids(Item.finderCache('value').findAll(value)), `findAll of '${value}'`).toEqual(expected);
    }
  }

  describe.skipIf(VERSION < 7.2).each(['', 'key', 'unique key'])("a column with the index '%s'", (key) => {
    test.each(['ai_ci', 'bin'])('char under utf8mb4_0900_%s, which does not pad', async (collation) => {
      const rows = ['ab', 'cd ', ' ab', 'abcd', '', 'a b'];
      const world = await items({ type: 'string' }, table(`char(4) collate utf8mb4_0900_${collation}`, key, rows));
      await world.cache.warm();
      const lookUp = async () => expect(await ids(world.Item.finderCache('value').findAll('cd'))).toEqual([2]);
      expect(await world.sent(lookUp)).toEqual([]);
      await compare(world, ['none', 'ab', 'AB', 'ab ', 'ab     ', 'cd ', '', ' ', 'abcd ', 'abcde', 'ab\t']);
    });

    const at = (seconds) => new Date(`2020-01-02T03:04:${seconds}Z`);
    const SOUGHT = ['30', '05', '05.4', '05.6', '05.123', '05.396'];
    const storedIn = (type) => ['05', '06', ...(type.includes('(') ? ['05.4', '05.123456'] : [])];

    test.each(['datetime', 'datetime(2)', 'datetime(6)', 'timestamp'])('fractional seconds in %s', async (type) => {
      const rows = storedIn(type).map((seconds) => `2020-01-02 03:04:${seconds}`);
      const world = await items({ type: 'datetime' }, table(type, key, rows));
      await world.cache.warm();
      const plain = { $or: [{ value: at('06') }, { value: { $gt: at('06.789') } }] };
      const sent = await world.sent(async () =>
        expect(await ids(world.orm.em.fork().find(world.Item, plain))).toEqual([2]),
      );
      expect(sent.length > 0).toBe(type === 'timestamp');
      await compare(world, [...SOUGHT.map(at), '2020-01-02 03:04:05.123456', '2020-01-02 03:04:05.1234564']);
    });

    test.each(['time', 'time(2)'])('fractional seconds in %s', async (type) => {
      const ofDay = (seconds) => `03:04:${seconds}`;
      await compare(await items({ type: 'time' }, table(type, key, storedIn(type).map(ofDay))), SOUGHT.map(ofDay));
    });
  });

  test('char that is read with its blanks', async () => {
    const { sql } = await items({ type: 'string' }, 'select 1');
    await sql(`set global sql_mode = 'pad_char_to_full_length'`);
    onTestFinished(() => sql('set global sql_mode = default'));
    const world = await items({ type: 'string' }, table('char(4)', '', ['ab', 'abcd']));
    await compare(world, ['none', 'ab', 'ab ', 'ab  ', 'abcd']);
  });

  describe('a load that waits for a lock', () => {
    async function locked(ormOptions) {
      const world = await items({ type: 'string' }, table('text', '', ['a']), ormOptions);
      await world.sql('lock tables item write');
      onTestFinished(() => world.sql('unlock tables'));
      const waiting = () => world.sql(`select id, info from information_schema.processlist where state like '%lock'`);
      const only = async (holds) => {
        await until(async () => holds((await waiting()).map((thread) => thread.id)));
        return waiting();
      };
      return { ...world, only };
    }

    test('leaves no thread behind when the ORM closes, with no privilege but to read', async () => {
      const { sql } = await items({ type: 'string' }, 'create user reader; grant select on *.* to reader');
      const { cache, orm, oracle, only, warnings } = await locked({ user: 'reader', pool: { min: 0, max: 1 } });
      const warming = cache.warm();
      await only((threads) => threads.length === 1);
      await Promise.all([orm.close(), oracle.close(), warming]);
      expect(await only((threads) => threads.length === 0)).toEqual([]);
      expect(warnings).toEqual([]);
      await until(
        async () => (await sql(`select 1 from information_schema.processlist where user = 'reader'`)).length === 0,
      );
    });

    test('leaves none when another takes its place', async () => {
      const { cache, only, sql, Item } = await locked();
      const first = cache.finder(Item).load();
      const [{ id: abandoned }] = await only((threads) => threads.length === 1);
      const second = cache.finder(Item).load();
      await only((threads) => threads.length === 1 && threads[0] !== abandoned);
      await sql('unlock tables');
      await Promise.all([first, second]);
      expect(cache.finder(Item).peek(1).value).toBe('a');
    });

    test('a thread of that number which runs something else is left alone', async () => {
      const { orm, oracle, only, sql, sent, Item } = await locked();
      const reading = ids(oracle.em.fork().findAll(Item));
      const [{ id: thread }] = await only((threads) => threads.length === 1);
      const query = (text, params) => orm.em.fork().execute(text, params);
      expect(await sent(() => killOrphanedQuery(query, thread, 'select * from item limit 100001'))).toHaveLength(1);
      await sql('unlock tables');
      expect(await reading).toEqual([1]);
    });
  });

  test('in rows mode an upsert drops the rows that it can collide with, by any key', async () => {
    const script = table('varchar(9)', 'unique', ['a', 'b', 'c']);
    const { Item, orm, cache, sent } = await items({ type: 'string', unique: true }, script, {}, { mode: 'rows' });
    const values = async (keys) => (await cache.finder(Item).findMany(keys)).map((row) => row?.value);
    await values([1, 2, 3]);
    await orm.em.fork().upsert(Item, { id: 2, value: 'x' });
    await orm.em.fork().execute(`insert into item (id, value) values (9, 'C') on duplicate key update value = 'y'`);
    expect(await sent(() => values([1]))).toEqual([]);
    expect(await values([1, 2, 3, 9])).toEqual(['a', 'x', 'y', undefined]);
  });
});
