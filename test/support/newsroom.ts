import { Cascade, Collection, EntitySchema } from '@mikro-orm/core';
import { cached } from '../../src/index.ts';

/** Cached tables on every side of every kind of relation, and the uncached Story that refers to them. */
export function newsroomEntities() {
  class Address {}
  class Section {
    stories = new Collection(this);
    tags = new Collection(this);
    children = new Collection(this);
  }
  class Tag {
    stories = new Collection(this);
    audiences = new Collection(this);
  }
  class Desk {}
  class Award {}
  class Rate {}
  class Story {
    tags = new Collection(this);
    awards = new Collection(this);
    followers = new Collection(this);
  }

  const id = { type: 'integer', primary: true, autoincrement: false };
  const name = { type: 'string' };
  // Without an order, a collection's would depend on where PostgreSQL has put the rows.
  const order = (kind) => (['1:m', 'm:n'].includes(kind) ? { orderBy: { id: 'asc' } } : {});
  const to = (kind, entity, more) => ({ kind, entity: () => entity, ...order(kind), ...more });
  const one = (entity, more) => to('m:1', entity, { nullable: true, ...more });
  const details = {
    settings: { type: 'json', nullable: true },
    address: to('embedded', Address, { nullable: true }),
    branches: to('embedded', Address, { array: true, nullable: true }),
  };
  const schema = (cls, properties, more) => new EntitySchema({ class: cls, properties, ...more });
  const entities = [
    schema(Address, { city: name, built: { type: 'datetime', nullable: true } }, { embeddable: true }),
    cached(
      schema(Section, {
        id,
        name,
        ...details,
        parent: one(Section, { ref: true, inversedBy: 'children' }),
        children: to('1:m', Section, { mappedBy: 'parent' }),
        stories: to('1:m', Story, { mappedBy: 'section', orphanRemoval: true }),
        tags: to('1:m', Tag, { mappedBy: 'section' }),
      }),
    ),
    cached(
      schema(Tag, {
        id,
        name,
        version: { type: 'integer', version: true },
        section: one(Section, { inversedBy: 'tags' }),
        stories: to('m:n', Story, { mappedBy: 'tags' }),
        audiences: to('m:n', Story, { inversedBy: 'followers', owner: true }),
      }),
      { populate: ['section'] },
    ),
    cached(schema(Desk, { id, name, story: to('1:1', Story, { mappedBy: 'desk', nullable: true }) })),
    cached(
      schema(Award, {
        id,
        name,
        winner: one(Story, { inversedBy: 'awards' }),
        cover: to('1:1', Story, { inversedBy: 'coverAward', owner: true, nullable: true }),
      }),
    ),
    cached(schema(Rate, { year: id, code: { ...name, primary: true }, name })),
    schema(Story, {
      id,
      name,
      ...Object.fromEntries(Object.entries(details).map(([key, property]) => [key, { ...property }])),
      section: one(Section, { inversedBy: 'stories' }),
      pinned: one(Section, { ref: true }),
      rate: one(Rate, { cascade: [Cascade.ALL] }),
      desk: to('1:1', Desk, { inversedBy: 'story', owner: true, nullable: true, orphanRemoval: true }),
      coverAward: to('1:1', Award, { mappedBy: 'cover', nullable: true }),
      awards: to('1:m', Award, { mappedBy: 'winner', orphanRemoval: true }),
      tags: to('m:n', Tag, { inversedBy: 'stories', owner: true }),
      followers: to('m:n', Tag, { mappedBy: 'audiences' }),
    }),
  ];
  const classes = { Section, Tag, Desk, Award, Rate, Story };
  return { ...classes, classes, entities };
}

export const NEWSROOM_TABLES = ['story_tags', 'tag_audiences', 'award', 'story', 'tag', 'section', 'desk', 'rate'];

export const NEWSROOM_ROWS = `
  insert into section (id, name, settings, address_city, address_built, branches, parent_id) values
    (1, 'World', '{"size": {"w": 1}, "colors": ["red"]}', 'Oslo', '2001-01-01Z', '[{"city": "Bergen"}]', null),
    (2, 'Sport', '{"size": {"w": 2}}', 'Rome', null, '[]', 1), (3, 'Arts', null, null, null, null, 1);
  insert into tag (id, name, section_id) values (1, 'new', 1), (2, 'hot', 2), (3, 'old', null);
  insert into desk values (1, 'North'), (2, 'South'), (3, 'East');
  insert into rate values (2020, 'a', 'Low'), (2021, 'a', 'Mid'), (2021, 'b', 'High');
  insert into story (id, name, section_id, pinned_id, desk_id, rate_year, rate_code, address_city) values
    (1, 'First', 1, 2, 1, 2020, 'a', 'Bern'), (2, 'Second', 1, null, null, null, null, null), (3, 'Third', 2, 1, null, null, null, null);
  insert into award (id, name, winner_id, cover_id) values (1, 'Gold', 1, 2), (2, 'Silver', null, null), (3, 'Bronze', 3, null);
  insert into story_tags (story_id, tag_id) values (1, 1), (2, 1), (2, 2);
  insert into tag_audiences (tag_id, story_id) values (2, 3);
`;
