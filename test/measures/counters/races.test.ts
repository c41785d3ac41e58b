import { describe, expect, test } from 'vitest';
import { diceFrom } from '../../support/random.ts';
import { stallWorld, waiters } from '../../support/stall.ts';
import { drawnTriggers, WATCHING } from '../../support/stall-triggers.ts';

const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );

/** Two writes whose effects depend on each other. */
const PAIRS = [
  ['two deletes of one row', 'delete from review where id = 1', 'delete from review where id = 1'],
  [
    "two changes to one row's condition",
    'update product set stock = 0 where id = 1',
    'update product set stock = -1 where id = 1',
  ],
  [
    'a move, and an insert below it',
    'update product set category_id = 3 where id = 1',
    'insert into review values (9, 1, 5)',
  ],
  ['a move, and a delete below it', 'update product set category_id = 3 where id = 1', 'delete from sale where id = 1'],
  [
    'a first owner, and an insert below',
    'update product set category_id = 3 where id = 4',
    'insert into review values (9, 4, 5)',
  ],
  [
    'a move, and a move below it within one owner',
    'update product set category_id = 3 where id = 2',
    'update review set product_id = 2 where id = 1',
  ],
  ['a delete, and an insert below it', 'delete from product where id = 2', 'insert into review values (9, 2, 5)'],
  [
    'a new pair, and a change to its item',
    'insert into product_tags values (2, 2)',
    'update product set stock = 9 where id = 2',
  ],
  [
    'a new pair, and an insert below its item',
    'insert into product_tags values (2, 2)',
    'insert into review values (9, 2, 5)',
  ],
];
const WITHOUT_KEYS = [
  [
    'a new owner, and its first row',
    'insert into category (id) values (9)',
    'insert into product (id, category_id) values (9, 9)',
  ],
  [
    'a new middle row, and its first',
    'insert into product (id, category_id) values (9, 1)',
    'insert into review values (9, 9, 5)',
  ],
  ['a delete, and an insert below it', 'delete from product where id = 2', 'insert into review values (9, 2, 5)'],
];
const bothWays = (pairs) =>
  pairs.flatMap(([name, a, b]) => [
    [name, a, b],
    [`${name}, reversed`, b, a],
  ]);

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  /** Puts the rows back after each race, by way of the triggers. */
  async function racing(keys, pairs, race) {
    const dice = diceFrom(pairs.length + storage.length);
    const world = await stallWorld({ storage, keys, tree: false, dice });
    const [first, second, admin] = await Promise.all([0, 1, 2].map(world.connect));
    await admin(drawnTriggers(dice, WATCHING));
    const tables = ['category', 'product', 'product_tags', 'review', 'sale'];
    for (const table of tables) await admin(`create temp table was_${table} as table ${table}`);
    for (const [name, a, b] of bothWays(pairs)) {
      await race({ first, second, admin, a, b, name });
      await world.exact(name);
      await admin(
        `${tables
          .toReversed()
          .map((table) => `delete from ${table};`)
          .join('')}${tables.map((table) => `insert into ${table} table was_${table};`).join('')}`,
      );
    }
  }

  describe.each([
    [true, PAIRS],
    [false, WITHOUT_KEYS],
  ])('foreign keys: %s', (keys, pairs) => {
    test('a write that meets an open one waits for it, and both count', () =>
      racing(keys, pairs, async ({ first, second, a, b, name }) => {
        await first(`begin; ${a}`);
        const late = codeOf(second(b));
        // In the ledger, an owner's own row has no part in its value.
        if (storage === 'column' || !name.includes('new owner')) await waiters(first);
        await first('commit');
        expect(['done', '23503'], name).toContain(await late);
      }));

    test.each(['repeatable read', 'serializable'])(
      'at %s, a write that cannot see the other fails, and passes when it is tried again',
      (level) =>
        racing(keys, pairs, async ({ first, second, a, b, name }) => {
          await second(`begin isolation level ${level}; select 1`);
          await first(a);
          const outcome = await codeOf(second(`${b}; commit`));
          expect(storage === 'ledger' && name.includes('new owner') ? ['done'] : ['40001', '23503'], name).toContain(
            outcome,
          );
          if (outcome === 'done') return;
          await second('rollback');
          expect(['done', '23503'], name).toContain(
            await codeOf(second(`begin isolation level ${level}; ${b}; commit`)),
          );
          await second('rollback');
        }),
    );
  });

  test('a move holds up no writer below another row', async () => {
    const { connect, exact } = await stallWorld({ storage, tree: false });
    const [mover, other] = await Promise.all([connect(), connect()]);
    await mover('begin; update product set category_id = 3 where id = 2');
    await other(
      `set lock_timeout = '1s'; insert into review values (9, 3, 5); update product set stock = 1 where id = 3`,
    );
    await mover('commit');
    await exact();
  });

  test('transactions that keep to one owner do not deadlock, whichever middle rows they pass', async () => {
    const { connect, exact } = await stallWorld({ storage, tree: false });
    const [first, second] = await Promise.all([connect(), connect()]);
    await first(
      `begin; update category set name = 'held' where id = 1; insert into sale (id, product_id, total) values (8, 1, 1)`,
    );
    const late = second('insert into sale (id, product_id, total) values (9, 2, 1)');
    await (storage === 'column' ? waiters(first) : late);
    await first('insert into sale (id, product_id, total) values (10, 2, 1); commit');
    await late;
    await exact();
  });

  test.each([
    ['moves', 'update product set category_id = 3 where id = 2'],
    ['takes away', 'update product set category_id = null where id = 2'],
    [
      'moves, with a sale of its own,',
      `with s as (insert into sale (id, product_id, total) values (7, 2, 5)) update product set category_id = 3 where id = 2`,
    ],
  ])('nor when another %s the second of those meanwhile', async (_, move) => {
    const { connect, exact } = await stallWorld({ storage, tree: false });
    const [seller, mover] = await Promise.all([connect(), connect()]);
    await seller('begin; insert into sale (id, product_id, total) values (8, 1, 1)');
    const moving = mover(move);
    await (storage === 'column' ? waiters(seller) : moving);
    await seller(
      'insert into sale (id, product_id, total) values (9, 2, 1); insert into review values (9, 2, 5); commit',
    );
    await moving;
    await exact();
  });

  test("nor when that move waits for an update of the owner's own", async () => {
    const { connect, exact } = await stallWorld({ storage, tree: false });
    const [seller, mover] = await Promise.all([connect(), connect()]);
    await seller(`begin; update category set name = 'held' where id = 1`);
    const moving = mover('update product set category_id = 3 where id = 2');
    await (storage === 'column' ? waiters(seller) : moving);
    await seller('insert into sale (id, product_id, total) values (9, 2, 1); commit');
    await moving;
    await exact();
  });

  test('TRUNCATE on an old snapshot fails, and does not drift', async () => {
    const { connect, exact, sql } = await stallWorld({ storage, tree: false });
    const old = await connect();
    await old('begin isolation level repeatable read; select 1');
    await sql('insert into review values (9, 2, 5)');
    expect(await codeOf(old('truncate review'))).toBe('40001');
    await old('rollback');
    await exact();
  });
});

