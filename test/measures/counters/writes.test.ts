import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { stallWorld } from '../../support/stall.ts';

/** Each runs on what those before it have left. */
const STATEMENTS = {
  'a bulk insert': `insert into product (id, category_id, stock) select g, g % 3 + 1, g % 4 from generate_series(10, 99) g`,
  'a bulk insert below': `insert into review select g, g, g % 6 from generate_series(10, 99) g`,
  'a bulk insert of pairs': `insert into product_tags select g, g % 2 + 1 from generate_series(10, 99) g`,
  'a bulk move': `update product set category_id = category_id % 3 + 1, stock = stock + 1 where id >= 10`,
  'an upsert that inserts and updates': `insert into product (id, category_id, stock) values (1, 2, 0), (5, 1, 3)
    on conflict (id) do update set category_id = excluded.category_id, stock = excluded.stock`,
  'an upsert that does nothing': `insert into product (id, category_id) values (1, 3) on conflict do nothing`,
  'a merge': `merge into review r using (values (1, 3), (2, null), (7, 2)) s(id, product) on r.id = s.id
    when matched and s.product is null then delete when matched then update set product_id = s.product
    when not matched then insert values (s.id, s.product, 5)`,
  'a merge beside an insert, whose rows some servers lose': `with r as (insert into review values (300, 1, 5))
    merge into review using (values (301)) s(id) on false when not matched then insert values (s.id, 1, 5)`,
  'a merge that deletes, with a cascade to its own table': `insert into category (id, parent_id) values (20, 1), (21, 20);
    merge into category using (values (20)) s(id) on category.id = s.id when matched then delete`,
  'a copy': `copy review from program 'printf "200\\t1\\t5\\n201\\t3\\t1\\n"'`,
  'owner, condition and amount at once': `update product set category_id = 3, stock = 0 where id = 3`,
  'a null owner': `update product set category_id = null where id = 3`,
  'an owner again': `update product set category_id = 1 where id in (3, 4)`,
  'a null amount': `update sale set total = case when total is null then 1.01 end`,
  'the least integer': `update product set stock = -2147483648, category_id = null where id = 5; delete from product where id = 5`,
  'a pair that comes, moves and goes': `insert into product_tags values (2, 2); update product_tags set product_id = 4 where product_id = 3;
    delete from product_tags where product_id = 1 and tag_id = 2`,
  "a middle row's key": `update product set id = 1000 where id = 1`,
  "an owner's key": `update category set id = 9 where id = 1; update tag set id = 9 where id = 1`,
  "a counted row's key": `update review set id = id + 5000`,
  'two levels inserted at once': `with p as (insert into product (id, category_id, stock) values (6, 2, 2) returning id)
    insert into review select 8, id, 5 from p`,
  'three levels, the lowest first': `with r as (insert into review values (9, 7, 5)), p as (insert into product (id, category_id) values (7, 7))
    insert into category (id, parent_id) values (7, 2)`,
  'a move, and an insert and a delete below it': `with p as (update product set category_id = 3 where id = 6),
    d as (delete from review where id = 8) insert into review values (10, 6, 1), (11, 6, 4)`,
  'a row made and removed': `insert into product (id, category_id) values (8, 2); delete from product where id = 8`,
  'a savepoint that is rolled back': `begin; insert into review values (12, 6, 5); savepoint s; delete from product;
    rollback to s; insert into review values (13, 6, 5); commit`,
  'a failure that is caught': `do $$ begin insert into review values (14, 6, 5), (15, 6, 1 / (random() * 0)::int);
    exception when division_by_zero then insert into review values (14, 7, 5); end $$`,
  'a cascade and a SET NULL': `delete from product where id in (1000, 3)`,
  'a cascade through two levels': `delete from category where id = 2`,
  'a truncated leaf': 'truncate review',
  'a truncated middle': 'truncate product cascade',
  'rows after that': `insert into product (id, category_id, stock) values (1, 3, 1); insert into review values (1, 1, 5)`,
  'truncated owners': `truncate category, tag cascade; insert into category (id) values (3)`,
};

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  test.each([true, false])('each kind of write leaves every counter exact (foreign keys: %s)', async (keys) => {
    const { sql, exact, tallies, fork } = await stallWorld({ storage, keys });
    expect(await tallies.get(fork(), 1)).toEqual({
      productCount: 2,
      inStock: 1,
      units: 5,
      reviewCount: 2,
      praise: 1,
      revenue: '10.75',
      taggings: 2,
    });
    for (const [kind, statement] of Object.entries(STATEMENTS)) {
      await sql(statement);
      await exact(kind);
    }
  });

  test("the ORM's writes count, and a transaction sees its own at once", async () => {
    const { fork, exact, tallies, Product, Review, Tag } = await stallWorld({ storage });
    const em = fork();
    await em.insertMany(Product, [
      { id: 5, category: 3, stock: 1 },
      { id: 6, category: 3, stock: 0 },
    ]);
    await em.nativeUpdate(Product, { id: 1 }, { category: 3 });
    await em.upsertMany(Product, [
      { id: 6, category: 2, stock: 2 },
      { id: 7, category: 2, stock: 2 },
    ]);
    await em.nativeDelete(Review, { stars: 2 });
    await exact();
    await fork().transactional(async (within) => {
      const product = within.create(Product, { id: 8, category: 1, stock: 9 });
      product.tags.add(within.getReference(Tag, 2));
      within.create(Review, { id: 8, product });
      expect(await tallies.get(within, 1)).toMatchObject({ productCount: 2, reviewCount: 1, taggings: 1 });
      expect(await tallies.get(fork(), 1)).toMatchObject({ productCount: 1, reviewCount: 0, taggings: 0 });
    });
    await exact();
  });

  test('rows can come before their owner, and outlast it', async () => {
    const { sql, exact, tallies, fork } = await stallWorld({ storage, keys: false });
    await sql(
      `insert into review values (9, 9, 5); insert into product (id, category_id) values (9, 9); insert into category (id) values (9)`,
    );
    await sql(`delete from category where id = 1; delete from product where id = 3`);
    await sql(`insert into category (id) values (1); insert into product (id, category_id) values (3, 1)`);
    expect(await tallies.load(fork(), [9, 1], ['reviewCount'])).toEqual([{ reviewCount: 1 }, { reviewCount: 3 }]);
    await sql(
      `alter table tag drop constraint tag_pkey cascade, add primary key (id) deferrable; update tag set id = 3 - id`,
    );
    await exact();
  });

  test('a write straight to a partition counts, also to one that came later', async () => {
    const { sql, exact, sets, up } = await stallWorld({ storage, install: false });
    for (const table of ['review', 'product', 'category']) {
      await sql(`alter table ${table} rename to was; create table ${table} (like was including defaults, primary key (id)) partition by range (id);
        create table ${table}_low partition of ${table} for values from (0) to (5);
        create table ${table}_mid partition of ${table} for values from (5) to (10000) partition by hash (id);
        create table ${table}_mid_all partition of ${table}_mid for values with (modulus 1, remainder 0);
        insert into ${table} select * from was; drop table was cascade`);
    }
    await sql(
      `update review set product_id = 1 where id = 4; alter table review add foreign key (product_id) references product on delete cascade`,
    );
    for (const { own } of sets) await up(own);
    for (const statement of [
      `insert into product_mid_all (id, category_id, stock) select g, g % 3 + 1, 1 from generate_series(5, 3000) g`,
      `insert into review select g, g, 5 from generate_series(5, 3000) g`,
      `update review set id = id + 5000 where id < 3`,
      `update product_low set category_id = 3`,
      `update category set id = 7 where id = 2; update product set category_id = 7 where category_id = 2`,
      `create table review_late partition of review default; insert into review_late values (20000, 1, 5), (20001, 3, 1)`,
      `create table product_late partition of product default; insert into product_late (id, category_id) values (20000, 1), (20001, 3)`,
      `insert into review values (20002, 20000, 4), (20003, 20001, 4); update product_late set category_id = 7`,
      `delete from product_late; delete from product where id % 2 = 1`,
      'truncate review_mid',
    ]) {
      await sql(statement);
      await exact(statement);
    }
  });

  test('pairs are counted without their items only while a foreign key guarantees those', async () => {
    const { sql, fork, up, Tag } = await stallWorld({ storage, install: false });
    const tallies = counters(Tag, { productCount: { count: 'products', storage } });
    const onProduct = `select from pg_trigger where tgrelid = 'product'::regclass and not tgisinternal`;
    await up(tallies);
    expect(await sql(onProduct)).toEqual([]);
    await sql('alter table product_tags drop constraint product_tags_product_id_foreign');
    await expect(tallies.get(fork(), 1)).rejects.toMatchObject({ code: 'NOT_REGISTERED' });
    await up(tallies);
    await sql('delete from product where id = 1');
    expect(await tallies.get(fork(), 1)).toEqual({ productCount: 1 });
  });

  test("an inheritance child's rows count, as they are its parent's", async () => {
    const { sql, exact, sets, up } = await stallWorld({ storage, install: false });
    await sql('create table old_review () inherits (review); insert into old_review values (8, 1, 5)');
    for (const { own } of sets) await up(own);
    await sql('insert into old_review values (9, 3, 5); update review set product_id = 2 where id = 8');
    await exact();
  });

  test("the application's own triggers can write counted rows", async () => {
    const { sql, exact, tallies, fork } = await stallWorld({ storage });
    await sql(`create function welcome() returns trigger language plpgsql as $$ begin insert into review values (new.id, new.id, 4); return new; end $$;
      create trigger a_welcome after insert on product for each row execute function welcome();
      create function starter() returns trigger language plpgsql as $$ begin insert into product (id, category_id) values (new.id, new.id); return new; end $$;
      create trigger z_starter after insert on category for each row execute function starter();
      insert into category (id) values (20), (21)`);
    expect(await tallies.get(fork(), 21)).toMatchObject({ productCount: 1, praise: 1 });
    await exact();
  });

  test("MikroORM's clear() leaves nothing for the next owners", async () => {
    const { orm, sql, exact } = await stallWorld({ storage });
    await (orm.schema.clear ?? orm.schema.clearDatabase).call(orm.schema);
    await sql('insert into category (id) values (1); insert into tag (id) values (1)');
    await exact();
  });

  test('NaN is refused, as it could never be taken out again', async () => {
    const { sql, exact } = await stallWorld({ storage });
    await expect(sql(`update sale set total = 'NaN' where id = 1`)).rejects.toThrow('cannot add up NaN');
    await exact();
  });
});

test("a counter can add up another definition's column", async () => {
  const { sql, fork, up, Product, Category } = await stallWorld({ storage: 'ledger', install: false });
  await sql('update product set stock = 0');
  const totals = counters(Category, { reviewed: { sum: 'products.stock', storage: 'ledger' } });
  await up(totals);
  await up(counters(Product, { stock: { count: 'reviews' } }));
  await sql('insert into review values (8, 2, 1), (9, 3, 1); delete from review where id = 1');
  expect(await totals.load(fork(), [1, 2])).toEqual([{ reviewed: 2 }, { reviewed: 2 }]);
});
