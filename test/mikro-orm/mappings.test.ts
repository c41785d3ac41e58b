import { Collection, EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, cachedOnly } from '../../src/index.ts';
import { MAJOR, VERSION } from '../support/version.ts';
import { createWorld, json } from '../support/world.ts';

const id = { type: 'integer', primary: true, autoincrement: false };
const integer = { type: 'integer' };
const text = { type: 'string' };

/** `model` makes the schemas, by name; it is called once for each ORM. `same` reads with both, and gives the result. */
async function compared(model, seed, before) {
  const [ours, theirs] = [model(), model()];
  const world = await createWorld({
    entities: Object.values(ours),
    oracleEntities: Object.values(theirs),
    seed,
    before,
  });
  const outcome = (read, { em }, schemas) => read(em.fork(), schemas).then(json, (error) => error.message);
  const same = async (read) => {
    const expected = await outcome(read, world.oracle, theirs);
    expect(await outcome(read, world.orm, ours)).toEqual(expected);
    return expected;
  };
  return { ...ours, ...world, same };
}

const schema = (name, properties, more) => new EntitySchema({ name, properties, ...more });
const STRATEGIES = [undefined, 'joined', 'select-in'];

test('a custom order is followed', async () => {
  const size = { enum: true, items: ['S', 'M', 'L'], customOrder: ['S', 'M', 'L'] };
  const model = () => ({ Shirt: cached(schema('Shirt', { id, size }), { orderBy: { size: 'asc' } }) });
  const { same, Shirt } = await compared(model, "insert into shirt values (1, 'M'), (2, 'L'), (3, 'S')");
  const sizes = (rows) => rows.map((row) => row.size);
  expect(sizes(await same((em, s) => em.findAll(s.Shirt, { orderBy: { size: 'asc' } })))).toEqual(['S', 'M', 'L']);
  expect(sizes(await Shirt.finderCache().all())).toEqual(['S', 'M', 'L']);
});

describe('a foreign key to other columns than the primary key', () => {
  const model = () => {
    const phones = { kind: '1:m', entity: () => Phone, mappedBy: 'country' };
    const Country = cached(schema('Country', { id, dial: { ...integer, unique: true }, phones }));
    const country = { kind: 'm:1', entity: () => Country, referencedColumnNames: ['dial'] };
    const Phone = cached(schema('Phone', { id, country }), { populate: ['country'] });
    return { Country, Phone, Call: schema('Call', { id, country: { ...country } }) };
  };
  const seed =
    'insert into country values (1, 7), (7, 1); insert into phone values (1, 1); insert into call values (1, 1)';

  test.each(STRATEGIES)('is populated as without the cache, with strategy %s', async (strategy) => {
    const { same } = await compared(model, seed);
    for (const name of ['Phone', 'Call']) {
      const { country } = await same((em, s) => em.findOne(s[name], 1, { populate: ['country'], strategy }));
      if (strategy === 'joined') expect(country.id).toBe(7);
    }
    await same((em, s) => em.findAll(s.Country, { populate: ['phones'], strategy, orderBy: { id: 'asc' } }));
  });

  test("is populated in a finder's row as em.findOne would", async () => {
    const { same, Phone, cache } = await compared(model, seed);
    const expected = await same((em, s) => em.findOne(s.Phone, 1, { populate: ['country'] }));
    expect((await Phone.finderCache().find(1)).country.id).toBe(expected.country.id);
    expect(cache.stats().Phone.bypasses.mapping).toBe(1);
  });
});

