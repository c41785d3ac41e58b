import { readFileSync, writeFileSync } from 'node:fs';
import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { counters } from '../../../../src/counters.ts';
import { failure } from '../../../support/failure.ts';
import { application, generatorOf, lacksMigrator, OURS, SHOP_ROWS, shop } from '../../../support/releases.ts';
import { connect, OUTWAIT_UP, waiters } from '../../../support/stall.ts';
import { stallEntities } from '../../../support/stall-model.ts';
import { VERSION } from '../../../support/version.ts';

const visits = { manual: true };
const units = { sum: 'products.stock' };
const FIRST = { units, visits };
const SECOND = {
  ...FIRST,
  sold: { count: 'products.sales', where: { product: { hidden: false } }, storage: 'ledger' },
};

const read = ({ tallies, fork }) => tallies.get(fork(), 1);

/** Three connections that write until the test ends. `wrote()` resolves once each has again, and rejects if one has failed. */
async function writers(clientUrl) {
  const texts = [
    (n) =>
      `with p as (insert into product (category_id) values (${1 + (n % 2)}) returning id) insert into sale (product_id) select id from p`,
    (n) => `insert into sale (product_id) values (${1 + (n % 3)})`,
    (n) => `update product set category_id = ${1 + (n % 2)}, hidden = not hidden where id = ${1 + (n % 3)}`,
  ];
  const [counts, failures] = [texts.map(() => 0), []];
  let isOver = false;
  const loops = [];
  for (const [i, text] of texts.entries()) {
    const run = await connect(clientUrl);
    await run(OUTWAIT_UP);
    const loop = async () => {
      while (!isOver) await run(text(counts[i]++));
    };
    loops.push(loop().catch((error) => failures.push(error)));
  }
  onTestFinished(async () => {
    isOver = true;
    await Promise.all(loops);
  });
  return async function wrote() {
    const before = [...counts];
    await vi.waitUntil(() => failures.length > 0 || counts.every((n, i) => n > before[i] + 2), 30_000);
    expect(failures).toEqual([]);
  };
}

