// Eight connections that write the stall at random.
import { diceFrom } from './random.ts';
import { OUTWAIT_UP, stallWorld } from './stall.ts';
import { ANY, drawnTriggers, ORDERLY } from './stall-triggers.ts';

const IDS = { category: 4, product: 10, tag: 3, review: 30, sale: 20 };
const CONNECTIONS = 8;
/** A duplicate key, and a missing one. */
const REFUSED = ['23505', '23503'];

/** The first kinds lock at most one row of the application's that another could hold, so only a counter could deadlock them. */
function statementsFrom({ below, chance, pick }) {
  const id = (table) => 1 + below(IDS[table]);
  const ref = (table) => (chance(0.1) ? 'null' : id(table));
  const stock = () => pick(['null', 0, 1, 5, -2]);
  const total = () => pick(['null', '0.01', '12.34', '-5']);
  const some = (make) => Array.from({ length: 2 + below(4) }, make).join(', ');
  const fresh = () => `nextval('ids')`;
  const product = (key) => `(${key}, ${ref('category')}, ${stock()})`;
  const review = (key) => `(${key}, ${ref('product')}, ${below(6)})`;
  const intoProduct = 'insert into product (id, category_id, stock) values';
  const orderly = [
    () => `${intoProduct} ${some(() => product(fresh()))}`,
    () => `insert into review values ${some(() => review(fresh()))}`,
    () =>
      `insert into sale (id, product_id, total) values ${some(() => `(${fresh()}, ${ref('product')}, ${total()})`)}`,
    () => `update product set category_id = ${ref('category')}, stock = ${stock()} where id = ${id('product')}`,
    () => `update product set category_id = ${ref('category')} where id = ${id('product')}`,
    () => `update review set product_id = ${ref('product')}, stars = ${below(6)} where id = ${id('review')}`,
    () =>
      `insert into sale (id, product_id, total) values (${id('sale')}, ${ref('product')}, ${total()}) on conflict (id) do update set total = excluded.total`,
    () => `delete from review where id = ${id('review')}`,
    () => `insert into product_tags values (${id('product')}, ${id('tag')}) on conflict do nothing`,
    () => `delete from product_tags where product_id = ${id('product')} and tag_id = ${id('tag')}`,
    () =>
      `${intoProduct} ${product(id('product'))}, ${product(fresh())} on conflict (id) do update set category_id = excluded.category_id`,
    () =>
      `insert into review values ${review(id('review'))}, ${review(fresh())} on conflict (id) do update set product_id = excluded.product_id`,
    () =>
      `with p as (update product set category_id = ${ref('category')} where id = ${id('product')}) insert into review values ${some(() => review(fresh()))}`,
    () => `merge into review r using (values ${review(id('review'))}, ${review(fresh())}) s(id, product, stars) on r.id = s.id
      when matched then delete when not matched then insert values (s.id, s.product::int, s.stars)`,
  ];
  const unruly = [
    () => `delete from product where id = ${id('product')}`,
    () => `${intoProduct} ${product(id('product'))} on conflict do nothing`,
    () => `${intoProduct} ${product(id('product'))} on conflict do nothing`,
    () => `update product set id = ${id('product')} where id = ${id('product')}`,
    () => `update review set product_id = ${ref('product')} where product_id = ${id('product')}`,
    () =>
      `insert into category (id, parent_id) values (${id('category')}, ${ref('category')}) on conflict (id) do update set parent_id = excluded.parent_id`,
    () => `insert into tag (id) values (${id('tag')}) on conflict do nothing`,
    () => pick([`delete from tag where id = ${id('tag')}`, `delete from category where id = ${id('category')}`]),
    () => `update category set id = ${id('category')} where id = ${id('category')}`,
  ];
  return { orderly: () => pick(orderly)(), any: () => pick(chance(0.7) ? orderly : unruly)() };
}

function transactionFrom(dice, { single }) {
  const statements = statementsFrom(dice);
  if (single) return [statements.orderly()];
  const steps = Array.from({ length: 1 + dice.below(3) }, statements.any);
  const undone = dice.chance(0.2) ? ['savepoint s', statements.any(), 'rollback to s'] : [];
  return ['begin', ...undone, ...steps, dice.chance(0.1) ? 'rollback' : 'commit'];
}

const REFILL = Object.entries({ category: IDS.category, tag: IDS.tag, product: IDS.product })
  .map(([table, count]) => `insert into ${table} (id) select generate_series(1, ${count}) on conflict do nothing;`)
  .join('');

/**
 * Compares each counter with its measure after every round. The seed also draws the definitions and the application's
 * own triggers. `single` sends lone statements, `beside` runs during each round, and `fault` rewrites the migration.
 * Gives how many transactions ended in each way.
 */
export async function writeAtRandom({
  seed,
  rounds,
  isolation,
  single = false,
  beside,
  fault = (up) => up,
  ...options
}) {
  const dice = diceFrom(seed);
  const world = await stallWorld({ ...options, dice, install: false });
  for (const { own } of world.sets) await world.sql(fault((await own.sql(world.orm)).up));
  await world.sql(`create sequence ids start 1000; ${drawnTriggers(dice, single ? ORDERLY : ANY)}`);
  const connections = await Promise.all(Array.from({ length: CONNECTIONS }, world.connect));
  const patience = beside ? OUTWAIT_UP : `set deadlock_timeout = '20ms'`;
  for (const run of connections) await run(`set default_transaction_isolation = '${isolation}'; ${patience}`);
  const outcomes = { done: 0, refused: 0, unserializable: 0, deadlocked: 0 };
  const outcomeOf = (error) => {
    const outcome = REFUSED.includes(error.code)
      ? 'refused'
      : { 40001: 'unserializable', '40P01': 'deadlocked' }[error.code];
    if (!outcome || (single && outcome === 'deadlocked')) throw error;
    return outcome;
  };
  async function attempt(run, statements) {
    try {
      for (const statement of statements) await run(statement);
      return 'done';
    } catch (error) {
      await run('rollback');
      return outcomeOf(error);
    }
  }
  for (let round = 0; round < rounds; round++) {
    await world.sql(REFILL);
    const writers = connections.map(async (run, i) => {
      const own = diceFrom(seed * 1_000_003 + round * CONNECTIONS + i);
      for (let n = 0; n < 4; n++) {
        const outcome = await attempt(run, transactionFrom(own, { single }));
        outcomes[outcome]++;
      }
    });
    await Promise.all([...writers, beside?.(world, round)]);
    await world.exact(`seed ${seed}, round ${round}`);
  }
  return outcomes;
}
