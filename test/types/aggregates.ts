// Compiled, never run.
import {
  type Collection,
  defineEntity,
  type Hidden,
  type Opt,
  PrimaryKeyProp,
  p,
  type Ref,
  raw,
} from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { expectTypeOf } from 'vitest';
import { aggregates, calculate, type MeasureReader } from '../../src/aggregates.ts';
import type { DerivedStats, FinderCache, Row, TableStats } from '../../src/index.ts';

class Money {
  cents!: number;
}
class Address {
  city!: string;
  floor?: number;
}
class User {
  id!: number;
  name!: string;
  active!: boolean;
  address!: Address;
  posts!: Collection<Post>;
  drafts!: Collection<Post, this>;
  accounts!: Collection<Account>;
  manager?: User;
  reports!: Collection<User>;
  postCount?: number;
}
class Topic {
  [PrimaryKeyProp]?: ['site', 'code'];
  site!: number;
  code!: string;
}
class Post {
  id!: number;
  title!: string;
  published!: boolean;
  score!: number & Opt;
  state!: 'new' | 'old';
  views!: bigint & Hidden & Opt;
  fee!: Money;
  createdAt!: Date & Opt;
  author!: Ref<User>;
  topic!: Topic | null;
}
class Account {
  id!: number;
  transfers!: Collection<Transfer>;
}
class Transfer {
  id!: number;
  amount!: string;
  account!: Account;
}
declare const em: EntityManager;
declare const [user, ref, row, post]: [User, Ref<User>, Row<User>, Post];

const stats = aggregates(User, {
  postCount: {
    count: 'posts',
    where: { published: true, $or: [{ score: { $in: [1, 2] } }, { author: { name: 'a' } }] },
  },
  topics: { count: 'posts.topic', distinct: true },
  all: { count: ['posts', 'drafts', 'reports.reports.reports.posts'], where: { published: false } },
  balance: { sum: 'accounts.transfers.amount', where: { account: { id: 1 } } },
  score: { sum: 'posts.score' },
  views: { sum: 'posts.views' },
  fees: { sum: 'posts.fee' },
  lastPostAt: { max: 'posts.createdAt' },
  firstState: { min: 'posts.state' },
  floor: { max: 'reports.address.floor', default: 0 },
  title: { min: 'manager.posts.title', default: '' },
  mean: { avg: 'posts.score' },
  meanAmount: { avg: 'accounts.transfers.amount' },
  orNull: { count: 'posts', default: null },
  median: { sql: raw('median(score)'), over: 'posts', where: { published: true } },
  typed: { sql: raw<number>((alias) => `stddev(${alias}.score)`), over: 'posts' },
});
expectTypeOf(await stats.get(em, 1)).toEqualTypeOf<{
  postCount: number;
  topics: number;
  all: number;
  balance: string;
  score: number;
  views: bigint;
  fees: Money;
  lastPostAt: Date | null;
  firstState: 'new' | 'old' | null;
  floor: number;
  title: string;
  mean: number | null;
  meanAmount: string | null;
  orNull: number | null;
  median: unknown;
  typed: number | null;
}>();

