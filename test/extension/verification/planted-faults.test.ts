import { describe, expect, onTestFinished, test, vi } from 'vitest';
import * as patterns from '../../../src/base/column-types/like-patterns.ts';
import * as joinedRows from '../../../src/extension/entity-manager/joined-row.ts';
import * as stitching from '../../../src/extension/entity-manager/stitch.ts';
import * as leaves from '../../../src/tables/query/compile-operators.ts';
import * as arranging from '../../../src/tables/query/sort-and-page.ts';
import { HitMemo } from '../../../src/tables/snapshot/hit-memo.ts';
import { IndexedRows } from '../../../src/tables/snapshot/indexed-rows.ts';
import { WholeSnapshot } from '../../../src/tables/snapshot/whole-snapshot.ts';
import * as visibleRows from '../../../src/tables/visible-rows.ts';
import { blog } from '../../support/blog.ts';

/** Replaces a function with `fault`, which is given the real one first. */
function plant(owner, name, fault) {
  const real = owner[name];
  const spy = vi.spyOn(owner, name).mockImplementation(function (...args) {
    return fault(real.bind(this), ...args);
  });
  onTestFinished(() => spy.mockRestore());
}

const inLeaf = (change) => () =>
  plant(leaves, 'compileColumnPredicate', (real, table, leaf) => real(table, { ...leaf, ...change }));
const inArrangement = (change) => () =>
  plant(arranging, 'sortAndPage', (real, table, rows, asked) => real(table, rows, { ...asked, ...change(asked) }));
const reversed = ({ terms }) => ({ terms: terms.map((term) => ({ ...term, descending: !term.descending })) });
const categories =
  (where, options) =>
  ({ em, Category }) =>
    em.find(Category, where, options);
const posts = ({ em, Post }) =>
  em.findAll(Post, { populate: ['category'], strategy: 'joined', orderBy: { id: 'asc' } });
const FILTERED = { schema: { filters: { of: { cond: ({ kind }) => ({ kind }), default: true } } } };

const FAULTS = [
  ['a range that takes in its bound', 'value', inLeaf({ inclusive: true }), categories({ id: { $gt: 2 } })],
  ['a lost negation', 'value', inLeaf({ negated: false }), categories({ secret: { $ne: null } })],
  [
    'the same, in a count',
    'value',
    inLeaf({ negated: false }),
    ({ em, Category }) => em.count(Category, { id: { $ne: 1 } }),
  ],
  [
    'an added one, in rows mode',
    'value',
    inLeaf({ negated: true }),
    categories({ id: [1, 2], secret: null }),
    { table: { mode: 'rows' } },
  ],
  [
    'a lost one, on a page with no order',
    'value',
    inLeaf({ negated: false }),
    categories({ kind: { $ne: 'heavy' } }, { limit: 1 }),
  ],
  [
    'a pattern that matches all',
    'value',
    () => plant(patterns, 'compileLikePattern', () => () => true),
    categories({ slug: { $like: 'f%' } }),
  ],
  [
    'an exception',
    'value',
    () => plant(leaves, 'compileColumnPredicate', () => undefined.test),
    categories({ kind: { $ne: 'heavy' } }),
    { only: 'shadow' },
  ],
  ['a reversed sort', 'order', inArrangement(reversed), categories({}, { orderBy: { id: 'asc' } })],
  [
    'a reversed sort, on a page',
    'value',
    inArrangement(reversed),
    categories({}, { orderBy: { id: 'asc' }, limit: 1 }),
  ],
  [
    'a lost offset',
    'value',
    inArrangement(() => ({ offset: 0 })),
    categories({}, { orderBy: { id: 'asc' }, limit: 1, offset: 1 }),
  ],
  ['a page that is short', 'value', inArrangement(() => ({ limit: 1 })), categories({}, { limit: 2 })],
  [
    'another choice among ties',
    'order',
    () => plant(arranging, 'sortAndPage', (real, table, rows, asked) => real(table, rows.toReversed(), asked)),
    categories({}, { orderBy: { active: 'desc' }, limit: 1 }),
  ],
  [
    'a joined row that lacks a value',
    'value',
    () => plant(joinedRows, 'asJoined', (real, ...args) => ({ ...real(...args), since: null })),
    posts,
  ],
  [
    'the same, where the join stays to choose the owners',
    'value',
    () => plant(joinedRows, 'asJoined', (real, ...args) => ({ ...real(...args), since: null })),
    ({ em, Post }) => em.find(Post, { category: { kind: 'light' } }, { populate: ['category'], strategy: 'joined' }),
  ],
  [
    "owners that get each other's rows",
    'value',
    () =>
      plant(stitching, 'stitchJoin', (real, { rows, copies }, ...rest) =>
        real({ rows: rows.map((row) => ({ ...row })).reverse(), copies }, ...rest),
      ),
    posts,
  ],
  [
    'the wrong row from the shortcut of findOne',
    'value',
    () => plant(WholeSnapshot.prototype, 'singleBareRow', (real, spec) => real(spec, 'news')),
    ({ em, Category }) => em.findOne(Category, { slug: 'funny' }),
  ],
  [
    'an index that loses a row',
    'value',
    () => plant(IndexedRows.prototype, 'sharedRowsFor', (real, ...args) => real(...args).slice(0, 1)),
    ({ cache, Category }) => cache.finder(Category, 'kind').findAll('light'),
  ],
  [
    "a hot path that gives another key's row",
    'value',
    () => plant(HitMemo.prototype, 'get', (real, key, names) => real(key === 'funny' ? 'news' : key, names)),
    async ({ bySlug }) => [await bySlug.find('news'), await bySlug.find('funny')],
  ],
  [
    'a tenant that is shown every row',
    'value',
    () => plant(visibleRows, 'visiblePositions', (_, _table, rows) => [...rows.data.keys()]),
    ({ em, bySlug }) => {
      em.setFilterParams('of', { kind: 'light' });
      return bySlug.using(em).all();
    },
    FILTERED,
  ],
];

describe.each([
  ['shadow', true],
  ['verify', 1],
])('%s reports', (mode, setting) => {
  const faults = FAULTS.filter(([, , , , { only = mode } = {}]) => only === mode);
  for (const [name, kind, plantFault, read, options] of faults) {
    test(`${name} as ${kind}`, async () => {
      const world = await blog({ ...options, cache: { [mode]: setting } });
      plantFault();
      await read({ ...world, em: world.orm.em.fork() });
      await world.compared();
      expect(world.mismatches).toMatchObject([{ entity: 'Category', kind }]);
      expect(world.cache.stats().Category).toMatchObject({ mismatches: 1, loads: 1 });
    });
  }
});