describe.skipIf(lacksMigrator)('generated migrations', () => {
  test.each([
    ['a snapshot', {}, false],
    ['no snapshot, online', { snapshot: false }, true],
  ])('take an application through its releases while it writes, with %s', async (_, settings, online) => {
    const { release, sql, clientUrl } = await application(settings);
    await (await release()).deploy();
    await sql(SHOP_ROWS);
    const wrote = await writers(clientUrl);
    async function isRight({ tallies, fork, wrong }, expected) {
      await tallies.fill(fork(), { batchSize: 1 });
      await wrote();
      await tallies.increment(fork(), 1, 'visits');
      expect([await wrong(), await tallies.load(fork(), [1], ['visits'])]).toEqual([[], [{ visits: expected }]]);
    }

    const first = await release({ online, definitions: [FIRST] });
    await first.deploy();
    await first.tallies.increment(first.fork(), 1, 'visits', 40);
    await isRight(first, 41);

    const second = await release({ online, definitions: [{ ...SECOND, listed: { count: 'products' } }] });
    await second.deploy();
    await isRight(first, 42);
    await isRight(second, 43);

    await second.orm.migrator.down();
    await isRight(first, 44);
    await expect(second.tallies.load(second.fork(), [1], ['sold'])).rejects.toEqual(
      failure('NOT_REGISTERED', "Run the 'up'"),
    );
    if (VERSION >= 6.6) expect([await first.check(), await second.check()]).toEqual([false, true]);
    await second.orm.migrator.up();
    await isRight(second, 45);

    const stock = { fieldName: 'in_store' };
    const renamed = await release({ online, stock, definitions: [SECOND] });
    expect((await renamed.deploy()).up.join()).toContain('rename column "stock" to "in_store"');
    await isRight(renamed, 46);

    const last = await release({ online, stock });
    await last.deploy();
    await wrote();
    expect(await sql(OURS)).toEqual([]);
    await last.orm.migrator.down();
    await isRight(renamed, 1);
  });

  async function inUse(model, settings) {
    const app = await application(settings);
    const first = await app.release(model);
    await first.deploy();
    await app.sql(SHOP_ROWS);
    await first.tallies.increment(first.fork(), 1, 'visits', 41);
    return { ...app, first };
  }

  test('change a condition, in frozen SQL that survives odd text', async () => {
    const odd = { fieldName: "o'clock $1 `x`" };
    const { release, sql } = await application({ snapshot: false });
    const first = await release({ stock: odd, definitions: [FIRST] });
    await generatorOf(first.orm).create();
    await sql(SHOP_ROWS);
    await first.tallies.increment(first.fork(), 1, 'visits', 41);
    const next = await release({ stock: odd, definitions: [{ units: { ...units, where: { id: 1 } }, visits }] });
    const { up, down } = await next.deploy((code) => {
      expect(code.match(/require\(.*\)|import /g)).toEqual(["require('@mikro-orm/migrations')"]);
      return code;
    });
    expect([up.length, down.length, await read(next)]).toEqual([1, 1, { units: 3, visits: 41 }]);
    await next.orm.migrator.down();
    expect(await read(first)).toEqual({ units: 6, visits: 41 });
  });

  test('change the type of a column that is read, with a write of their own beside it', async () => {
    const definitions = [FIRST, { held: { count: 'products', storage: 'ledger' } }];
    const { release, first } = await inUse({ definitions });
    const next = await release({ definitions, stock: { type: 'smallint' }, key: { columnType: 'bigint' } });
    await next.deploy((code) =>
      code.replace(/this.addSql\(`alter table "product"/, `this.addSql('update product set stock = 5');$&`),
    );
    expect([await read(next), await next.wrong()]).toEqual([{ units: 10, visits: 41 }, []]);
    await next.orm.migrator.down();
    expect([await read(first), await first.wrong()]).toEqual([{ units: 10, visits: 41 }, []]);
  });

  test('online, need no fill for the counters that stay when a column goes', async () => {
    const { release, first } = await inUse({ online: true, definitions: [FIRST] });
    const more = async (name) => {
      const next = await release({ online: true, definitions: [{ ...FIRST, [name]: { count: 'products' } }] });
      await next.deploy();
      return next;
    };
    await more('listed');
    const last = await more('shown');
    expect(await read(first)).toEqual({ units: 6, visits: 41 });
    await expect(read(last)).rejects.toEqual(failure('NOT_REGISTERED', 'fill()'));
    await last.orm.migrator.down();
    await last.orm.migrator.down();
    expect(await read(first)).toEqual({ units: 6, visits: 41 });
  });

  test('leave the counters alone when another column changes', async () => {
    const definitions = [{ held: { count: 'products' }, visits }];
    const { release } = await inUse({ definitions });
    const { up } = await (await release({ definitions, stock: { type: 'smallint' } })).deploy();
    expect(up.join()).not.toContain('finder_cache');
  });

  test.each([
    ['Category', 'category'],
    ['Product', 'product'],
  ])("follow the table of %s, when their author makes MikroORM's drop and create a rename", async (entity, old) => {
    const { release, first, sql, path } = await inUse({ definitions: [SECOND] });
    const next = await release({ definitions: [SECOND], tables: { [entity]: 'renamed' } });
    const renames = [`${old} rename to renamed`, `renamed rename to ${old}`];
    const { fileName, code } = await next.create();
    const edited = code
      .replace(/this.addSql\(`create table .*/g, () => `this.addSql('alter table ${renames.shift()}');`)
      .replace(/this.addSql\(`(alter table|drop table|create index) .*/g, '');
    writeFileSync(`${path}/${fileName}`, edited);
    await next.orm.migrator.up();
    await sql('insert into sale (product_id) values (1)');
    expect(await read(next)).toEqual({ units: 6, sold: 3, visits: 41 });
    expect(await sql(`select from pg_proc where proname ~ 'finder_cache.*(parts|fold)$'`)).toHaveLength(2);
    await next.orm.migrator.down();
    expect(await read(first)).toEqual({ units: 6, sold: 3, visits: 41 });
  });

  test('take their locks before they alter a table, so that no writer is in a deadlock', async () => {
    const { release, clientUrl } = await inUse({ definitions: [{ visits }] });
    const next = await release({ definitions: [FIRST] });
    const writer = await connect(clientUrl);
    await writer(`${OUTWAIT_UP}; begin; update product set stock = 1`);
    const deploying = next.deploy();
    await waiters(writer);
    await writer('insert into product (category_id) values (1); commit');
    await deploying;
    expect(await next.tallies.get(next.fork(), 1)).toEqual({ units: 5, visits: 41 });
  });

  test('keep manual values in safe mode', async () => {
    const { release, first, sql } = await inUse({ definitions: [{ visits }] }, { safe: true });
    const next = await release();
    await next.deploy();
    expect(await sql(`select from pg_trigger where tgrelid = 'category'::regclass and not tgisinternal`)).toEqual([]);
    await next.orm.migrator.down();
    expect(await read(first)).toEqual({ visits: 41 });
  });

  test.each([true, false])('come and go with a schema of their own: snapshot %s', async (snapshot) => {
    const { release, sql } = await application({ snapshot });
    const Note = new EntitySchema({ name: 'Note', properties: { id: { type: 'integer', primary: true } } });
    const { entities, all } = shop({ schema: 'shop', definitions: [SECOND] });
    await (await release({ entities: [Note, ...entities], all })).deploy();
    const last = await release({ entities: [Note], all: [] });
    await last.deploy();
    expect(await sql(OURS)).toEqual([]);
    await last.orm.migrator.down();
    expect(await sql(OURS)).not.toEqual([]);
    await last.orm.migrator.down();
    expect(await sql(OURS)).toEqual([]);
  });

  test('begin with an initial one', async () => {
    const { release, sql } = await application();
    const { orm, create, check, tallies, fork } = await release({ definitions: [SECOND] });
    await create(undefined, false, true);
    expect(await check()).toBe(false);
    await orm.migrator.up();
    await sql(SHOP_ROWS);
    expect(await tallies.get(fork(), 1)).toEqual({ units: 6, sold: 2, visits: 0 });
  });

  test.each([true, false])('take over from sql(), and roll back to its counters: snapshot %s', async (snapshot) => {
    const { release, sql } = await application({ snapshot });
    const old = await release({ bare: true, definitions: [FIRST] });
    await old.deploy();
    await sql(`${SHOP_ROWS}; ${(await old.tallies.sql(old.orm)).up}`);
    await old.tallies.increment(old.fork(), 1, 'visits', 41);
    const next = await release({ definitions: [{ ...SECOND, more: { count: 'products' } }] });
    await next.deploy();
    await next.orm.migrator.down();
    expect(await old.tallies.get(old.fork(), 1)).toEqual({ units: 6, visits: 41 });
  });

  test('take over from version 1, with no comments', async () => {
    const { release, sql } = await application();
    await sql(readFileSync('test/measures/counters/version-1.sql', 'utf8').replace(/^COMMENT ON.*/gm, ''));
    const { Category, entities } = stallEntities();
    const tallies = counters(Category, { productCount: { count: 'products' }, visits });
    const { orm, create, fork } = await release({ entities, all: [tallies] });
    await create();
    await orm.migrator.up();
    await sql('insert into product (id, category_id) values (9, 1)');
    expect(await tallies.get(fork(), 1)).toEqual({ productCount: 3, visits: 41 });
    expect(await sql(`select from pg_trigger where tgname ~ '_v1_' and tgname !~ 'fold$'`)).toEqual([]);
    await orm.migrator.down();
    expect(await tallies.get(fork(), 1)).toEqual({ productCount: 3, visits: 41 });
  });

  test.skipIf(VERSION < 7.2)("serve each tenant's schema", async () => {
    const { release, sql } = await application({ includeWildcardSchema: true, snapshot: false });
    const [first, next] = [
      await release({ schema: '*', definitions: [FIRST] }),
      await release({ schema: '*', definitions: [SECOND] }),
    ];
    const acme = () => next.orm.em.fork({ schema: 'acme' });
    await first.create();
    // The default schema is what the next migration is compared with.
    await first.orm.migrator.up();
    await next.create();
    for (const schema of ['acme', 'brio']) {
      await sql(`create schema ${schema}`);
      await first.orm.migrator.up({ schema, to: 'Migration100.cjs' });
      await sql(`set search_path = ${schema}; ${SHOP_ROWS}`);
    }
    await first.tallies.increment(acme(), 1, 'visits', 41);
    await next.orm.migrator.up({ schema: 'acme' });
    expect(await next.tallies.get(acme(), 1)).toEqual({ units: 6, sold: 2, visits: 41 });
    expect(await first.tallies.get(first.orm.em.fork({ schema: 'brio' }), 1)).toEqual({ units: 6, visits: 0 });
    await next.orm.migrator.down({ schema: 'acme' });
    expect(await first.tallies.get(acme(), 1)).toEqual({ units: 6, visits: 41 });
  });
});