describe('a stitched row is the row that the join would have mapped', () => {
  test('a composite foreign key that is partly null is null', async () => {
    const model = () => {
      const parent = { kind: 'm:1', entity: () => Part, nullable: true, fieldNames: ['parent_a', 'parent_b'] };
      const Part = cached(schema('Part', { a: id, b: id, parent }));
      return { Part, Kit: schema('Kit', { id, part: { kind: 'm:1', entity: () => Part } }) };
    };
    const { same, sent } = await compared(
      model,
      'insert into part values (1, 1, null, 1); insert into kit values (1, 1, 1)',
    );
    const read = () => same((em, s) => em.findOne(s.Kit, 1, { populate: ['part'], strategy: 'joined' }));
    expect((await read()).part).toEqual({ a: 1, b: 1, parent: null });
    expect((await sent(read)).join()).not.toContain(' join ');
  });

  test('a property that is not persisted has a value only if its column is selected', async () => {
    const model = () => {
      const Tone = cached(
        schema('Tone', {
          id,
          name: text,
          alias: { ...text, persist: false, fieldName: 'name' },
          extra: { ...text, persist: false },
        }),
      );
      return { Tone, Song: schema('Song', { id, tone: { kind: 'm:1', entity: () => Tone } }) };
    };
    const seed =
      "alter table tone add extra text; insert into tone values (1, 'C', 'x'); insert into song values (1, 1)";
    const { same } = await compared(model, seed);
    const { tone } = await same((em, s) => em.findOne(s.Song, 1, { populate: ['tone'], strategy: 'joined' }));
    expect(tone).toEqual({ id: 1, name: 'C', alias: 'C' });
  });

  test.skipIf(MAJOR < 7).each(STRATEGIES)(
    'table-per-type inheritance has all its columns, with %s',
    async (strategy) => {
      const model = () => {
        class Animal {}
        class Dog extends Animal {}
        const Base = cached(new EntitySchema({ class: Animal, inheritance: 'tpt', properties: { id, name: text } }));
        const Sub = cached(new EntitySchema({ class: Dog, extends: Base, properties: { breed: text } }));
        return { Base, Sub, Owner: schema('Owner', { id, pet: { kind: 'm:1', entity: () => Animal } }) };
      };
      const seed =
        "insert into animal values (1, 'Rex'); insert into dog (id, breed) values (1, 'Collie'); insert into owner values (1, 1)";
      const { same } = await compared(model, seed);
      const { pet } = await same((em, s) => em.findOne(s.Owner, 1, { populate: ['pet'], strategy }));
      if (strategy === 'joined') expect(pet).toEqual({ id: 1, name: 'Rex', breed: 'Collie' });
      await same((em, s) => em.findAll(s.Base));
      await same((em, s) => em.find(s.Sub, { name: 'Rex', breed: 'Collie' }));
    },
  );

  test('subclasses that map one name to two columns', async () => {
    const model = () => {
      class Shape {}
      const sub = (cls, fieldName, type) =>
        cached(
          new EntitySchema({
            class: cls,
            extends: MAJOR === 6 ? 'Shape' : Shape,
            properties: { size: { type, fieldName } },
          }),
        );
      return {
        Shape: cached(
          new EntitySchema({
            class: Shape,
            abstract: true,
            discriminatorColumn: 'kind',
            properties: { id, kind: text },
          }),
        ),
        Circle: sub(class Circle extends Shape {}, 'radius', 'integer'),
        Square: sub(class Square extends Shape {}, 'side', 'string'),
        Sketch: schema('Sketch', { id, shape: { kind: 'm:1', entity: () => Shape } }),
      };
    };
    const seed =
      "insert into shape (id, kind, radius, side) values (1, 'circle', 5, null), (2, 'square', null, '5'); insert into sketch values (1, 1), (2, 2)";
    const { same } = await compared(model, seed);
    for (const name of ['Shape', 'Circle', 'Square']) await same((em, s) => em.find(s[name], { size: 5 }));
    expect(
      await same((em, s) => em.findAll(s.Sketch, { populate: ['shape'], strategy: 'joined', orderBy: { id: 'asc' } })),
    ).toHaveLength(2);
  });
});

