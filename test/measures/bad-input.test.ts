import { raw } from '@mikro-orm/core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { aggregates, calculate } from '../../src/aggregates.ts';
import { failure } from '../support/failure.ts';
import { marketWorld } from '../support/market.ts';

let world;
const closers = [];
beforeAll(async () => {
  world = await marketWorld({ closeWith: (close) => closers.unshift(close) });
});
afterAll(async () => {
  for (const close of closers) await close();
});

/** Not even the flush that a query would begin with is sent. */
async function refuses(work, code, text) {
  const em = world.plain();
  em.persist(em.create(world.Tag, { id: 99, name: 'pending' }));
  const sent = await world.sentPlainly(() => expect((async () => work(em))()).rejects.toEqual(failure(code, text)));
  expect(sent).toEqual([]);
}

const stats = () =>
  aggregates(world.Shop, { n: { count: 'products' }, tagCount: { count: 'tags' }, last: { max: 'products.listedAt' } });

describe('a measure', () => {
  test.each([
    [
      { count: 'product' },
      'UNKNOWN_PROPERTY',
      "Shop: Measure 'm' names 'product', which is not a stored property. Did you mean 'products'?",
    ],
    [{ sum: 'products.prize' }, 'UNKNOWN_PROPERTY', "'products.prize'"],
    [{ count: ['products', 'children.product'] }, 'UNKNOWN_PROPERTY', "'children.product'"],
    [{ count: 'products.' }, 'UNKNOWN_PROPERTY', "'products.'"],
    [{ count: 'constructor' }, 'UNKNOWN_PROPERTY', "'constructor'"],
    [{ sum: 'children.productCount' }, 'UNKNOWN_PROPERTY', 'not a stored property'],
    [{ max: 'products.name.length' }, 'UNKNOWN_PROPERTY', "nothing lies past 'name'"],
    [{ max: 'children.address.town' }, 'UNKNOWN_PROPERTY', 'Use one of: city, floor.'],
    [{ max: 'children.address' }, 'INVALID_OPTION', 'ends in an embeddable'],
    [{ sum: 'products.name' }, 'INVALID_OPTION', "takes the sum of 'products.name', whose type is varchar(255)"],
    [{ avg: 'products.fresh' }, 'INVALID_OPTION', 'whose type is boolean'],
    [{ sum: 'products.listedAt' }, 'INVALID_OPTION', 'Name a property that holds numbers'],
    [{ sum: 'products' }, 'INVALID_OPTION', 'rows, not a property'],
    [{ max: 'products.brand' }, 'INVALID_OPTION', "Name one of Brand's"],
    [{ sum: ['products.price', 'products.stock'] }, 'INVALID_OPTION', 'whose types differ'],
    [{ count: '*' }, 'INVALID_OPTION', 'has no collection. Begin it with one of: children, products'],
    [{ max: 'parent.name' }, 'INVALID_OPTION', 'has no collection'],
    [{ count: 'products', sum: 'products.price' }, 'INVALID_OPTION', 'exactly one of: count, sum'],
    ['products', 'INVALID_OPTION', 'exactly one of'],
    [{ count: [] }, 'INVALID_OPTION', "Option 'count' of measure 'm' is []"],
    [{ min: ['products.price'] }, 'INVALID_OPTION', "Option 'min'"],
    [{ sum: 'products.price', distinct: true }, 'INVALID_OPTION', "no option 'distinct'"],
    [{ sql: 'count(*)', over: 'products' }, 'INVALID_OPTION', "MikroORM's raw()"],
    [{ sql: { sql: 'count(*)' }, over: 'products' }, 'INVALID_OPTION', "MikroORM's raw()"],
    [{ sql: raw('count(*)') }, 'INVALID_OPTION', "has no 'over'"],
    [{ sql: raw('count(*)'), over: 'products.name' }, 'INVALID_OPTION', 'End that path in a collection'],
    [{ count: 'products', where: 'fresh' }, 'INVALID_OPTION', 'a condition object'],
    [{ count: 'products', where: { frseh: true } }, 'UNKNOWN_PROPERTY', "The 'where' of measure 'm' names 'frseh'"],
    [{ count: 'products', where: { $or: [{ shop: { nam: 'a' } }] } }, 'UNKNOWN_PROPERTY', "'nam'"],
    [{ count: 'products', where: { stock: { $above: 1 } } }, 'INVALID_OPTION', "'$above' under 'stock'"],
  ])('%j is refused', (measure, code, text) =>
    refuses((em) => aggregates(world.Shop, { m: measure }).load(em, []), code, text),
  );

  test.each([
    ['name', 'stored property'],
    ['products', 'stored property'],
    ['address', 'stored property'],
    ['toJSON', 'methods or getters'],
    ['__proto__', 'reserved'],
    ['then', 'reserved'],
    ['$or', 'reserved'],
  ])('cannot be named %s', (name, text) =>
    refuses((em) => aggregates(world.Shop, { [name]: { count: 'tags' } }).get(em, 1), 'INVALID_OPTION', text),
  );

  test('can have any other name, which is never SQL', async () => {
    const name = 'a"; drop table tag; --?';
    const odd = aggregates(world.Shop, { [name]: { count: 'products' } });
    const sent = await world.sentPlainly(async () => {
      const [top] = await odd.find(world.plain(), { [name]: { $gt: 0 } }, { orderBy: { [name]: 'desc' } });
      expect(top[name]).toBeGreaterThan(0);
    });
    expect(sent.join()).not.toContain('drop');
  });

  test('needs an entity, measures and known options', async () => {
    class Stranger {}
    await refuses(() => aggregates(undefined, { n: { count: 'tags' } }), 'INVALID_ARGUMENT', 'Pass an entity');
    await refuses(() => aggregates(world.Shop, {}), 'INVALID_ARGUMENT', 'one or more');
    await refuses(
      () => aggregates(world.Shop, { n: { count: 'tags' } }, { cached: true }),
      'INVALID_OPTION',
      "'cached'",
    );
    await refuses(
      () => aggregates(world.Shop, { n: { count: 'tags' } }, { cache: { ttl: -1 } }),
      'INVALID_OPTION',
      "'ttl'",
    );
    await refuses((em) => aggregates(Stranger, { n: { count: 'tags' } }).get(em, 1), 'NOT_REGISTERED', 'Stranger');
    await refuses(() => stats().get(undefined, 1), 'INVALID_ARGUMENT', 'get() got undefined. Pass an EntityManager');
  });
});

