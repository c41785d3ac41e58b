// A small model for hand-written selects: cached shelves, books and tags, and loans that are not cached.
import { EntitySchema } from '@mikro-orm/core';
import { expect } from 'vitest';
import { cached } from '../../src/index.ts';
import { VERSION } from './version.ts';
import { createWorld } from './world.ts';

export const TTL = 60_000;
/** In MikroORM 6.4, a generated pivot has no primary key, and so is not cached. */
export const CACHES_PIVOT = VERSION > 6.4;

function define(tables = {}) {
  const [id, name] = [{ type: 'integer', primary: true, autoincrement: false }, { type: 'string' }];
  const entity = (title, properties) => new EntitySchema({ name: title, properties: { id, ...properties } });
  const Tag = cached(entity('Tag', { name }), tables.Tag);
  const Shelf = cached(
    entity('Shelf', { name, books: { kind: '1:m', entity: () => Book, mappedBy: 'shelf' } }),
    tables.Shelf,
  );
  const Book = cached(
    entity('Book', {
      name,
      pages: { type: 'integer' },
      since: { type: 'datetime' },
      extra: { type: 'json', nullable: true },
      cover: { type: 'blob', nullable: true, lazy: true },
      shelf: { kind: 'm:1', entity: () => Shelf },
      tags: { kind: 'm:n', entity: () => Tag },
    }),
    tables.Book,
  );
  const Loan = entity('Loan', { book: { kind: 'm:1', entity: () => Book } });
  return { Tag, Shelf, Book, Loan };
}

const ROWS = `
  alter table book add column unmapped int not null default 0;
  insert into shelf values (1, 'low'), (2, 'high'), (3, 'empty');
  insert into tag values (1, 'old'), (2, 'new');
  insert into book (id, name, pages, since, extra, cover, shelf_id)
  select i, 'book ' || i, i * 10, timestamptz '2020-01-01Z' + i * interval '1 day', jsonb_build_object('n', array[i]),
    int4send(i), 1 + i % 2 from generate_series(1, 6) i;
  insert into book_tags values (1, 1), (1, 2), (2, 1);
  insert into loan values (1, 1);
`;

/** A read is SQL, SQL with its parameters and method, or a function of an EntityManager and the model. */
const run = (read, em, model) => (typeof read === 'function' ? read(em, model) : em.execute(...[read].flat()));

export async function library({ tables, seed = '', cache, ...rest } = {}) {
  const [model, twin] = [define(tables), define(tables)];
  const world = await createWorld({
    entities: Object.values(model),
    oracleEntities: Object.values(twin),
    seed: ROWS + seed,
    cache: { handWritten: true, ...cache },
    ...rest,
  });
  await world.cache.warm();
  const ours = (read, options) => run(read, world.orm.em.fork(options), model);
  const theirs = (read, options) => run(read, world.oracle.em.fork(options), twin);

  /** Expects the oracle's answer, and gives the statements that were sent for it. */
  async function same(read, options) {
    let answer;
    const sent = await world.sent(async () => {
      answer = await ours(read, options);
    });
    expect(answer, String(read)).toEqual(await theirs(read, options));
    return sent;
  }

  async function kept(read, options) {
    expect(await same(read, options), String(read)).not.toEqual([]);
    expect(await same(read, options), String(read)).toEqual([]);
  }

  /** Expects a repeat to be sent, and gives the reason. The answers are not compared, as they may differ by chance. */
  async function refused(read, options) {
    await ours(read, options);
    let why;
    const off = world.cache.on('bypass', ({ reason, detail }) => {
      why = `${reason}: ${detail}`;
    });
    expect(await world.sent(() => ours(read, options)), String(read)).toHaveLength(1);
    off();
    return why;
  }

  return { ...world, ...model, model, twin, ours, theirs, same, kept, refused, fork: () => world.orm.em.fork() };
}