// @ts-expect-error
aggregates(User, { n: { count: 'post' } });
// @ts-expect-error
aggregates(User, { n: { count: 'posts.comments' } });
// @ts-expect-error
aggregates(User, { n: { count: ['posts', 'draft'] } });
// @ts-expect-error
aggregates(User, { n: { count: '*' } });
// @ts-expect-error
aggregates(User, { n: { max: 'name' } });
// @ts-expect-error
aggregates(User, { n: { sum: 'posts' } });
// @ts-expect-error
aggregates(User, { n: { sum: 'posts.createdAt' } });
// @ts-expect-error
aggregates(User, { n: { avg: 'posts.published' } });
// @ts-expect-error
aggregates(User, { n: { max: 'posts.title.length' } });
// @ts-expect-error
aggregates(User, { n: { max: ['posts.title', 'drafts.title'] } });
// @ts-expect-error
aggregates(User, { n: { count: 'posts', where: { publishd: true } } });
// @ts-expect-error
aggregates(User, { n: { count: 'posts', where: { published: true, publishd: true } } });
// @ts-expect-error
aggregates(User, { n: { count: 'posts', where: { published: 'yes' } } });
// @ts-expect-error
aggregates(User, { n: { count: 'accounts.transfers', where: { title: 'a' } } });
// @ts-expect-error
aggregates(User, { n: { count: 'posts', sum: 'posts.score' } });
// @ts-expect-error
aggregates(User, { n: { sum: 'posts.score', distinct: true } });
// @ts-expect-error
aggregates(User, { n: { count: 'posts', were: {} } });
// @ts-expect-error
aggregates(User, { n: {} });
// @ts-expect-error
aggregates(User, { n: { sql: 'count(*)', over: 'posts' } });
// @ts-expect-error
aggregates(User, { n: { sql: raw('count(*)') } });
// @ts-expect-error
aggregates(User, { n: { sql: raw('count(*)'), over: 'posts.title' } });

expectTypeOf(await stats.load(em, [user, ref, row, 1, '2'], ['score', 'views'])).toEqualTypeOf<
  { score: number; views: bigint }[]
>();
// @ts-expect-error
await stats.load(em, [user], ['scor']);
// @ts-expect-error
await stats.load(em, [post]);
// @ts-expect-error
await stats.get(em, post);
expectTypeOf(await stats.get(em, user, ['score', 'views'])).toEqualTypeOf<{ score: number; views: bigint }>();
expectTypeOf(await stats.get(em, user, undefined)).toEqualTypeOf(await stats.get(em, user));
// @ts-expect-error
await stats.get(em, user, ['scor']);
// @ts-expect-error
(await stats.get(em, user, ['score'])).views;

// As programs use and implement a `get` that takes no names.
type Values = Awaited<ReturnType<typeof stats.get>>;
expectTypeOf<Values['views']>().toEqualTypeOf<bigint>();
expectTypeOf([1, 2].map(stats.get.bind(stats, em))).toEqualTypeOf<Promise<Values>[]>();
export const forwarded = (...args: Parameters<typeof stats.get>): Promise<Values> => stats.get(...args);
export const wrapped: typeof stats = { ...stats, get: (own, owner) => stats.get(own.fork(), owner) };
export const logged = <T, V>(reader: MeasureReader<T, V>): MeasureReader<T, V> => ({
  ...reader,
  get: async (own, owner) => reader.get(own, owner),
});
export class Fixed implements Pick<MeasureReader<User, { n: number }>, 'get'> {
  async get(_em: EntityManager, _owner: unknown): Promise<{ n: number }> {
    return { n: 1 };
  }
}
export const stub: Pick<MeasureReader<User, { n: number; m: string }>, 'get'> = { get: async () => ({ n: 1, m: '' }) };

const [populated] = await stats.populate(em, [user], ['postCount']);
expectTypeOf(populated.postCount).toEqualTypeOf<number>();
expectTypeOf((await stats.populate(em, user)).lastPostAt).toEqualTypeOf<Date | null>();
// @ts-expect-error
populated.balance;
// @ts-expect-error
await stats.populate(em, [1]);

const [found] = await stats.find(
  em,
  { active: true, balance: { $gt: 1000 }, $or: [{ lastPostAt: null }, { $not: { postCount: [1, 2] } }, { name: 'a' }] },
  { orderBy: [{ postCount: 'desc', name: 'asc' }, { lastPostAt: 'desc nulls last' }], limit: 10, populate: ['posts'] },
);
expectTypeOf(found.balance).toEqualTypeOf<string>();
expectTypeOf(found.posts.$[0].title).toEqualTypeOf<string>();
expectTypeOf((await stats.findAndCount(em, [1, 2]))[1]).toEqualTypeOf<number>();
await stats.count(em, { views: { $gte: 1n } }, { filters: false });
// @ts-expect-error
await stats.find(em, { balanse: 1 });
// @ts-expect-error
await stats.find(em, { score: { $gt: new Date() } });
// @ts-expect-error
await stats.find(em, {}, { orderBy: { scor: 'asc' } });
// @ts-expect-error
await stats.find(em, {}, { populate: ['post'] });

