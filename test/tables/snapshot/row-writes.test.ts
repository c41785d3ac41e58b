import { EntitySchema, raw } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, memoryStore } from '../../../src/index.ts';
import { TTL } from '../../support/blog.ts';
import { isMissing } from '../../support/databases.ts';
import { edit, PRODUCT_ROWS, products } from '../../support/products.ts';
import { addFilter, MAJOR, VERSION } from '../../support/version.ts';
import { createWorld } from '../../support/world.ts';

const ROWS = ['sku=k1', 'sku=k2', 'sku=k3', 'sku=k4'];
const LISTS = ['shelf=a', 'shelf=b', 'shelf=c', 'shelf=d'];
const ABSENT = ['sku=new', 'sku=other', 'id=9'];
const ALL = [...ROWS, ...LISTS, ...ABSENT];

/** Holds the lookups, makes the write, and gives those that it has cost a query. */
async function costOf(world, write, lookups = ALL) {
  await world.cold(lookups);
  expect(await world.cold(lookups)).toEqual([]);
  await write(world.fork(), world.Product, world);
  // Lists come last, as one that has a single row also fills that row's other keys.
  const isList = (lookup) => !/^(?:sku|id)=/.test(lookup);
  const cold = await world.cold(lookups.toSorted((a, b) => isList(a) - isList(b)));
  return lookups.filter((lookup) => cold.includes(lookup));
}

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  describe.skipIf(isMissing(database))(database, () => {
    const cases = {
      'a flush that renames a row': [(em, P) => edit(em, P, { 2: { sku: 'new' } }), ['sku=k2', 'shelf=b', 'sku=new']],
      'a flush that changes no key': [(em, P) => edit(em, P, { 2: { name: "Tw'o\\" } }), ['sku=k2', 'shelf=b']],
      'a flush of several rows': [
        (em, P) => edit(em, P, { 2: { sku: 'new' }, 4: { shelf: 'd' } }),
        ['sku=k2', 'sku=k4', 'shelf=b', 'shelf=c', 'shelf=d', 'sku=new'],
      ],
      'a flush that removes rows': [
        (em, P) => em.remove([em.getReference(P, 2), em.getReference(P, 4)]).flush(),
        ['sku=k2', 'sku=k4', 'shelf=b', 'shelf=c'],
      ],
      'a flush that adds a row, whose id only the database knows': [
        (em, P) => em.persist(em.create(P, { sku: 'new', shelf: 'a' })).flush(),
        ['shelf=a', 'sku=new', 'id=9'],
      ],
      'a native insert': [(em, P) => em.insert(P, { id: 7, sku: 'new', shelf: 'd' }), ['shelf=d', 'sku=new']],
      'a native insert that leaves a key to its default': [
        (em, P) => em.insertMany(P, [{ id: 9, sku: 'x' }]),
        [...LISTS, 'id=9'],
      ],
      'a native update by the primary key': [
        (em, P) => em.nativeUpdate(P, 2, { shelf: 'c' }),
        ['sku=k2', 'shelf=b', 'shelf=c'],
      ],
      'a native update of the primary key': [
        (em, P) => em.nativeUpdate(P, { sku: 'k4' }, { id: 9 }),
        ['sku=k4', 'shelf=c'],
      ],
      'a native update by another unique key, and more': [
        (em, P) => em.nativeUpdate(P, { sku: { $in: ['k2', 'k4'] }, name: { $ne: 'x' } }, { name: 'X' }),
        ['sku=k2', 'sku=k4', 'shelf=b', 'shelf=c'],
      ],
      'a native update to a value that SQL computes': [
        (em, P) => em.nativeUpdate(P, 4, { sku: raw(`lower('NEW')`) }),
        ['sku=k4', 'shelf=c', 'sku=new', 'sku=other'],
      ],
      'a native delete': [
        (em, P) => em.nativeDelete(P, { $or: [{ id: 4 }, { sku: 'k2' }] }),
        ['sku=k2', 'sku=k4', 'shelf=b', 'shelf=c'],
      ],
      'an upsert that updates': [
        (em, P) => em.upsert(P, { sku: 'k2', shelf: 'd', name: 'X' }),
        ['sku=k2', 'shelf=b', 'shelf=d', 'id=9'],
      ],
      'an upsert that inserts': [(em, P) => em.upsert(P, { id: 7, sku: 'new', shelf: 'd' }), ['shelf=d', 'sku=new']],
      'an upsert that leaves its row alone': [
        (em, P) => em.upsert(P, { id: 4, sku: 'k4', shelf: 'c' }, { onConflictAction: 'ignore' }),
        ['sku=k4', 'shelf=c'],
      ],
      'an upsert with a zero and a quote': [
        (em, P) => em.upsert(P, { id: 4, sku: '0', shelf: "o'k\\" }),
        ['sku=k4', 'shelf=c'],
      ],
      'a condition that has more than the key': [
        (em, P) => em.nativeUpdate(P, { id: 4, [raw('lower(name)')]: 'four', shelf: { $ne: 'a\\\n' } }, { name: 'X' }),
        ['sku=k4', 'shelf=c'],
      ],
      'a query builder': [
        (em, P) => em.createQueryBuilder(P).update({ name: 'X' }).where({ id: 4 }).execute(),
        ['sku=k4', 'shelf=c'],
      ],
      'hand-written SQL': [
        (em) => em.execute(`UPDATE product SET sku='new' WHERE id=4;`),
        ['sku=k4', 'shelf=c', 'sku=new'],
      ],
      'a transaction of several writes': [
        (em, P) =>
          em.transactional(async (tx) => {
            await tx.nativeUpdate(P, 4, { sku: 'other' });
            await tx.nativeUpdate(P, 4, { sku: 'new' });
          }),
        ['sku=k4', 'shelf=c', 'sku=new', 'sku=other'],
      ],
      'a transaction that is rolled back': [
        (em, P) =>
          em.transactional((tx) => tx.nativeDelete(P, 4).then(() => Promise.reject(new Error()))).catch(() => {}),
        [],
      ],
    };
    for (const [name, [write, cold]] of Object.entries(cases)) {
      test(`${name} drops only what it can change`, async () => {
        expect(await costOf(await products({ database }), write)).toEqual(cold);
      });
    }

    test('an upsert of several rows drops those', async () => {
      const rows = [
        { id: 4, sku: 'new', shelf: 'c' },
        { id: 9, sku: 'k9', shelf: 'd' },
      ];
      const cold = await costOf(await products({ database }), (em, P) => em.upsertMany(P, rows));
      // Knex writes this one for SQLite as a union of selects.
      if (MAJOR > 6 || database !== 'sqlite') expect(cold).toEqual(['sku=k4', 'shelf=c', 'shelf=d', 'sku=new', 'id=9']);
    });

    test.each([
      ['uuid', ['11', '22', '33'].map((end) => `AAAAAAAA-0000-4000-8000-0000000000${end}`.toLowerCase())],
      ['bigint', [1n, 2n, 99_000_000_000n]],
      ['string', ['a b', 'b-c', 'C']],
      ['date', ['2024-01-01', '2024-02-29', '2025-01-01']],
    ])('a flush finds its rows by a primary key of the type %s', async (type, ids) => {
      const properties = { id: { type, primary: true, autoincrement: false }, name: { type: 'string' } };
      const Thing = cached(new EntitySchema({ name: 'Thing', properties }), { mode: 'rows' });
      const { orm, cache, sent } = await createWorld({ database, entities: [Thing] });
      await orm.em.fork().insertMany(
        Thing,
        ids.map((id) => ({ id, name: 'Old' })),
      );
      const names = async (keys) => (await cache.finder(Thing).findMany(keys)).map((row) => row.name);
      await names(ids);
      const em = orm.em.fork();
      for (const id of ids.slice(1)) (await em.findOne(Thing, id)).name = 'New';
      await em.flush();
      expect(await sent(() => names(ids.slice(0, 1)))).toEqual([]);
      expect(await names(ids)).toEqual(['Old', 'New', 'New']);
    });

    test('a write that does not name its rows by key drops them all', async () => {
      const world = await products({ database });
      const writes = [
        `update product set name = 'a' where shelf = 'b'`,
        `update product set name = 'b' where id = 4 or name = 'One'`,
        `update product set name = 'c' where not id = 4`,
        `update product set name = 'd' where id not in (4)`,
        `update product set name = 'e' where id = 4 - 2`,
        `update product set name = 'f' where id > 1 and not (id = 4)`,
        `update product set name = 'g' where id in (4, 1 + 1)`,
        `update product set name = 'h' where case when active and id = 4 and active then false else true end`,
        `update product set name = 'i' where (id = 4) = false`,
        `update product set name = 'j' where id = 4 is false`,
        `update product set name = 'k' where id in (select id from brand where name <> '' and id = 2)`,
        `update product set name = 'l'`,
        `insert into product (sku) select 'new'`,
        ...(database === 'sqlite'
          ? []
          : [`update product set name = 'm' where id = 4; delete from product where id = 2`]),
        ...{
          postgres: [`update product set name = 'n' from brand b where b.id = 2`],
          sqlite: [
            `update product set name = 'o' where id between 0 and id = 1`,
            `insert or replace into product (id, sku) values (9, 'k3')`,
            `insert into product (id, sku) values (4, 'zz') on conflict (sku) do update set name = 'p'
              on conflict (id) do update set name = 'q'`,
            `insert into product (id, sku) values (4, 'zz') on conflict (sku) do update set name = 'p' where true
              on conflict (id) do update set name = 'r'`,
          ],
          mariadb: [
            `update product set name = 'n' where active xor active and id = 4`,
            `update product set name = 'o' where active || active and id = 4`,
            `update product set name = 'p' where @v := true or false and id = 4`,
            `update product set name = 'q' where true order by true and id = 4`,
            `insert into product (id, sku) values (8, lower('K4')) on duplicate key update name = 'r'`,
            `replace into product (id, sku) values (9, 'k3')`,
          ],
        }[database],
      ];
      for (const sql of writes) expect(await costOf(world, (em) => em.execute(sql)), sql).toContain('sku=k1');
      const mixed = (em, P) =>
        em.transactional((tx) => tx.nativeUpdate(P, 4, { name: 'x' }).then(() => tx.execute(writes[0])));
      expect(await costOf(world, mixed)).toContain('sku=k1');
    });

    test('a key may have quotes and backslashes', async () => {
      const world = await products({ database });
      const [first, second] = [`o'k"\\n`, "\\''"];
      const lookups = ['sku=k1', 'sku=other', `sku=${first}`, `sku=${second}`];
      const rename = (from, sku) => costOf(world, (em, P) => em.nativeUpdate(P, from, { sku }), [...lookups, 'id=4']);
      expect(await rename(4, first)).toEqual([`sku=${first}`]);
      expect(await rename({ sku: first }, second)).toEqual([`sku=${first}`, `sku=${second}`]);
    });

    test('an upsert need not give a unique column that is then null, and an audit trigger changes no key', async () => {
      const audit = `insert into brand (id, name) values (new.id + 100, new.sku)`;
      const more = {
        postgres: `create function audit() returns trigger language plpgsql as $$ begin ${audit}; return new; end $$;
          create trigger audit after insert on product for each row execute function audit()`,
        sqlite: `create trigger audit after insert on product begin ${audit}; end`,
        mariadb: `create trigger audit after insert on product for each row ${audit}`,
      }[database];
      const properties = () => ({ code: { type: 'string', unique: true, nullable: true } });
      const world = await products({ database, properties, more });
      for (const given of [{ name: 'Y' }, { code: null }]) {
        const write = (em, P) => em.upsert(P, { sku: 'k4', name: 'X', ...given }, { onConflictFields: ['sku'] });
        expect(await costOf(world, write, ROWS)).toEqual(['sku=k4']);
      }
    });

    test('an update of a row that someone else has added ends its absence', async () => {
      const world = await products({ database });
      const write = async (em, P) => {
        await world.sql(`insert into product (id, sku) values (9, 'new')`);
        await em.nativeUpdate(P, 9, { name: 'Mine' });
      };
      expect(await costOf(world, write, ['sku=k1', 'sku=new'])).toEqual(['sku=new']);
    });

    test('a cascade from another table, or within this one, drops them all', async () => {
      const properties = (Product) => ({
        parent: { kind: 'm:1', entity: Product, nullable: true, deleteRule: 'cascade' },
      });
      const world = await products({ database, properties, more: 'update product set parent_id = 4 where id = 2' });
      expect(await costOf(world, (em, P) => em.nativeUpdate(P, 4, { name: 'X' }))).not.toContain('sku=k1');
      expect(await costOf(world, (em, P) => em.nativeDelete(P, 4))).toContain('sku=k1');
      expect(await costOf(world, (em, _, { Brand }) => em.nativeDelete(Brand, 2))).toContain('sku=k1');
    });

    test('a key that the database generates may be any', async () => {
      const properties = () => ({ code: { type: 'string', nullable: true, persist: false } });
      const more = `alter table product add code varchar(255) generated always as (upper(name)) ${database === 'sqlite' ? 'virtual' : 'stored'}`;
      const stored = () => ({ code: { ...properties().code, persist: true } });
      const world = await products({ database, properties: stored, more: `alter table product drop code;\n${more}` });
      const lookups = ['sku=k1', 'code=X', 'code=TWO'];
      expect(await costOf(world, (em, P) => em.nativeUpdate(P, 4, { name: 'x' }), lookups)).toEqual([
        'code=X',
        'code=TWO',
      ]);
    });

    test('a row that comes to meet a condition is found, though it was not held', async () => {
      const table = { where: { active: true }, finders: { named: { by: 'shelf', where: { name: 'X' } } } };
      const world = await products({ database, table, more: 'update product set active = false where id = 4' });
      const lookups = ['sku=k1', 'sku=k4', 'shelf=c', 'named=b'];
      const costs = (id, data) => costOf(world, (em, P) => em.nativeUpdate(P, id, data), lookups);
      await world.cold('id=2');
      expect(await costs(2, { brand: 2 })).toEqual([]);
      await world.cold('id=2');
      expect(await costs(2, { name: 'X' })).toEqual(['named=b']);
      expect(await costs(4, { active: true })).toEqual(['sku=k4', 'shelf=c', 'named=b']);
    });

    test('so is one that a filter stops hiding', async () => {
      const schema = { filters: { active: { cond: () => ({ $not: { active: false } }), default: true, args: false } } };
      const world = await products({ database, schema, more: 'update product set active = false where id = 4' });
      const cold = await costOf(world, (em, P) => edit(em, P, { 4: { active: true } }), [
        'sku=k1',
        'sku=k4',
        'shelf=c',
      ]);
      expect(cold).toEqual(['sku=k4', 'shelf=c']);
    });

    test('a value is not trusted where its column changes it', async () => {
      const properties = () => ({ price: { type: 'decimal', precision: 5, scale: 2, index: true, default: 0 } });
      const world = await products({ database, properties });
      const data = { price: '1.006', sku: `twelve-chars${database === 'sqlite' ? '' : '  '}` };
      const lookups = ['sku=k1', 'price=1.01', 'sku=twelve-chars'];
      expect(await costOf(world, (em, P) => em.nativeUpdate(P, 4, data), lookups)).toEqual(lookups.slice(1));
    });

    test('an upsert drops the row that an index takes for equal', async () => {
      const index = {
        postgres: `create collation loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
          create unique index loose on product (sku collate loose)`,
        sqlite: 'drop index product_sku_unique;\ncreate unique index loose on product (sku collate nocase)',
        mariadb: 'create unique index loose on product (sku(2))',
      };
      const world = await products({ database, more: index[database] });
      const upsert = {
        mariadb: `insert into product (sku, name) values ('k4-b', 'X') on duplicate key update name = values(name)`,
        other: `insert into product (sku, name) values ('K4', 'X') on conflict (sku) do update set name = excluded.name`,
      };
      await costOf(world, (em) => em.execute(upsert[database] ?? upsert.other));
      expect((await world.cache.finder(world.Product, 'sku').find('k4')).name).toBe('X');
    });

    test('a key is dropped in every spelling, also one that memory cannot compare', async () => {
      const world = await products({ database, table: { caseInsensitive: ['sku', 'shelf'] } });
      const [bySku, byShelf] = ['sku', 'shelf'].map((by) => world.cache.finder(world.Product, by));
      const found = async () =>
        [await bySku.find('K4'), await bySku.find('NEW'), await bySku.find('é'), await byShelf.find('é')].map(
          (row) => row?.id,
        );
      expect(await found()).toEqual([4, undefined, undefined, undefined]);
      await world.fork().nativeUpdate(world.Product, 4, { sku: 'New' });
      await world.fork().nativeUpdate(world.Product, 3, { sku: 'é', shelf: 'é' });
      expect(await found()).toEqual([undefined, 4, 3, 3]);
      await world.fork().nativeUpdate(world.Product, { sku: 'é' }, { shelf: 'b' });
      expect(await found()).toEqual([undefined, 4, 3, undefined]);
    });
  });
}

