// The application that the manual's code blocks take for granted.
import type { Collection, Opt } from '@mikro-orm/core';
import type { EntityManager, MikroORM } from '@mikro-orm/postgresql';
import type { FinderCache, StaticFinders } from 'mikro-orm-finder-cache';
import type { NamedRows } from 'mikro-orm-finder-cache/named-rows';

declare global {
  class Category {
    static finderCache: StaticFinders;
    id: number;
    slug: string;
    name: string;
    kind: Opt<string>;
    parent?: Category;
    postCount: Opt<number>;
    children: Collection<Category>;
    posts: Collection<Post>;
  }
  class Post {
    id: number;
    title: string;
    category: Category;
    author?: User;
    published: Opt<boolean>;
    createdAt: Opt<Date>;
    sales: Collection<Sale>;
  }
  class Sale {
    id: number;
    post: Post;
    total: string;
  }
  class Label {
    static finderCache: StaticFinders;
    id: number;
    tenant: number;
    code: string;
  }
  class User {
    id: number;
  }
  class Movie {
    id: number;
  }
  class Like {
    id: number;
    user: User;
    movie: Movie;
    createdAt: Date;
  }
  const categories: NamedRows<Category, 'funny' | 'sad'>;
  const user: User;
  const movie: Movie;
  const orm: MikroORM;
  const em: EntityManager;
  const cache: FinderCache;
}