describe.skipIf(MAJOR < 7)('relations of version 7', () => {
  const model = () => {
    const Film = cached(schema('Film', { id, code: { ...text, unique: true } }));
    const Book = cached(schema('Book', { id, title: text }));
    const Review = cached(
      schema('Review', {
        id,
        subject: { kind: 'm:1', entity: () => [Film, Book] },
        film: { kind: 'm:1', entity: () => Film, targetKey: 'code' },
      }),
    );
    return { Film, Book, Review, Vote: schema('Vote', { id, review: { kind: 'm:1', entity: () => Review } }) };
  };
  const seed = `insert into film values (1, 'a'), (2, 'b'); insert into book values (1, 'B');
    insert into review select 1, 'film', 1, 'b' union select 2, 'book', 1, 'a'; insert into vote values (1, 1), (2, 2)`;

  test.each(STRATEGIES)('polymorphic ones and those by another key, with %s', async (strategy) => {
    const { same } = await compared(model, seed);
    const options = (...populate) => ({ populate, strategy, orderBy: { id: 'asc' } });
    expect(await same((em, s) => em.findAll(s.Review, options('subject', 'film')))).toHaveLength(2);
    await same((em, s) => em.findAll(s.Vote, options('review')));
    await same((em, s) => em.findAll(s.Vote, options('review.subject', 'review.film')));
  });

  test('each cached target of a polymorphic join is counted', async () => {
    const { orm, cache, Review } = await compared(model, seed);
    await orm.em.fork().findAll(Review, { populate: ['subject'], strategy: 'joined' });
    expect([cache.stats().Film.bypasses, cache.stats().Book.bypasses]).toEqual([{ populate: 1 }, { populate: 1 }]);
  });

  test.skipIf(VERSION < 7.2)('one through another entity follows writes to that', async () => {
    const through = () => {
      const latest = { kind: 'm:1', entity: () => Note, through: () => Note, orderBy: { id: 'desc' }, nullable: true };
      const Topic = cached(schema('Topic', { id, latest }));
      const Note = schema('Note', { id, topic: { kind: 'm:1', entity: () => Topic } });
      return { Topic, Note };
    };
    const { same, orm, Note } = await compared(through, 'insert into topic values (1); insert into note values (1, 1)');
    const latest = async () => (await same((em, s) => em.findOne(s.Topic, 1, { populate: ['latest'] }))).latest.id;
    expect(await latest()).toBe(1);
    await orm.em.fork().insert(Note, { id: 2, topic: 1 });
    expect(await latest()).toBe(2);
  });
});

test.each([
  ['a property', { name: { ...text, futureOption: true } }, {}, 'Mood.name'],
  ['an entity', { name: text }, { futureOption: true }, 'Mood'],
])('an option of %s that is on no list sends reads to SQL', async (_, properties, more, label) => {
  const model = () => ({ Mood: cached(schema('Mood', { id, ...properties }, more)) });
  const { Mood, orm, sent, warnings, spawn } = await compared(model, "insert into mood values (1, 'calm')");
  expect((await Mood.finderCache().find(1)).name).toBe('calm');
  expect(await sent(() => Mood.finderCache().find(1))).toHaveLength(1);
  await expect(cachedOnly(() => orm.em.fork().findOne(Mood, 1))).rejects.toMatchObject({
    value: 'mapping',
    message: expect.stringContaining(`${label} has the unknown option 'futureOption'. If it`),
  });
  expect(warnings).toEqual([expect.stringContaining('ownMappingOptions')]);

  const declared = await spawn({ ownMappingOptions: ['futureOption'] });
  expect((await cachedOnly(() => declared.orm.em.fork().findOne(Mood, 1))).name).toBe('calm');
});

test('a read that MikroORM rejects is rejected alike', async () => {
  const model = () => {
    class Hue {
      paints = new Collection(this);
    }
    const Colour = cached(
      new EntitySchema({
        class: Hue,
        properties: { id, paints: { kind: '1:m', entity: () => Paint, mappedBy: 'hue' } },
      }),
    );
    const Paint = cached(schema('Paint', { id, hue: { kind: 'm:1', entity: () => Hue } }));
    return { Colour, Paint };
  };
  const { same } = await compared(model, 'insert into hue values (1); insert into paint values (1, 1)');
  const joined = { populate: ['hue'], strategy: 'joined' };
  for (const options of [
    { orderBy: { nothing: 'asc' } },
    { populateOrderBy: { nothing: 'asc' } },
    { ...joined, populateOrderBy: { hue: { nothing: 'asc' } } },
    { ...joined, populateWhere: { nothing: 1 } },
    { ...joined, populateWhere: { hue: { nothing: 1 } } },
    { populate: ['nothing'] },
    { where: { nothing: 1 } },
  ]) {
    expect(await same((em, s) => em.findAll(s.Paint, structuredClone(options)))).toContain('nothing');
  }
});
