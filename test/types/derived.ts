// Compiled, never run.
import { type Ref, ref } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { expectTypeOf } from 'vitest';
import { memo, memoList } from '../../src/derived.ts';

class User {
  id!: number;
}
class Movie {
  id!: number;
  title!: string;
}
class Like {
  id!: number;
  user!: User;
  movie!: Movie;
  createdAt!: Date;
}
declare const em: EntityManager;
declare const [user, movie, like]: [User, Movie, Like];

const title = memo({ dependsOn: [Movie] }, async (own, id: number) => (await own.findOneOrFail(Movie, id)).title);
expectTypeOf(await title.using(em)(1)).toEqualTypeOf<string>();
memo({ dependsOn: [Movie] }, (own: EntityManager) => own.execute('select 1'));
title.clear();
title.clear(1);
// @ts-expect-error
title('1');

const likes = memoList(Like, (user: User) => ({ user }), { orderBy: { createdAt: 'desc' } });
expectTypeOf(await likes.count(user)).toEqualTypeOf<number>();
await likes.has(user, like);
const [first] = await likes.page(em, user, { limit: 20, offset: 40, populate: ['movie'] });
expectTypeOf(first.movie.title).toEqualTypeOf<string>();
// @ts-expect-error
await likes.page(em, user, { populate: ['film'] });
// @ts-expect-error
memoList(Like, (user: User) => ({ user }), { member: 'film' });

const liked = memoList(Like, (user: User) => ({ user }), { member: 'movie' });
await Promise.all([liked.has(user, movie), liked.has(user, 7), liked.has(user, like)]);
// @ts-expect-error
await liked.has(user, new Date());

class Star {
  id!: number;
  item!: Movie | Like;
  held?: Ref<Movie | Like>;
}
for (const member of ['item', 'held'] as const) {
  const starred = memoList(Star, () => ({}), { member });
  await Promise.all([starred.has(movie), starred.has(ref(movie)), starred.has(['movie', 1])]);
}
// @ts-expect-error
await liked.has(user, ['movie', 1]);