describe('triggers', () => {
  const withTrigger = (body, when = 'before insert or update') =>
    products({
      more: `create function on_product() returns trigger language plpgsql as $$ declare r product; begin ${body} end $$;
        create trigger on_product ${when} on product for each row execute function on_product()`,
    });
  const rename = (em, P) => em.nativeUpdate(P, 4, { sku: 'NEW' });

  test('one that sets another column, or writes another table, costs nothing', async () => {
    const world = await withTrigger(`new.name := now(); update brand set name = 'x'; return new;`);
    expect(await costOf(world, rename)).toEqual(['sku=k4', 'shelf=c']);
  });

  test.each([
    'new.sku := lower(new.sku); return new;',
    `select 'new' into new.sku; return new;`,
    `new := jsonb_populate_record(null::product, to_jsonb(new) || '{"sku":"new"}'); return new;`,
    `r := old; r.sku := 'new'; return r;`,
  ])('one that may set a key leaves no absence of it: %s', async (body) => {
    const cold = await costOf(await withTrigger(body), rename);
    expect([cold.includes('sku=new'), cold.includes('sku=k1')]).toEqual([true, false]);
  });

  test('one that may make an upsert hit another row drops all', async () => {
    const world = await withTrigger('new.sku := lower(new.sku); return new;');
    const upsert = `insert into product (sku, name) values ('K4', 'X') on conflict (sku) do update set name = excluded.name`;
    expect(await costOf(world, (em) => em.execute(upsert))).toContain('sku=k1');
  });

  test('one that writes other rows drops all, even if it is only found at the commit', async () => {
    const world = await products();
    const create = `create function touch() returns trigger language plpgsql as $$
      begin update product set name = 'Touched' where id = 1; return null; end $$;
      create trigger touch after update of sku on product for each row execute function touch()`;
    const write = (em, P) =>
      em.transactional(async (tx) => {
        await world.sql(create);
        world.cache.cachedOrm.database.catalog.markStale();
        await rename(tx, P);
      });
    expect(await costOf(world, write)).toContain('sku=k1');
  });

  test.skipIf(isMissing('sqlite'))("so does SQLite's ON CONFLICT REPLACE", async () => {
    const more = `alter table product rename to former;
      create table product (id integer primary key, sku text unique on conflict replace, shelf text, name text, active integer, brand_id integer);
      insert into product select id, sku, shelf, name, active, brand_id from former`;
    const world = await products({ database: 'sqlite', more });
    expect(await costOf(world, (em, P) => em.nativeUpdate(P, 4, { sku: 'k2' }), ['id=2'])).toEqual(['id=2']);
  });
});

