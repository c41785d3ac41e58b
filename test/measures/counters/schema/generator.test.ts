import { expect, test } from 'vitest';
import { CounterSchema } from '../../../../src/counters.ts';
import { FinderCache } from '../../../../src/index.ts';
import { failure } from '../../../support/failure.ts';
import { generatorOf, OURS, SHOP_ROWS, shop } from '../../../support/releases.ts';
import { createDatabase, openOrm, plainSql } from '../../../support/world.ts';

const FIRST = { units: { sum: 'products.stock' }, visits: { manual: true } };
const SECOND = { ...FIRST, sold: { count: 'products.sales', storage: 'ledger' } };
const ownerless = { signups: { manual: true } };

async function suite() {
  const clientUrl = await createDatabase();
  async function open(model, options) {
    const { entities, all, tallies } = shop(model);
    const { orm } = await openOrm({
      clientUrl,
      entities,
      extensions: [new CounterSchema(all), new FinderCache()],
      ...options,
    });
    const fork = (schema) => orm.em.fork({ schema });
    const read = async (schema) => ({ ...(await tallies.get(fork(schema), 1)), ...(await all[1]?.get(fork(schema))) });
    const count = (schema) =>
      Promise.all([tallies.increment(fork(schema), 1, 'visits'), all[1]?.increment(fork(schema), 'signups')]);
    return { orm, read, count, ...generatorOf(orm) };
  }
  return { open, sql: (text) => plainSql(clientUrl, text) };
}

test.each([undefined, 'app'])(
  'create, refresh and clear each give a fresh start, and drop leaves nothing: in %s',
  async (schema) => {
    const { open, sql } = await suite();
    const { create, refresh, clear, drop, read, count } = await open({ definitions: [SECOND], ownerless }, { schema });
    const clearByDelete = async () => {
      await clear({ truncate: false });
      await sql(`alter sequence ${schema ?? 'public'}.product_id_seq restart`);
    };
    for (const start of [create, refresh, clear, clearByDelete, () => refresh({ dropDb: true })]) {
      await start();
      await sql(`set search_path = ${schema ?? 'public'}; ${SHOP_ROWS}`);
      await count();
      expect(await read()).toEqual({ units: 6, sold: 2, visits: 1, signups: 1 });
    }
    await drop();
    await drop();
    expect(await sql(OURS)).toEqual([]);
    await create();
  },
);

test('update installs, changes, repairs and removes, and otherwise has nothing to say', async () => {
  const { open, sql } = await suite();
  const first = await open({ definitions: [FIRST] });
  await first.update();
  await sql(SHOP_ROWS);
  await first.count();
  const next = await open({ definitions: [SECOND], ownerless, stock: { type: 'smallint' } });
  await next.update();
  expect(await next.orm.schema.getUpdateSchemaSQL({ wrap: false })).toBe('');
  await sql('alter table sale disable trigger user; delete from sale where id = 1');
  await next.update();
  expect(await next.read()).toEqual({ units: 6, sold: 1, visits: 1, signups: 0 });
  await (await open()).update();
  expect(await sql(OURS)).toEqual([]);
});

test("each call is about one tenant's schema", async () => {
  const { open, sql } = await suite();
  const first = await open({ schema: '*', definitions: [FIRST], ownerless });
  const next = await open({ schema: '*', definitions: [SECOND], ownerless });
  for (const schema of ['public', 'acme', 'brio', 'Odd one']) {
    await first.create({ schema });
    await sql(`set search_path = "${schema}"; ${SHOP_ROWS}`);
    await first.count(schema);
  }
  await next.update();
  await next.update({ schema: 'acme' });
  await next.clear({ schema: 'brio' });
  await next.drop({ schema: 'Odd one' });
  expect([await first.read('public'), await next.read('acme'), await first.read('brio')]).toEqual([
    { units: 6, visits: 1, signups: 1 },
    { units: 6, sold: 2, visits: 1, signups: 1 },
    { units: 0, visits: 0, signups: 0 },
  ]);
  expect(await sql(`select from pg_proc where pronamespace = '"Odd one"'::regnamespace`)).toEqual([]);
});

test("the counters of another application's tables are left alone", async () => {
  const { open, sql } = await suite();
  const first = await open({ definitions: [FIRST] });
  await first.create();
  await sql(SHOP_ROWS);
  const other = await open({ definitions: [FIRST], tables: { Category: 'shelf', Product: 'book', Sale: 'loan' } });
  await other.update({ dropTables: false });
  await other.refresh();
  expect(await first.read()).toEqual({ units: 6, visits: 0 });
});

test('an ORM without it is left as it was', async () => {
  const { open } = await suite();
  await (await open({ definitions: [FIRST] })).create();
  const { orm } = await open({ definitions: [FIRST] }, { extensions: [] });
  expect(await orm.schema.getCreateSchemaSQL()).not.toContain('finder_cache');
  expect(await orm.schema.getUpdateSchemaSQL({ wrap: false })).toBe('');
});

test('a wrong argument is named', async () => {
  const { all, tallies } = shop({ definitions: [FIRST, { units: FIRST.units }] });
  expect(() => new CounterSchema(tallies)).toThrow(failure('INVALID_ARGUMENT', 'Pass an array'));
  expect(() => new CounterSchema([FIRST])).toThrow(failure('INVALID_ARGUMENT', 'what counters() has returned'));
  expect(() => new CounterSchema(all)).toThrow(failure('INVALID_ARGUMENT', "two definitions of the counter 'units'"));
  expect(() => new CounterSchema([], { onLine: true })).toThrow(failure('INVALID_OPTION', 'online'));
  const { open } = await suite();
  const extensions = [new CounterSchema([tallies]), new CounterSchema([])];
  await expect(open({}, { extensions })).rejects.toEqual(failure('INVALID_OPTION', 'List them all in one'));
});
