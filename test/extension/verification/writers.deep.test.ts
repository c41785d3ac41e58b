import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { memoryStore } from '../../../src/index.ts';
import { blog } from '../../support/blog.ts';
import { diceFrom } from '../../support/random.ts';

const READS = Number(process.env.VERIFIED_READS ?? 1500);
const SEED = Number(process.env.VERIFIED_SEED ?? 20261225);
const BATCH = 40;

/** Each is undone by a later one, so that a table often comes back to a state that it has had. */
const writesBy = ({ below, pick }) => [
  () =>
    `update category set name = '${pick(['a', 'b'])}', kind = '${pick(['light', 'heavy'])}' where id = ${1 + below(3)}`,
  () => "insert into category (id, slug, name) values (9, 'brief', 'a') on conflict do nothing",
  () => 'delete from category where id = 9',
  () => `update post set category_id = ${1 + below(3)} where id = ${1 + below(2)}`,
  () => `update tag set name = '${pick(['a', 'b'])}' where id = ${1 + below(2)}`,
  () => 'insert into post_tags values (2, 2) on conflict do nothing',
  () => 'delete from post_tags where post_id = 2',
];

const readsBy = ({ cache, bySlug, Category, Post }, { below, pick }) => [
  () => bySlug.find(pick(['funny', 'news', 'brief'])),
  () => bySlug.findMany(['cats', 'funny']),
  () => bySlug.all(),
  () => cache.finder(Category, 'kind').findAll('light'),
  (em) => em.findOne(Category, 1 + below(3)),
  (em) => em.find(Category, { name: pick(['a', 'b']) }),
  (em) => em.find(Category, {}, { orderBy: { name: 'asc', id: 'asc' }, limit: 2, offset: below(2) }),
  (em) => em.count(Category, { kind: 'light' }),
  (em) => em.findAll(Post, { populate: ['category', 'tags'], strategy: pick(['joined', 'select-in']) }),
];

test.each([
  ['this process', { verify: 1 }, false],
  ['this process and outside it', { verify: 1 }, true],
  ['this process and outside it, in shadow and with tokens', { shadow: true, store: memoryStore() }, true],
])('reads beside writers in %s raise no false alarm', async (_, options, outside) => {
  const world = await blog({ cache: options });
  const { cache, orm, clock, compared, mismatches } = world;
  const dice = diceFrom(SEED);
  const [writes, reads] = [writesBy(dice), readsBy(world, dice)];
  const outsider = new pg.Client(world.clientUrl);
  await outsider.connect();
  onTestFinished(() => outsider.end());
  const verified = () => cache.stats().Category.verified + cache.stats().Tag.verified;

  let written = 0;
  while (verified() < READS) {
    const batch = (async () => {
      for (let i = 0; i < BATCH; i++) await dice.pick(reads)(orm.em.fork());
      await compared();
    })();
    let done = false;
    const keepWriting = async (send) => {
      for (; !done; written++) await send(dice.pick(writes)());
    };
    // A write of this process reloads what an outside one has left stale, so each rests in half of the batches.
    const writers = [
      dice.chance(0.5) && keepWriting((sql) => orm.em.fork().execute(sql)),
      outside && dice.chance(0.5) && keepWriting((sql) => outsider.query(sql)),
    ];
    await batch.finally(() => {
      done = true;
    });
    await Promise.all(writers);
    clock.advance(2000);
  }
  if (process.env.VERIFIED_READS) {
    const kinds = Object.entries(Object.groupBy(mismatches, ({ kind }) => kind)).map(([kind, all]) => [
      kind,
      all.length,
    ]);
    console.log({ verified: verified(), written, ...Object.fromEntries(kinds) });
  }
  expect(written).toBeGreaterThan(READS / 10);
  // Once rows have moved, an index or a join truly gives another order.
  const alarms = mismatches.filter(({ kind }) => kind !== 'order');
  expect(alarms.filter(({ kind }) => kind === 'value').map((one) => [one, one.values()])).toEqual([]);
  expect([...new Set(alarms.map(({ kind }) => kind))]).toEqual(outside ? ['stale'] : []);
});