describe('rows that depend on other rows of their table', () => {
  const parent = (Product) => ({ parent: { kind: 'm:1', entity: Product, nullable: true } });
  const more = 'update product set parent_id = 4 where id = 1';
  const rank = (sql) => () => ({ rank: { type: 'integer', formula: (alias) => sql.replace('@', alias) } });
  const routine = `create function actives() returns int stable language sql as 'select count(*)::int from product where active'`;
  const filters = { visible: { cond: () => ({ parent: { active: true } }), default: true, args: false } };
  test.each([
    ['a populated parent', { properties: parent, more, table: { populate: ['parent'] } }],
    ['a condition', { properties: parent, more, table: { where: { parent: { active: true } } } }],
    // Before 6.6, MikroORM filters a relation in a way that keeps such a table in SQL.
    ...(VERSION >= 6.6 ? [['a filter', { properties: parent, more, schema: { filters } }]] : []),
    ['a formula', { properties: rank('(select count(*)::int from product p where p.active and p.id > @.id)') }],
    ['a function', { properties: rank('actives()'), before: `set check_function_bodies = off; ${routine}` }],
  ])('are all dropped: %s', async (_, model) => {
    const write = (em, P) => em.nativeUpdate(P, 4, { active: false }, { filters: false });
    expect(await costOf(await products(model), write, ['sku=k1'])).toEqual(['sku=k1']);
  });

  test('but not those that populate another table, until that is written', async () => {
    const world = await products({ table: { populate: ['brand'] } });
    expect(await costOf(world, (em, P) => em.nativeUpdate(P, 4, { brand: 1 }), ROWS)).toEqual(['sku=k4']);
    const both = (em, P, { Brand }) =>
      em.transactional((tx) =>
        tx.nativeUpdate(P, 4, { brand: 2 }).then(() => tx.nativeUpdate(Brand, 1, { name: 'X' })),
      );
    expect(await costOf(world, both, ROWS)).toEqual(ROWS);
  });
});

