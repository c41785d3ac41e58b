// An application that goes through releases, with the migrations that MikroORM generates for it.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { EntitySchema } from '@mikro-orm/core';
import { expect, onTestFinished } from 'vitest';
import { CounterSchema, counters } from '../../src/counters.ts';
import { MAJOR } from './version.ts';
import { createDatabase, openOrm, plainSql } from './world.ts';

export const lacksMigrator = process.env.ORM_PACKAGES?.includes('@mikro-orm/migrations') === false;

/** A method by its name in version 7, or else in version 6. */
const either = (tool, names) =>
  Object.fromEntries(
    Object.entries(names).map(([now, old]) => [now, (...args) => tool()[MAJOR === 6 ? old : now](...args)]),
  );

export const generatorOf = (orm) =>
  either(() => orm.schema, {
    create: 'createSchema',
    update: 'updateSchema',
    refresh: 'refreshDatabase',
    drop: 'dropSchema',
    clear: 'clearDatabase',
  });

/** Each measure without a `storage` gets a column. `stock`, `key` and `tables` change the mapping. */
export function shop({ definitions = [], ownerless, stock, key, tables = {}, schema } = {}) {
  const id = { type: 'integer', primary: true };
  const columns = definitions.flatMap(Object.entries).filter(([, one]) => !one.manual && !one.storage);
  const entity = (name, properties) => new EntitySchema({ name, tableName: tables[name], schema, properties });
  const Category = entity('Category', {
    id: { ...id, ...key },
    products: { kind: '1:m', entity: () => Product, mappedBy: 'category' },
    ...Object.fromEntries(columns.map(([name]) => [name, { type: 'integer', default: 0 }])),
  });
  const Product = entity('Product', {
    id: { ...id },
    category: { kind: 'm:1', entity: () => Category, index: true },
    stock: { type: 'integer', default: 3, ...stock },
    hidden: { type: 'boolean', default: false },
    sales: { kind: '1:m', entity: () => Sale, mappedBy: 'product' },
  });
  const Sale = entity('Sale', { id: { ...id }, product: { kind: 'm:1', entity: () => Product, index: true } });
  const all = [...definitions.map((one) => counters(Category, one)), ...(ownerless ? [counters(ownerless)] : [])];
  return { entities: [Category, Product, Sale], all, tallies: all[0] };
}

export const SHOP_ROWS = `insert into category (id) values (1), (2); insert into product (category_id) values (1), (1), (2);
  insert into sale (product_id) values (1), (1), (3)`;

export const OURS = `select relname as name from pg_class where relname ~ 'finder_cache' union all
  select proname from pg_proc where proname ~ 'finder_cache' union all select typname from pg_type where typname ~ 'finder_cache'`;

export async function application(migrations = {}) {
  const { Migrator } = await import('@mikro-orm/migrations');
  const clientUrl = await createDatabase();
  // From here a migration finds the MikroORM that is being tested.
  mkdirSync('node_modules/.cache', { recursive: true });
  const path = mkdtempSync(resolve('node_modules/.cache/migrations-'));
  onTestFinished(() => rmSync(path, { recursive: true }));
  let count = 100;
  const settings = {
    path,
    emit: 'cjs',
    glob: '*.cjs',
    silent: true,
    fileName: () => `Migration${count++}`,
    ...migrations,
  };

  /** `model` is that of `shop`, unless it has entities. With `bare`, the config has no `CounterSchema`. */
  async function release({ online, bare, ...model } = {}) {
    const { entities, all, tallies } = model.entities ? model : shop(model);
    const extensions = [Migrator, ...(bare ? [] : [new CounterSchema(all, { online })])];
    const { orm } = await openOrm({ clientUrl, entities, extensions, migrations: { ...settings } });
    const { create, checkSchema } = either(() => orm.migrator, {
      create: 'createMigration',
      checkSchema: 'checkMigrationNeeded',
    });
    const fork = () => orm.em.fork();
    /** Writes the migration and runs it. `edit` is its author's change to the file. */
    async function deploy(edit = (code) => code) {
      expect(await checkSchema()).toBe(true);
      const { fileName, diff } = await create();
      if (settings.snapshot !== false) expect(await checkSchema()).toBe(false);
      writeFileSync(join(path, fileName), edit(readFileSync(join(path, fileName), 'utf8')));
      await orm.migrator.up();
      expect((await create()).diff.up).toEqual([]);
      return diff;
    }
    const wrong = async () => (await Promise.all(all.map((one) => one.verify(fork())))).flat();
    return { orm, all, tallies, fork, create, check: checkSchema, deploy, wrong };
  }
  return { clientUrl, path, release, sql: (text) => plainSql(clientUrl, text) };
}
