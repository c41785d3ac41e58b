import { EntitySchema, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { catalog, ids, idsOf, twinWorld } from '../../support/catalog-world.ts';
import { diceFrom } from '../../support/random.ts';
import { MAJOR, VERSION } from '../../support/version.ts';

const byCursor = (em, entity, where, options) =>
  em.findByCursor(entity, ...(MAJOR === 6 ? [where, options] : [{ ...options, where }]));

test('any plain column sorts as in SQL, with no query', async () => {
  const { same } = await catalog();
  const columns = 'big amount price ratio narrow seen wall day opens token'.split(' ');
  for (const [name, column] of [...columns.map((one) => ['Gauge', one]), ['Shirt', 'fit'], ['Gauge', 'town']]) {
    for (const direction of ['asc', 'desc', 'desc nulls last']) {
      const options = { orderBy: [{ [column]: direction }, { id: 'desc' }], filters: false };
      expect(await same(idsOf(name, {}, options)), column).toEqual([]);
    }
  }
  const related = { orderBy: [{ town: { country: { rank: 'desc' } } }, { id: 'asc' }], limit: 9 };
  expect(await same(idsOf('Gauge', {}, related))).toEqual([]);
});

test("with ties: 'key', pages fit together across a reload", async () => {
  const { fork, sent, Town } = await catalog({ cache: { ties: 'key' } });
  for (const [orderBy, expected] of [
    [{ tenant: 'desc' }, [1, 3, 5, 7, 9, 11, 13, 2, 4, 6, 8, 10, 12, 14]],
    [undefined, [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]],
  ]) {
    const seen = [];
    for (let offset = 0; offset < 14; offset += 4) {
      // An update moves the row to the end of the table.
      await fork().nativeUpdate(Town, 1 + offset, { name: 'moved' });
      await fork().count(Town);
      const page = async () => seen.push(...ids(await fork().findAll(Town, { orderBy, limit: 4, offset })));
      expect(await sent(page)).toEqual([]);
    }
    expect(seen).toEqual(expected);
  }
  expect((await fork().findOne(Town, { tenant: 1 })).id).toBe(1);
});

test('findOne takes the same row beside a joined collection', async () => {
  const { fork, Country } = await catalog();
  const first = async (options) => (await fork().findOne(Country, { active: true }, options)).id;
  expect([await first({}), await first({ populate: ['regions'], strategy: 'joined' })]).toEqual([8, 8]);
});

test.each([
  ['price', 0],
  ['seen', 0],
  ['label', 1],
])('cursors by %s are those of SQL, in both directions', async (column, statements) => {
  const { same } = await catalog();
  const walk =
    (size, cursor, more) =>
    async (em, { Gauge }) => {
      const pages = [];
      let [page, from] = [undefined, undefined];
      // A cursor has lost the microseconds of a time, and so may never get past it.
      while (pages.length < 8 && (!page || page[more])) {
        const options = { orderBy: { [column]: 'asc', id: 'asc' }, [size]: 4, [cursor]: from };
        page = await byCursor(em, Gauge, { [column]: { $ne: null } }, options);
        from = cursor === 'after' ? page.endCursor : page.startCursor;
        pages.push([ids(page.items), page.startCursor, page.endCursor, page.totalCount, page.hasPrevPage]);
      }
      expect(pages.length).toBeGreaterThan(3);
      return pages;
    };
  expect(await same(walk('first', 'after', 'hasNextPage'))).toHaveLength(statements);
  expect(await same(walk('last', 'before', 'hasPrevPage'))).toEqual([]);
});

test('fields and exclude give partial entities, which a later read completes', async () => {
  const { same, fork, sent, Country } = await catalog();
  for (const partly of [{ fields: ['name', 'capital.city'] }, { exclude: ['name', 'extra'] }]) {
    expect(await same((em, entities) => em.find(entities.Country, [1, 2], { ...partly, orderBy: { id: 1 } }))).toEqual(
      [],
    );
  }
  const nested = (em, { Town }) => em.findOne(Town, 1, { fields: ['name', 'country.code'], strategy: 'select-in' });
  expect(await same(nested)).toEqual([]);

  const em = fork({ flushMode: 'commit' });
  const statements = await sent(async () => {
    const country = await em.findOne(Country, { code: 'c1' }, { fields: ['name'] });
    expect(Object.keys(wrap(country).toObject()).sort()).toEqual(['id', 'name']);
    expect(country.rank).toBeUndefined();
    country.name = 'edited';
    expect(await em.findOne(Country, 8)).toBe(country);
    expect([country.name, country.rank]).toEqual(['edited', 1]);
  });
  expect(statements).toEqual([]);
  expect(await sent(() => em.flush())).toEqual(['begin', expect.stringMatching(/set "name" = \S+ where/), 'commit']);
});

test.skipIf(VERSION < 7.1)('countBy and loadCount send nothing', async () => {
  const { same } = await catalog();
  for (const groupBy of ['rank', 'active', ['size', 'currency']]) {
    expect(await same((em, { Country }) => em.countBy(Country, groupBy, { where: { id: { $gt: 1 } } }))).toEqual([]);
  }
  for (const dataloader of [false, true]) {
    const counts = async (em, { Topic }) => {
      const topics = await em.findAll(Topic, { orderBy: { id: 'asc' } });
      return Promise.all(
        topics.flatMap(({ tags, children }) => [tags, children].map((c) => c.loadCount({ dataloader }))),
      );
    };
    expect(await same(counts)).toEqual([]);
  }
});

test.skipIf(VERSION < 7.1)("countBy reads the caller's schema, even where the entity names another", async () => {
  const define = () => {
    const [id, worth] = [{ type: 'integer', primary: true }, { type: 'integer' }];
    const Mint = cached(new EntitySchema({ name: 'Mint', properties: { id, worth } }));
    const properties = { id, worth, mint: { kind: 'm:1', entity: () => Mint } };
    const Coin = cached(new EntitySchema({ name: 'Coin', schema: 'money', properties }));
    return { Coin, entities: [Mint, Coin] };
  };
  const seed = `create schema acme; create table acme.coin (like money.coin including all);
    create table if not exists money.mint (like mint including all);
    insert into mint values (1, 1); insert into money.mint values (1, 2);
    insert into money.coin values (1, 5, 1); insert into acme.coin values (1, 7, 1)`;
  const { same } = await twinWorld(define, { seed });
  for (const where of [{}, { mint: { worth: 1 } }]) {
    const read = (em, { Coin }) => em.countBy(Coin, 'worth', { where }).catch(({ code }) => code);
    for (const schema of [undefined, 'money', 'acme']) await same(read, { schema });
  }
  expect(await same((em, { Coin }) => em.countBy(Coin, 'worth'))).toEqual([]);
});

test.skipIf(MAJOR < 7)('a stream sends nothing, and each of its rows is whole', async () => {
  const { same } = await catalog();
  const options = { where: { tenant: { $gt: 0 } }, populate: ['country'], orderBy: { id: 'desc' } };
  expect(await same((em, { Town }) => Array.fromAsync(em.stream(Town, options)))).toEqual([]);
});

describe('a table that is large enough for its indexes and kept orders', () => {
  function define() {
    const [id, number] = [
      { type: 'integer', primary: true },
      { type: 'integer', nullable: true },
    ];
    const items = { kind: '1:m', entity: () => Item, mappedBy: 'shelf' };
    const Shelf = cached(new EntitySchema({ name: 'Shelf', properties: { id, floor: number, items } }));
    const properties = {
      ...{ id, few: number, many: number, name: { type: 'string', nullable: true } },
      ...{
        seen: { type: 'datetime', length: 6, nullable: true },
        shelf: { kind: 'm:1', entity: () => Shelf, nullable: true },
      },
    };
    const Item = cached(new EntitySchema({ name: 'Item', properties }));
    return { Shelf, Item, entities: [Shelf, Item] };
  }
  const seed = `insert into shelf select i, nullif(i % 9, 0) from generate_series(1, 200) i;
    insert into item (id, few, many, name, seen, shelf_id)
    select i, nullif(i % 5, 0), nullif(i * 37 % 1500, 7), case when i % 11 > 0 then chr(65 + i % 3 * 16) || i % 700 end,
      case when i % 13 > 0 then timestamptz '2026-01-01Z' + i * interval '250 microseconds' end, nullif(i * i % 190, 0)
    from generate_series(6000, 1, -1) i; analyze`;

  test('answers random reads as SQL does', async () => {
    const { same } = await twinWorld(define, { seed });
    const { below, pick, chance } = diceFrom(20261224);
    const values = {
      id: () => below(6100),
      few: () => below(6),
      many: () => below(1550),
      seen: () => new Date(Date.UTC(2026, 0, 1) + below(1600)),
      shelf: () => below(200),
    };
    const leaf = () => {
      const name = pick(Object.keys(values));
      const value = values[name];
      return pick([
        () => ({ [name]: value() }),
        () => ({ [name]: { [pick(['$in', '$nin'])]: [value(), value(), value()] } }),
        () => ({ [name]: { [pick(['$gt', '$gte', '$lt', '$lte'])]: value() } }),
        () => ({ [name]: { [pick(['$gt', '$gte'])]: value(), [pick(['$lt', '$lte'])]: value() } }),
        () => ({ [name]: pick([null, { $ne: null }]) }),
        () => ({ name: { $like: `${pick(['A', 'Q', 'a', '_'])}${below(70)}${pick(['%', '_', ''])}` } }),
        () => ({ shelf: { floor: pick([below(9), null, { $gt: below(9) }]) } }),
      ])();
    };
    const condition = (depth) => {
      if (depth === 0 || chance(0.35)) return leaf();
      return chance(0.15)
        ? { $not: condition(depth - 1) }
        : { [pick(['$and', '$or'])]: [condition(depth - 1), leaf()] };
    };
    // The order of the names is the one thing that the database is asked.
    expect(await same(idsOf('Item', {}, { orderBy: { name: 'asc', id: 'asc' }, limit: 5 }))).toHaveLength(1);
    for (let run = 0; run < 300; run++) {
      const where = condition(2);
      const direction = pick(['asc', 'desc', 'asc nulls first']);
      const orderBy = [{ [pick(['few', 'many', 'seen', 'name', 'shelf'])]: direction }, { id: pick(['asc', 'desc']) }];
      const page = { orderBy, limit: 1 + below(30), offset: pick([0, 0, below(40), below(3000)]) };
      const shelves = {
        items: { [pick(['$some', '$none'])]: chance(0.5) ? { many: values.many() } : { id: { $lt: below(90) } } },
      };
      const read = async (em, entities) => [
        await idsOf('Item', where, page)(em, entities),
        await em.count(entities.Item, where),
        run % 10 === 0 && (await idsOf('Shelf', shelves)(em, entities)),
      ];
      read.toString = () => JSON.stringify([where, page, shelves]);
      expect(await same(read), String(read)).toEqual([]);
    }
  });

  test('sends what only the database can evaluate as it is, in pages that fit together, and only once', async () => {
    const { fork, sent, Item } = await twinWorld(define, { seed, cache: { ties: 'key' } });
    const page = async (offset) => ids(await fork().find(Item, { name: { $re: '^A1$' } }, { limit: 2, offset }));
    expect(
      await sent(async () => expect([...(await page(0)), ...(await page(2))]).toEqual([1401, 3501, 5601])),
    ).toHaveLength(2);
    expect(await sent(() => page(0))).toEqual([]);
  });
});