describe('a miss that is under way', () => {
  test.each([
    ['a row', 'sku', 'k2', ['sku=k2']],
    ['a list', 'shelf', 'b', ['shelf=b']],
    ['a list that gains the row', 'shelf', 'c', ['shelf=c']],
    ['an absence', 'sku', 'new', ['sku=new']],
    ['a row that the write leaves alone', 'sku', 'k3', []],
  ])('keeps only what the write cannot have changed: %s', async (_, by, key, cold) => {
    const world = await products();
    await world.cold('sku=k1');
    const pause = world.pauseAfter(PRODUCT_ROWS);
    const early = world.cache.finder(world.Product, by).findAll(key);
    await pause.reached;
    await world.fork().nativeUpdate(world.Product, 2, { sku: 'new', shelf: 'c' });
    pause.resume();
    await early;
    expect(await world.cold('sku=k1', `${by}=${key}`)).toEqual(cold);
  });

  test('is not joined by a later caller, and does not cost the other rows', async () => {
    const world = await products();
    const bySku = world.cache.finder(world.Product, 'sku');
    await world.cold('sku=k1');
    const pause = world.pauseAfter(PRODUCT_ROWS);
    const early = bySku.find('k2');
    await pause.reached;
    await world.fork().nativeUpdate(world.Product, 2, { name: 'New' });
    expect((await bySku.find('k2')).name).toBe('New');
    pause.resume();
    expect((await early).name).toBe('Two');
    expect(await world.cold('sku=k1', 'sku=k2')).not.toContain('sku=k1');
  });

  test('and another on the far side of a write that is not yet heard of cost only that row', async () => {
    const world = await products();
    await world.cold('sku=k1', 'shelf=b');
    const pause = world.pauseAfter(PRODUCT_ROWS);
    const early = world.cache.finder(world.Product, 'sku').find('k4');
    await pause.reached;
    await world.sql(`update product set name = 'New' where id = 4`);
    await world.cold('id=4');
    pause.resume();
    expect((await early).name).toBe('Four');
    expect(await world.cold('sku=k1', 'shelf=b', 'sku=k4')).toEqual(['sku=k4']);
  });
});