aggregates(
  User,
  { n: { count: 'posts' } },
  { cache: { ttl: 1000, max: 10, dependsOn: [{ entity: Post, by: 'author' }] } },
);
// @ts-expect-error
aggregates(User, { n: { count: 'posts' } }, { cache: { tll: 1000 } });

const values = { posts: { count: '*' }, top: { max: 'score' } } as const;
expectTypeOf(await calculate(em, Post, { values })).toEqualTypeOf<{ posts: number; top: number | null }>();
expectTypeOf(
  await calculate(em, Post, {
    where: { published: true },
    groupBy: [
      'author',
      'topic',
      'author.address.city',
      { month: { by: 'createdAt', period: 'month', timeZone: 'UTC' } },
      { is: 'state' },
    ],
    values: {
      authors: { count: 'author', distinct: true, where: { score: 1 } },
      floors: { sum: 'author.address.floor' },
    },
  }),
).toEqualTypeOf<
  {
    author: number;
    topic: readonly [number, string] | null;
    'author.address.city': string;
    month: Date;
    is: 'new' | 'old';
    authors: number;
    floors: number;
  }[]
>();
// @ts-expect-error
await calculate(em, Post, { values: { n: { sum: 'scor' } } });
// @ts-expect-error
await calculate(em, User, { values: { n: { count: 'posts' } } });
// @ts-expect-error
await calculate(em, Post, { values, where: { publishd: true } });
// @ts-expect-error
await calculate(em, Post, { values, groupBy: ['autor'] });
// @ts-expect-error
await calculate(em, Post, { values, groupBy: [{ month: { by: 'score', period: 'month' } }] });
// @ts-expect-error
await calculate(em, Post, { values, groupBy: [{ month: { by: 'createdAt', period: 'fortnight' } }] });
// @ts-expect-error
await calculate(em, Post, { values, groupBy: [{ month: { by: 'createdAt', period: 'day', zone: 'UTC' } }] });

const Shelf = defineEntity({
  name: 'Shelf',
  properties: { code: p.string().primary(), books: () => p.oneToMany(Book).mappedBy('shelf') },
});
const Book = defineEntity({
  name: 'Book',
  properties: {
    id: p.integer().primary(),
    price: p.decimal(),
    pages: p.integer().default(0),
    size: p.enum(['S', 'M']).default('S'),
    soldAt: p.datetime().nullable(),
    shelf: () => p.manyToOne(Shelf).ref(),
  },
});
const shelves = aggregates(Shelf, {
  worth: { sum: 'books.price', where: { soldAt: null } },
  pages: { sum: 'books.pages' },
  size: { max: 'books.size' },
  lastSale: { max: 'books.soldAt' },
});
expectTypeOf(await shelves.get(em, 'a')).toEqualTypeOf<{
  worth: string;
  pages: number;
  size: 'S' | 'M' | null;
  lastSale: Date | null;
}>();
expectTypeOf(
  await calculate(em, Book, {
    groupBy: ['shelf', { day: { by: 'soldAt', period: 'day' } }],
    values: { n: { count: '*' } },
  }),
).toEqualTypeOf<{ shelf: string; day: Date | null; n: number }[]>();
// @ts-expect-error
aggregates(Shelf, { n: { sum: 'books.prize' } });

declare const cache: FinderCache;
expectTypeOf(cache.stats('derived')).toEqualTypeOf<Record<string, DerivedStats>>();
expectTypeOf<ReturnType<FinderCache['stats']>>().toEqualTypeOf<Record<string, TableStats>>();
