// An ALTER that knows nothing of the counters.
import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { failure } from '../../support/failure.ts';
import { findPostgres } from '../../support/postgres.ts';
import { stallWorld } from '../../support/stall.ts';
import { createWorld } from '../../support/world.ts';

const WRITES = (
  n,
) => `insert into category (id) values (${n}); insert into product (id, category_id, stock) values (${n}, 1, 5);
  insert into sale (id, product_id, total) values (${n}, ${n}, 1.5); insert into review values (${n}, ${n}, 5); insert into product_tags values (${n}, 1);
  update product set category_id = ${n}, stock = 2 where id = ${n}; update category set id = -id where id = ${n}`;

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  test('any column and any table can be renamed, and open connections go on counting', async () => {
    const { sql, connect, exact } = await stallWorld({ storage });
    const run = await connect();
    await run(WRITES(10));
    const names = await sql(`select table_name as owner, column_name as name from information_schema.columns
      where table_schema = 'public' and table_name !~ 'finder_cache'`);
    const tables = [...new Set(names.map(({ owner }) => owner))];
    const renaming = (from, to) =>
      names.map(({ owner, name }) => `alter table ${from}${owner} rename ${from}${name} to ${to}${name};`).join('') +
      tables.map((table) => `alter table ${from}${table} rename to ${to}${table};`).join('');
    const words = new RegExp(`\\b(${[...tables, ...names.map(({ name }) => name)].join('|')})\\b`, 'g');
    await sql(renaming('', 'new_'));
    await run(`${WRITES(11)}; delete from product where id = 1; truncate review`.replace(words, 'new_$1'));
    // The guard cannot assign to a renamed column.
    if (storage === 'column')
      await run('update new_category set new_units = 77; insert into new_tag values (9, 5, 5, 5)');
    await sql(renaming('new_', ''));
    await run(WRITES(12));
    await exact();
  });

  test('two columns that swap names are each followed', async () => {
    const { sql, exact } = await stallWorld({ storage });
    const swap =
      'alter table review rename stars to x; alter table review rename product_id to stars; alter table review rename x to product_id';
    await sql(`${swap}; insert into review values (9, 1, 4); ${swap}`);
    await exact();
  });

  test('a column that they read keeps its type and stays, and any other is free', async () => {
    const { sql, connect, exact } = await stallWorld({ storage });
    const run = await connect();
    await run(WRITES(10));
    for (const text of [
      'alter table category alter id type bigint',
      'alter table sale alter total type numeric(20, 2)',
      'alter table product drop stock',
      'drop table review',
    ]) {
      await expect(sql(text), text).rejects.toMatchObject({ detail: expect.stringContaining('finder_cache_counters') });
    }
    await sql(
      `alter table product alter title type varchar(9), add colour int default 1; alter table category drop name; alter table sale drop at`,
    );
    await run(WRITES(11));
    expect(await sql('select from sale')).toHaveLength(6);
    await sql(`alter table category add name text; alter table sale add at timestamptz`);
    await exact();
  });

  test('a down that keeps lets it change, and loses no manual value', async () => {
    const { sql, connect, fork, up, orm, Category } = await stallWorld({ storage, install: false });
    const tallies = counters(Category, { units: { sum: 'products.stock', storage }, visits: { manual: true } });
    const other = counters(Category, { likes: { manual: true } });
    await Promise.all([up(tallies), up(other)]);
    await tallies.increment(fork(), 1, 'visits', 41);
    const run = await connect();
    await run(WRITES(10));
    await sql((await tallies.sql(orm, { keep: true })).down);
    await sql((await other.sql(orm)).down);
    await sql('alter table category alter id type bigint; alter table product alter stock type bigint using stock * 2');
    await run(WRITES(11));
    await expect(tallies.get(fork(), 1)).rejects.toEqual(failure('NOT_REGISTERED', "Run the 'up'"));
    await up(tallies);
    await run(`${WRITES(12)}; update product set stock = 1 where id = 2`);
    expect(await tallies.get(fork(), 1)).toEqual({ units: 11, visits: 41 });
  });
});

describe.skipIf(findPostgres().version < 18)('a virtual column', () => {
  async function bills(generated) {
    const id = { type: 'integer', primary: true };
    const Bill = new EntitySchema({
      name: 'Bill',
      properties: { id: { ...id }, lines: { kind: '1:m', entity: () => Line, mappedBy: 'bill' } },
    });
    const Line = new EntitySchema({
      name: 'Line',
      properties: {
        id: { ...id },
        bill: { kind: 'm:1', entity: () => Bill },
        price: { type: 'integer' },
        total: { type: 'integer', nullable: true, generated },
      },
    });
    const seed = 'insert into bill values (1); insert into line values (1, 1, 2)';
    const { orm, sql } = await createWorld({ entities: [Bill, Line], seed });
    const definitions = [{ sum: 'lines.total' }, { count: 'lines', where: { total: 20 } }].map((measure) =>
      counters(Bill, { due: { ...measure, storage: 'ledger' } }),
    );
    return { orm, sql, definitions };
  }

  test.each(['(price * 10) virtual', '(price * 10)'])('is refused where the mapping has %s', async (generated) => {
    const { orm, definitions } = await bills(generated);
    for (const one of definitions)
      await expect(one.sql(orm)).rejects.toEqual(failure('UNSUPPORTED', "'total', a virtual"));
  });

  test('is refused by up where only the database knows', async () => {
    const { orm, sql, definitions } = await bills();
    await sql('alter table line drop total, add total int generated always as (price * 10) virtual');
    for (const one of definitions)
      await expect(sql((await one.sql(orm)).up)).rejects.toThrow('total, a virtual column');
  });

  test('is summed once it is stored', async () => {
    const { orm, sql, definitions } = await bills('(price * 10) stored');
    await sql(`${(await definitions[0].sql(orm)).up} insert into line values (2, 1, 5)`);
    expect(await definitions[0].get(orm.em.fork(), 1)).toEqual({ due: 70 });
  });
});