test("each tenant's snapshot drops the row, and finds one that has moved to it", async () => {
  const { fork, Product, cache, sent } = await products();
  const [a, b] = ['a', 'b'].map((shelf) => {
    const em = fork();
    addFilter(em, 'shelf', { shelf }, Product);
    return cache.finder(Product, 'sku').using(em);
  });
  const ids = async (...found) => (await Promise.all(found)).map((row) => row?.id);
  expect(await ids(a.find('k1'), a.find('k2'), b.find('k2'), b.find('k3'))).toEqual([1, undefined, 2, 3]);
  await fork().nativeUpdate(Product, 2, { shelf: 'a' });
  expect(await sent(() => ids(a.find('k1'), b.find('k3')))).toEqual([]);
  expect(await ids(a.find('k2'), b.find('k2'))).toEqual([2, undefined]);
});

test("a row that changes its class joins the subclass's lists", async () => {
  const properties = { id: { type: 'integer', primary: true }, kind: { type: 'string' }, shelf: { type: 'string' } };
  const Item = new EntitySchema({ name: 'Item', discriminatorColumn: 'kind', discriminatorValue: 'item', properties });
  const Book = new EntitySchema({ name: 'Book', extends: Item, discriminatorValue: 'book' });
  cached(Book, { mode: 'rows' });
  const seed = `insert into item (id, kind, shelf) values (1, 'book', 'a'), (2, 'item', 'a'), (3, 'book', 'b')`;
  const { orm, cache, sent } = await createWorld({ entities: [Item, Book], seed });
  const shelved = async () => (await cache.finder(Book, 'shelf').findAll('a')).length;
  expect([await shelved(), (await cache.finder(Book).find(3)).id]).toEqual([1, 3]);
  await orm.em.fork().execute(`update item set kind = 'book' where id = 2`);
  expect([await shelved(), await sent(() => cache.finder(Book).find(3))]).toEqual([2, []]);
});

