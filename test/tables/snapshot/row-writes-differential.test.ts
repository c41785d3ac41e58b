// Random writes of every kind between lookups in rows mode, some of them during a miss.
import { EntitySchema, raw } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached, memoryStore } from '../../../src/index.ts';
import { TTL } from '../../support/blog.ts';
import { isMissing } from '../../support/databases.ts';
import { diceFrom } from '../../support/random.ts';
import { spy } from '../../support/spy.ts';
import { createWorld } from '../../support/world.ts';

const SEED = Number(process.env.ROWS_SEED ?? 20270102);
const STEPS = Number(process.env.ROWS_STEPS ?? 150);

const SKUS = ['a', 'A', 'b', 'c', 'd', 'e', 'f', 'g', "o'k", 'é', 'b\\c', '0', '1.50', 'h ', ''];
const VALUES = {
  store: [1, 2],
  code: ['x', 'y', 'z', 'w', 'v'],
  sku: SKUS,
  shelf: ['top', 'low', null, 'Top'],
  size: [-1, 0, 1, 2],
  active: [true, true, false],
  note: ['', 'when', '; --'],
};
/** The last key has a condition of its own. */
const KEYS = { primary: ['store', 'code'], sku: ['sku'], shelf: ['shelf'], pair: ['store', 'size'], large: ['shelf'] };
const LARGE = { size: { $gt: 0 } };

function itemSchema(table) {
  const Item = new EntitySchema({
    name: 'Item',
    properties: {
      store: { type: 'integer', primary: true, autoincrement: false },
      code: { type: 'string', primary: true },
      sku: { type: 'string', unique: true, nullable: true },
      shelf: { type: 'string', nullable: true },
      size: { type: 'integer', default: 1 },
      active: { type: 'boolean', default: true },
      note: { type: 'string', default: '' },
      version: { type: 'integer', version: true },
    },
  });
  const finders = Object.fromEntries(Object.entries(KEYS).map(([name, by]) => [name, { by }]));
  finders.large.where = LARGE;
  return cached(Item, { mode: 'rows', finders, maxRows: 50, ...table });
}

function randomWrite(dice, Item) {
  const { pick, chance, below } = dice;
  const valuesOf = (names) => Object.fromEntries(names.map((name) => [name, pick(VALUES[name])]));
  const several = (make) => Array.from({ length: 1 + below(3) }, make);
  const names = () => several(() => pick(['sku', 'shelf', 'size', 'active', 'note']));
  const primary = () => valuesOf(KEYS.primary);
  const newRow = () => ({ ...primary(), ...valuesOf(names()) });
  const where = () =>
    pick([
      primary,
      primary,
      () => ({ ...primary(), size: { $gte: 0 } }),
      () => ({ sku: several(() => pick(SKUS)) }),
      () => ({ $or: [primary(), valuesOf(['sku'])] }),
      () => several(() => Object.values(primary())),
      () => valuesOf([pick(['store', 'shelf', 'code'])]),
    ])();
  const data = () => ({
    ...valuesOf([...names(), ...(chance(0.1) ? ['code'] : [])]),
    ...(chance(0.15) && { size: raw('1 - size') }),
  });
  const upsertMany = (em) => {
    const given = [...KEYS.primary, ...names()];
    return em.upsertMany(
      Item,
      several(() => valuesOf(given)),
    );
  };
  const flush = async (em) => {
    for (const item of await em.findAll(Item, { orderBy: { store: 'asc', code: 'asc' } })) {
      if (chance(0.3)) em.assign(item, valuesOf(names()));
      else if (chance(0.05)) em.remove(item);
    }
    if (chance(0.3)) em.create(Item, newRow());
    await em.flush();
  };
  const writes = [
    flush,
    flush,
    (em) => em.insert(Item, newRow()),
    (em) => em.insertMany(Item, several(newRow)),
    (em) => em.nativeUpdate(Item, where(), data()),
    (em) => em.nativeUpdate(Item, where(), data()),
    (em) => em.nativeDelete(Item, where()),
    (em) => em.upsert(Item, newRow(), { onConflictAction: pick(['merge', 'merge', 'ignore']) }),
    (em) => em.upsert(Item, { ...newRow(), ...valuesOf(['sku']) }, { onConflictFields: ['sku'] }),
    upsertMany,
  ];
  const [first, second] = [pick(writes), pick(writes)];
  return chance(0.2)
    ? (em) => em.transactional((tx) => first(tx).then(() => second(tx.fork({ keepTransactionContext: true }))))
    : first;
}

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  for (const where of [undefined, { active: true }]) {
    test.skipIf(isMissing(database))(
      `every lookup agrees with SQL on ${database}${where ? ', with a where' : ''}`,
      async () => {
        const dice = diceFrom(SEED + (where ? 1 : 0));
        // MikroORM 6 prints its hydrator when an upsert has hit another row than it then looks for.
        spy(console, 'error').mockImplementation(() => {});
        const Item = itemSchema({ where });
        const world = await createWorld({ database, entities: [Item], cache: { store: memoryStore() } });
        const { cache, orm, oracle, clock, pauseAfter } = world;
        const shown = (rows) => rows.map((row) => JSON.stringify(row, [...Object.keys(VALUES), 'version'])).sort();
        const lookups = Array.from({ length: 24 }, () => {
          const name = dice.pick(Object.keys(KEYS));
          const values = KEYS[name].map((property) => dice.pick(VALUES[property].filter((value) => value !== null)));
          const condition = Object.fromEntries(KEYS[name].map((property, i) => [property, values[i]]));
          return {
            memory: () => cache.finder(Item, name).findAll(values.length > 1 ? values : values[0]),
            sql: () => oracle.em.fork().find(Item, { $and: [condition, where ?? {}, name === 'large' ? LARGE : {}] }),
            label: `${name} ${JSON.stringify(values)}`,
          };
        });
        await cache.warm();

        let narrowed = 0;
        for (let step = 0; step < STEPS; step++) {
          const write = randomWrite(dice, Item);
          const { loads } = cache.stats().Item;
          const from = world.log.length;
          // A write that breaks a constraint is as good a step as any.
          const attempt = () => write(orm.em.fork()).catch(() => {});
          if (dice.chance(0.3)) {
            cache.reset();
            const pause = pauseAfter(/^select .* from .item./);
            const early = dice.pick(lookups).memory();
            await pause.reached;
            await attempt();
            pause.resume();
            await early;
          } else await attempt();
          const written = world.log.slice(from).filter((sql) => /^(?:insert|update|delete)/.test(sql));
          if (dice.chance(0.1)) clock.advance(TTL);
          for (const { memory, sql, label } of lookups)
            expect(shown(await memory()), `seed ${SEED}, step ${step}, ${label} after ${written}`).toEqual(
              shown(await sql()),
            );
          if (written.length > 0 && cache.stats().Item.loads === loads) narrowed++;
        }
        expect(narrowed).toBeGreaterThan(STEPS / 10);
      },
    );
  }
}
