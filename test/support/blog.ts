import { Collection, EntitySchema } from '@mikro-orm/core';
import { finderCache } from '../../src/index.ts';
import { createWorld } from './world.ts';

export const TTL = 60_000;
/** The statement that reads a category's rows, for a load or a miss. */
export const CATEGORY_ROWS = /select "c0"\.\* from "category"/;

/** New classes on each call, so that every test declares its own options. */
export function blogEntities(options = {}, schema = {}) {
  class Section {}
  class Category {
    static finderCache = finderCache(options);
    posts = new Collection(this);

    get title() {
      return `${this.name} (${this.slug})`;
    }

    shout() {
      return this.name.toUpperCase();
    }
  }
  class Tag {
    static finderCache = finderCache();
    posts = new Collection(this);
  }
  class Post {
    tags = new Collection(this);
  }
  const id = { type: 'integer', primary: true, autoincrement: true };
  const entities = [
    new EntitySchema({ class: Section, properties: { id, name: { type: 'string' } } }),
    new EntitySchema({
      class: Category,
      ...schema,
      properties: {
        id,
        slug: { type: 'string', unique: true },
        name: { type: 'string' },
        kind: { type: 'string', default: 'plain' },
        active: { type: 'boolean', default: true },
        secret: { type: 'string', hidden: true, nullable: true },
        settings: { type: 'json', nullable: true },
        since: { type: 'datetime', nullable: true },
        section: { kind: 'm:1', entity: () => Section, nullable: true, deleteRule: 'cascade', updateRule: 'cascade' },
        posts: { kind: '1:m', entity: () => Post, mappedBy: 'category' },
      },
    }),
    new EntitySchema({
      class: Tag,
      properties: { id, name: { type: 'string' }, posts: { kind: 'm:n', entity: () => Post, mappedBy: 'tags' } },
    }),
    new EntitySchema({
      class: Post,
      properties: {
        id,
        title: { type: 'string' },
        category: { kind: 'm:1', entity: () => Category, inversedBy: 'posts', nullable: true },
        tags: { kind: 'm:n', entity: () => Tag, inversedBy: 'posts', owner: true },
      },
    }),
  ];
  return { Section, Category, Tag, Post, entities };
}

export const BLOG_ROWS = `
  insert into section (name) values ('Fun'), ('Serious');
  insert into category (slug, name, kind, active, secret, settings, since, section_id) values
    ('funny', 'Funny', 'light', true, 's1', '{"colors": ["red"], "size": {"w": 1}}', '2020-01-02T03:04:05Z', 1),
    ('news', 'News', 'heavy', true, null, null, null, 2),
    ('cats', 'Cats', 'light', false, null, null, null, 1);
  insert into tag (name) values ('new'), ('hot');
  insert into post (title, category_id) values ('First', 1), ('Second', 2);
  insert into post_tags (post_id, tag_id) values (1, 1);
`;

/** A world with three categories: funny, news and the inactive cats. */
export async function blog({ table, schema, ...rest } = {}) {
  const model = blogEntities(table, schema);
  const world = await createWorld({ entities: model.entities, seed: BLOG_ROWS, ...rest });
  const bySlug = world.cache.finder(model.Category, 'slug');
  return { ...model, ...world, bySlug, nameOf: async (slug) => (await bySlug.find(slug))?.name };
}