describe('writers that touch the same owners in different orders', () => {
  const upsert = (
    id,
    changed,
    added,
  ) => `insert into product (id, category_id, stock) values (${changed}, null, 50), (${id}, ${added}, 1)
    on conflict (id) do update set stock = excluded.stock`;

  test.each([
    [
      'inserts',
      'insert into product (id, category_id) values (8, 1), (9, 2)',
      'insert into product (id, category_id) values (18, 2), (19, 1)',
    ],
    ['upserts, which fire two triggers', upsert(8, 2, 2), upsert(9, 3, 1)],
    [
      'a write to two levels',
      `with r as (insert into review values (8, 2, 1)) insert into product (id, category_id) values (8, 2)`,
      `with r as (insert into review values (9, 3, 1)) insert into product (id, category_id) values (9, 1)`,
    ],
  ])('single statements take the owners in one order: %s', async (_, a, b) => {
    const { connect, exact } = await stallWorld();
    const [holder, first, second] = await Promise.all([0, 1, 2].map(connect));
    await holder('begin; select from category where id = 1 for no key update');
    const both = Promise.all([first(a), second(b)]);
    await waiters(holder, 2);
    // Neither has taken the second owner while it waits for the first.
    await holder('select from category where id = 2 for no key update nowait; commit');
    await both;
    await exact();
  });

  async function crossing(storage) {
    const world = await stallWorld({ storage, tree: false });
    const [first, second] = await Promise.all([world.connect(), world.connect()]);
    const sale = (id, product) => `insert into sale (id, product_id, total) values (${id}, ${product}, 1)`;
    await first(`begin; set local deadlock_timeout = '50ms'; ${sale(11, 1)}`);
    await second(`begin; set local deadlock_timeout = '50ms'; ${sale(12, 3)}`);
    const outcomes = await Promise.all([first(sale(13, 3)), second(sale(14, 1))].map(codeOf));
    await Promise.all([first('commit'), second('commit')]);
    await world.exact();
    return outcomes.sort();
  }

  test('longer transactions can deadlock on a column, and the counter is still exact', async () => {
    expect(await crossing('column')).toEqual(['40P01', 'done']);
  });

  test.each([
    ['column', ['40P01', 'done']],
    ['ledger', ['done', 'done']],
  ])('a statement that locks an owner itself is like a longer transaction: in a %s', async (storage, expected) => {
    const { connect, exact } = await stallWorld({ storage, tree: false });
    const [writer, remover] = await Promise.all([connect(), connect()]);
    await writer(`begin; set local deadlock_timeout = '50ms'; select from product where id = 3 for update`);
    const removing = codeOf(remover('delete from category where id = 2'));
    await waiters(writer);
    const writing = await codeOf(writer('update product set stock = 0 where id = 3'));
    await writer('commit');
    expect([writing, await removing].sort()).toEqual(expected);
    await exact();
  });

  test('in the ledger they do not even wait', async () => {
    expect(await crossing('ledger')).toEqual(['done', 'done']);
  });
});

describe('one level, with no foreign key', () => {
  const [OWNER, ROW] = WITHOUT_KEYS[0].slice(1);

  // Where the mapping has one, there is no table of locks.
  test.each([true, false])('a new owner and its first row take turns (in the mapping: %s)', async (keys) => {
    const { sql, connect, exact } = await stallWorld({ keys, shallow: true, tree: false });
    const [first, second] = await Promise.all([connect(), connect()]);
    await sql('alter table product drop constraint if exists product_category_id_foreign');
    for (const [, a, b] of bothWays([['', OWNER, ROW]])) {
      await first(`begin; ${a}`);
      const late = second(b);
      await waiters(first);
      await first('commit');
      await late;
      await exact();
      await sql('delete from product where id = 9; delete from category where id = 9');
      await second('begin isolation level repeatable read; select 1');
      await first(a);
      expect(await codeOf(second(b))).toBe('40001');
      await second('rollback; delete from product where id = 9; delete from category where id = 9');
    }
  });
});
