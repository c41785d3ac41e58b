import { Collection, EntitySchema } from '@mikro-orm/core';
import { createWorld } from './world.ts';

export function likeEntities({ like } = {}) {
  class User {
    likes = new Collection(this);
  }
  class Movie {}
  class Like {}
  const id = { type: 'integer', primary: true, autoincrement: false };
  const one = (entity) => ({ kind: 'm:1', entity: () => entity, deleteRule: 'cascade' });
  const likes = { kind: '1:m', entity: () => Like, mappedBy: 'user' };
  const entities = [
    new EntitySchema({ class: User, tableName: 'users', properties: { id, likes } }),
    new EntitySchema({ class: Movie, properties: { id, title: { type: 'string' } } }),
    new EntitySchema({
      class: Like,
      tableName: 'likes',
      ...like,
      properties: { id, user: one(User), movie: one(Movie), stars: { type: 'integer' } },
    }),
  ];
  return { User, Movie, Like, entities };
}

export const LIKE_ROWS = `
  insert into users values (1), (2), (3);
  insert into movie values (1, 'Alien'), (2, 'Brazil'), (3, 'Casablanca');
  insert into likes (id, user_id, movie_id, stars) values (1, 1, 1, 3), (2, 1, 2, 5), (3, 2, 1, 4);
`;

/** Users, movies and likes, none of them cached. User 1 likes movies 1 and 2; user 2 likes movie 1. */
export async function likesWorld({ like, ...options } = {}) {
  const [model, twin] = [likeEntities({ like }), likeEntities({ like })];
  const world = await createWorld({
    entities: model.entities,
    oracleEntities: twin.entities,
    seed: LIKE_ROWS,
    ...options,
  });
  const fork = () => world.orm.em.fork();
  return { ...model, ...world, twin, fork, user: (id) => fork().getReference(model.User, id) };
}
