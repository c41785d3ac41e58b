import { expect, test } from 'vitest';
import { memoryStore } from '../../../src/index.ts';
import { CACHES_PIVOT, library, TTL } from '../../support/library.ts';
import { diceFrom } from '../../support/random.ts';
import { json } from '../../support/world.ts';

const SEED = Number(process.env.SELECT_SEED ?? 20270102);
const STEPS = Number(process.env.SELECT_STEPS ?? 400);

/** Draws a read with a total order. It is `pure` unless it depends on the loans, which are not cached. */
function drawRead({ pick, below, chance }) {
  const n = below(4);
  const pure = chance(0.8);
  const condition = pure
    ? pick([
        `b.pages > ${n * 20}`,
        `b.unmapped % 2 = ${n % 2}`,
        `b.id in (select book_id from book_tags where tag_id <= ${n})`,
        `exists (select from shelf s where s.id = b.shelf_id and length(s.name) % 2 = ${n % 2})`,
        `b.since::date > '2020-01-0${n + 1}'`,
      ])
    : pick([`b.id not in (select book_id from loan)`, `b.id > loans()`, 'b.id in (select book_id from lent)']);
  const books = (em, { Book }) => em.qb(Book, 'b').select('*').where(condition).orderBy({ id: 'asc' });
  const read = pick([
    `select b.* from book b where ${condition} order by id`,
    [`select count(*), sum(unmapped) from book b where ${condition} and id <> ?`, [n], pick(['all', 'get'])],
    `with loan as (select * from book b where ${condition}) select json_agg(loan order by id) from loan`,
    `select name from book b where ${condition} union select name from tag order by 1`,
    `select s.name, rank() over (order by b.pages, b.id) from shelf s join book b on shelf_id = s.id and ${condition} order by 2`,
    async (em, model) => json(await books(em, model).leftJoinAndSelect('b.shelf', 's').getResult()),
    async (em, model) => json(await books(em, model).limit(2, n).getResultAndCount()),
  ]);
  return { read, pure };
}

function drawWrite({ pick, below }) {
  const [id, n] = [1 + below(6), below(100)];
  return pick([
    (em, { Book }) => em.nativeUpdate(Book, id, { pages: n, shelf: 1 + (n % 3) }),
    (em, { Shelf }) =>
      em
        .qb(Shelf)
        .update({ name: 'x'.repeat(n % 5) })
        .where({ id: 1 + (id % 3) })
        .execute(),
    (em, { Tag }) => em.upsert(Tag, { id: 1 + (id % 4), name: `tag ${n}` }),
    `update book set unmapped = ${n} where id = ${id}`,
    `with gone as (delete from book_tags where book_id = ${id} returning 1) select count(*) from gone, book`,
    `insert into book_tags values (${id}, 1) on conflict do nothing`,
    `insert into loan values (${1 + (n % 3)}, ${id}) on conflict (id) do update set book_id = ${id}`,
  ]);
}

const SCHEMA = `create view lent as select * from loan;
  create function loans() returns bigint stable return (select count(*) from loan)`;

test.each([
  ['fingerprints', () => ({})],
  ['tokens', () => ({ store: memoryStore(), expiresIn: 3 * TTL })],
])('repeated hand-written reads between writes give what an uncached ORM gives, on %s', async (_, options) => {
  const cache = options();
  const { same, ours, theirs, fork, model, twin, oracle, clock } = await library({ seed: SCHEMA, cache });
  const dice = diceFrom(SEED);
  const reads = Array.from({ length: 30 }, () => drawRead(dice));
  const counts = { pure: 0, kept: 0 };

  async function readTwice({ read, pure }) {
    await same(read);
    const sent = await same(read);
    if (!pure) expect(sent, String(read)).not.toEqual([]);
    counts.pure += +pure;
    counts.kept += +(sent.length === 0);
  }

  /** Makes a write in a transaction, reads before and after it, and rolls back. */
  async function rehearse(em, entities, steps) {
    const answers = [];
    await em.begin();
    for (const step of steps) {
      answers.push(await (typeof step === 'function' ? step(em, entities) : em.execute(...[step].flat())));
      em.clear();
    }
    await em.rollback();
    return [answers[0], answers[2]];
  }

  for (let step = 0; step < STEPS; step++) {
    const [roll, drawn, write] = [dice.below(20), dice.pick(reads), drawWrite(dice)];
    if (roll < 3) await ours(write);
    else if (roll === 3) {
      await theirs(write);
      clock.advance(cache.expiresIn ?? TTL);
    } else if (roll === 4) {
      const steps = [drawn.read, write, drawn.read];
      expect(await rehearse(fork(), model, steps)).toEqual(await rehearse(oracle.em.fork(), twin, steps));
    } else if (roll === 5) await Promise.all([ours(drawn.read), ours(write)]);
    clock.advance(1000);
    await readTwice(drawn);
  }
  expect(counts.kept / counts.pure).toBeGreaterThan(CACHES_PIVOT ? 0.95 : 0.8);
});