describe('an owner', () => {
  test.each([
    ['of another entity', (em) => em.getReference(world.Tag, 1), 'is a Tag. Pass a Shop, a Ref to one, or its key, id'],
    ['that is a Ref to another', (em) => em.getReference(world.Tag, 1, { wrapped: true }), 'is a Tag'],
    ['with no key', () => new world.Shop(), 'is a Shop with no primary key. Flush it first'],
    ['that is null', () => null, 'is null'],
    ['that is undefined', () => undefined, 'is undefined'],
    ['that is a condition', () => ({ $gt: 0 }), "{ '$gt': 0 }"],
    ['that is a tuple', () => [1, 2], '[ 1, 2 ]'],
  ])('%s is refused', async (_, make, text) => {
    await refuses((em) => stats().load(em, [1, make(em)]), 'INVALID_KEY', text);
    await refuses((em) => stats().get(em, make(em)), 'INVALID_KEY', text);
  });

  test('needs each part of a composite key', async () => {
    const aisles = aggregates(world.Aisle, { n: { count: 'products' } });
    for (const key of [1, [1], [1, null], { shop: 1 }])
      await refuses((em) => aisles.get(em, key), 'INVALID_KEY', '[shop, code]');
  });

  test('of a sibling or parent class is refused, unless it is only a reference', async () => {
    const books = aggregates(world.Book, { n: { count: 'sales' } });
    const product = await world.plain().findOneOrFail(world.Product, { kind: 'product' });
    const atlas = await world.plain().findOneOrFail(world.Atlas, { kind: 'atlas' });
    await refuses((em) => books.get(em, product), 'INVALID_KEY', 'is a Product');
    const em = world.plain();
    expect(await books.get(em, em.getReference(world.Product, atlas.id))).toEqual(await books.get(em, atlas));
  });

  test('that is refused leaves the others of its tick alone', async () => {
    const [own, em] = [stats(), world.plain()];
    const settled = await Promise.allSettled([own.get(em, 1), own.get(em, null), own.get(em, 2)]);
    expect(settled.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
  });

  test('comes in a list, and for populate() as an entity', async () => {
    await refuses((em) => stats().load(em, '12'), 'INVALID_ARGUMENT', 'use get() for one');
    await refuses((em) => stats().populate(em, [1]), 'INVALID_ARGUMENT', 'use load() for keys');
  });
});

describe('what a URL can carry', () => {
  const pasted = 'n; drop table tag';
  test.each([pasted, 'name::text', 's0.name', '__proto__', 'constructor', '[raw]: 1 (#0)', 'productCount', ''])(
    'the name %j is refused',
    async (name) => {
      await refuses((em) => stats().load(em, [1], [name]), 'UNKNOWN_PROPERTY', 'Use one of: n, tagCount, last.');
      await refuses(
        (em) => stats().find(em, {}, { orderBy: { [name]: 'asc' } }),
        'UNKNOWN_PROPERTY',
        name === 'name::text' ? "Did you mean 'name'?" : 'which is not a stored property or a measure',
      );
      await refuses((em) => stats().count(em, { [name]: 1 }), 'UNKNOWN_PROPERTY', 'The condition names');
    },
  );

  test.each([
    [{}, { orderBy: { n: pasted } }, 'INVALID_OPTION', "'asc' or 'desc'"],
    [{}, { orderBy: { n: ['asc'] } }, 'INVALID_OPTION', "'asc' or 'desc'"],
    [{}, { orderBy: [{ parent: { name: pasted } }] }, 'INVALID_OPTION', "'asc' or 'desc'"],
    [{}, { orderBy: { parent: { [pasted]: 'asc' } } }, 'UNKNOWN_PROPERTY', pasted],
    [{}, { orderBy: pasted }, 'INVALID_OPTION', 'Give an object'],
    [{ n: 1 }, { limit: '1; --' }, 'INVALID_OPTION', "Option 'limit'"],
    [{ n: 1 }, { offset: -1 }, 'INVALID_OPTION', "Option 'offset'"],
    [{ n: 1 }, { first: 3 }, 'UNSUPPORTED', "Option 'first'"],
    [{ n: { $gt: '0 or true' } }, {}, 'INVALID_ARGUMENT', "Measure 'n' is compared with '0 or true'"],
    [{ n: { $in: [1, pasted] } }, {}, 'INVALID_ARGUMENT', pasted],
    [{ n: { $gt: Number.NaN } }, {}, 'INVALID_ARGUMENT', 'NaN'],
    [{ n: { $like: '1%' } }, {}, 'INVALID_ARGUMENT', 'Use one of $eq'],
    [{ $or: [{ last: { $lt: 'soon' } }] }, {}, 'INVALID_ARGUMENT', "'soon'"],
    [{ $and: { n: 1 } }, {}, 'INVALID_ARGUMENT', '$and'],
    [{ children: { n: 1 } }, {}, 'UNKNOWN_PROPERTY', "names 'n'"],
  ])('find(%j, %j) is refused', (where, options, code, text) =>
    refuses((em) => stats().findAndCount(em, where, options), code, text),
  );

  test('a default that SQL cannot compare is refused only where it would have to', async () => {
    const own = aggregates(world.Shop, { last: { max: 'products.listedAt', default: 'never' } });
    expect(await own.get(world.plain(), 8)).toEqual({ last: 'never' });
    await refuses(
      (em) => own.find(em, {}, { orderBy: { last: 'asc' } }),
      'INVALID_ARGUMENT',
      "has the default 'never'",
    );
  });
});

describe('calculate()', () => {
  const values = { n: { count: '*' } };
  const month = (more) => ({ values, groupBy: [{ month: { by: 'at', period: 'month', ...more } }] });
  test.each([
    [undefined, 'INVALID_OPTION', 'Pass an object of options'],
    [{}, 'INVALID_ARGUMENT', "{ rows: { count: '*' } }"],
    [{ values, group: 'buyer' }, 'INVALID_OPTION', "no option 'group'"],
    [{ values, where: { quantiy: 1 } }, 'UNKNOWN_PROPERTY', "Option 'where' names 'quantiy'"],
    [{ values: { n: { count: 'buyer.purchases' } } }, 'INVALID_OPTION', 'leads into a collection'],
    [{ values: { n: { sum: '*' } } }, 'INVALID_OPTION', 'rows, not a property'],
    [{ values: { n: { sql: raw('1'), over: 'buyer' } } }, 'INVALID_OPTION', "no option 'over'"],
    [{ values, groupBy: ['byer'] }, 'UNKNOWN_PROPERTY', "Group 'byer' names 'byer'"],
    [{ values, groupBy: [5] }, 'INVALID_OPTION', "Option 'groupBy' has 5"],
    [{ values, groupBy: [{ n: 'buyer' }] }, 'INVALID_OPTION', "Two groups or values are named 'n'"],
    [month({ timeZone: 'Europe/Olso' }), 'INVALID_OPTION', "time zone 'Europe/Olso', which is unknown"],
    [month({ timeZone: "UTC'; --" }), 'INVALID_OPTION', 'which is unknown'],
    [month({ period: 'fortnight' }), 'INVALID_OPTION', 'one of: day, week, month, quarter, year'],
    [month({ period: 'constructor' }), 'INVALID_OPTION', 'one of: day'],
    [month({ period: undefined, timeZone: 'UTC' }), 'INVALID_OPTION', "has no 'period'"],
    [month({ by: 'quantity' }), 'INVALID_OPTION', 'Name a column of dates or times'],
    [month({ from: '2026-02-30' }), 'INVALID_OPTION', "'2026-02-30' as 'from'"],
    [month({ to: new Date('soon') }), 'INVALID_OPTION', "Invalid Date as 'to'"],
    [month({ from: '2026-05-01', to: '2026-04-30' }), 'INVALID_OPTION', "Put 'from' first"],
    [month({ period: 'day', from: '1000-01-01', to: '3000-01-01' }), 'INVALID_OPTION', 'over 100000 periods'],
    [month({ period: 'minute', from: '2026-01-01', to: '2026-04-01' }), 'INVALID_OPTION', 'over 100000 periods'],
    [month({ period: 'dayOfWeek', from: '2026-05-01', to: '2026-04-30' }), 'INVALID_OPTION', "Put 'from' first"],
    [month({ period: 'hour', by: 'product.launch' }), 'INVALID_OPTION', "'product.launch' holds dates"],
    [month({ period: 'hourOfDay', by: 'product.launch' }), 'INVALID_OPTION', 'Name a column of times'],
    [month({ weekStart: 'sunday' }), 'INVALID_OPTION', "has 'weekStart' with the period 'month'"],
    [month({ period: 'week', weekStart: 'sun' }), 'INVALID_OPTION', "is 'sun'. Make it one of: monday"],
    [month({ period: 'week', weekStart: 0 }), 'INVALID_OPTION', 'is 0. Make it one of: monday'],
    [{ values, having: { n: 1 } }, 'INVALID_OPTION', "Sale: Option 'having' has no groups to work on. Add 'groupBy'"],
    [{ values, orderBy: { n: 'asc' } }, 'INVALID_OPTION', "Option 'orderBy' has no groups"],
    [{ values, limit: 0 }, 'INVALID_OPTION', "Option 'limit' has no groups"],
    [{ values, offset: 1 }, 'INVALID_OPTION', "Option 'offset' has no groups"],
  ])('refuses %j', (options, code, text) => refuses((em) => calculate(em, world.Sale, options), code, text));

  const report = {
    values: { ...values, last: { max: 'at', default: 'never' } },
    groupBy: [
      'buyer',
      { aisle: 'product.aisle', month: { by: 'at', period: 'month' }, day: { by: 'at', period: 'dayOfWeek' } },
    ],
  };
  test.each([
    [
      { having: { quantity: 1 } },
      'UNKNOWN_PROPERTY',
      "Sale: Option 'having' names 'quantity', which is neither a value nor a group. Use one of: buyer, aisle, month, day, n, last.",
    ],
    [{ having: { $or: [{ $not: { constructor: 1 } }] } }, 'UNKNOWN_PROPERTY', "names 'constructor'"],
    [{ having: { [raw('count(*)')]: 1 } }, 'UNKNOWN_PROPERTY', 'neither a value nor a group'],
    [{ having: 'n > 1' }, 'INVALID_OPTION', 'a condition object'],
    [{ having: { $or: { n: 1 } } }, 'INVALID_ARGUMENT', 'Give $and and $or an array'],
    [{ having: { $and: ['n'] } }, 'INVALID_ARGUMENT', "has 'n'. Give a condition"],
    [{ having: { n: { $gt: 'many' } } }, 'INVALID_ARGUMENT', "Measure 'n' is compared with 'many'"],
    [{ having: { n: { $like: '1%' } } }, 'INVALID_ARGUMENT', 'Use one of $eq'],
    [{ having: { last: null } }, 'INVALID_ARGUMENT', "has the default 'never'"],
    [{ having: { buyer: 'me' } }, 'INVALID_ARGUMENT', "Group 'buyer' is compared with 'me'"],
    [{ having: { buyer: { age: 20 } } }, 'INVALID_ARGUMENT', "Group 'buyer' is compared with"],
    [{ having: { aisle: 1 } }, 'INVALID_ARGUMENT', "Group 'aisle' is compared with 1"],
    [{ having: { aisle: [1, 'a0', 2] } }, 'INVALID_ARGUMENT', "Group 'aisle' is compared with"],
    [{ having: { month: 3 } }, 'INVALID_ARGUMENT', "Group 'month' is compared with 3"],
    [{ having: { month: '2026-02-30' } }, 'INVALID_ARGUMENT', "'2026-02-30'"],
    [{ having: { day: 'monday' } }, 'INVALID_ARGUMENT', "Group 'day' is compared with 'monday'"],
    [{ groupBy: 'id', having: { id: 'first' } }, 'INVALID_ARGUMENT', "Group 'id' is compared with 'first'"],
    [{ groupBy: { day: 'product.launch' }, having: { day: '2026-02-30' } }, 'INVALID_ARGUMENT', "'2026-02-30'"],
    [{ orderBy: { total: 'asc' } }, 'UNKNOWN_PROPERTY', "Option 'orderBy' names 'total'"],
    [{ orderBy: { n: 'up' } }, 'INVALID_OPTION', "'asc' or 'desc'"],
    [{ orderBy: { buyer: { age: 'asc' } } }, 'INVALID_OPTION', "'asc' or 'desc'"],
    [{ orderBy: ['n'] }, 'INVALID_OPTION', 'Give an object'],
    [{ limit: 1.5 }, 'INVALID_OPTION', "Option 'limit' is 1.5"],
    [{ offset: '-1' }, 'INVALID_OPTION', "Option 'offset' is '-1'"],
  ])('refuses the criteria %j', (criteria, code, text) =>
    refuses((em) => calculate(em, world.Sale, { ...report, ...criteria }), code, text),
  );
});