test('EntityManager reads keep their other rows too', async () => {
  const { fork, Product, sent } = await products();
  const names = async () => [
    (await fork().findOne(Product, 1)).name,
    (await fork().findOne(Product, { sku: 'k2' }))?.name,
  ];
  await names();
  await edit(fork(), Product, { 2: { sku: 'new' } });
  expect(await sent(async () => expect(await names()).toEqual(['One', undefined]))).toHaveLength(1);
});

test("on a token store the rows outlast the checks after this process's own writes, and no other's", async () => {
  const world = await products({ cache: { store: memoryStore() } });
  const other = await world.spawn();
  const writeAndWait =
    (...orms) =>
    async (_, P) => {
      for (const [i, { orm }] of orms.entries())
        await orm.em.fork().nativeUpdate(P, 4, { name: `Name ${orms.length} ${i}` });
      world.clock.advance(TTL);
    };
  expect(await costOf(world, writeAndWait(world, world), ROWS)).toEqual(['sku=k4']);
  expect(await costOf(world, writeAndWait(world), ROWS)).toEqual(['sku=k4']);
  expect(await costOf(world, writeAndWait(world, other, world), ROWS)).toEqual(ROWS);
});

test("a write by a key that another process has just given a row finds out about that one's write", async () => {
  const world = await products({ cache: { store: memoryStore() } });
  const other = await world.spawn();
  const write = async (em, P) => {
    await other.orm.em.fork().nativeUpdate(P, 2, { sku: 'new' });
    await em.nativeDelete(P, { sku: 'new' });
  };
  expect(await costOf(world, write, ['id=2'])).toEqual(['id=2']);
});

test('a store that wraps another is told of each write as ever', async () => {
  const [inner, bumps] = [memoryStore(), []];
  const open = (host) => {
    const session = inner.open(host);
    return { ...session, bump: (...args) => bumps.push(args) && session.bump([...args[0]]) };
  };
  const world = await products({ cache: { store: { name: 'wrapper', open } } });
  expect(await costOf(world, (em, P) => em.nativeDelete(P, 4), ROWS)).toEqual(['sku=k4']);
  world.clock.advance(TTL);
  expect([await world.cold(ROWS), bumps]).toEqual([ROWS, [[['product']]]]);
});

test('another ORM in the process drops the same rows', async () => {
  const world = await products();
  const other = await world.spawn();
  other.cache.cachedOrm.peer.database = world.cache.cachedOrm.peer.database;
  const write = (_, P) => other.orm.em.fork().nativeUpdate(P, 2, { sku: 'new' });
  expect(await costOf(world, write)).toEqual(['sku=k2', 'shelf=b', 'sku=new']);
});

test('verify takes a row that a write has dropped meanwhile for no mismatch', async () => {
  const world = await products({ cache: { verify: 1 } });
  const { cache, fork, Product, pauseAfter, compared, mismatches, sql } = world;
  await world.cold('sku=k1');
  await compared();
  await sql(`update product set name = 'Outside' where id = 1`);
  const confirming = pauseAfter(/set local lock_timeout/);
  await cache.finder(Product, 'sku').find('k1');
  await confirming.reached;
  await fork().nativeUpdate(Product, 1, { name: 'Ours' });
  confirming.resume();
  await compared();
  expect(mismatches).toEqual([]);
});

test('an import is not followed row by row', async () => {
  const rows = Array.from({ length: 10_001 }, (_, i) => ({ sku: `i${i}` }));
  expect(await costOf(await products(), (em, P) => em.insertMany(P, rows), ['sku=k1'])).toEqual(['sku=k1']);
});
