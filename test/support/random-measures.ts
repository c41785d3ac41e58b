// Random measures, conditions and groupings over the market.
import { raw } from '@mikro-orm/core';
import { Money } from './market.ts';

/** By entity: the paths from it that end in a collection, with the entity there. */
const ROUTES = {
  Shop: {
    ...{
      products: 'Product',
      bargains: 'Product',
      books: 'Book',
      'children.products': 'Product',
      'parent.products': 'Product',
    },
    ...{
      'products.sales': 'Sale',
      'staff.purchases': 'Sale',
      'aisles.products.sales': 'Sale',
      aisles: 'Aisle',
      'tags.aisles': 'Aisle',
    },
    ...{
      children: 'Shop',
      'children.children': 'Shop',
      'tags.shops': 'Shop',
      tags: 'Tag',
      staff: 'Person',
      jobs: 'Job',
    },
  },
  Aisle: {
    products: 'Product',
    'products.sales': 'Sale',
    tags: 'Tag',
    'tags.shops': 'Shop',
    'shop.products': 'Product',
  },
  Brand: { products: 'Product', 'products.sales': 'Sale', 'products.shop.tags': 'Tag' },
  Tag: { shops: 'Shop', aisles: 'Aisle', 'shops.products': 'Product', 'aisles.products': 'Product' },
  Person: { shops: 'Shop', purchases: 'Sale', 'shops.staff': 'Person' },
  Book: { sales: 'Sale', 'sales.buyer.shops': 'Shop' },
  Sale: { 'product.sales': 'Sale', 'buyer.shops': 'Shop' },
};
export const OWNERS = Object.keys(ROUTES);
export const COUNTED = ['Product', 'Book', 'Sale', 'Shop', 'Aisle'];

const product = {
  numbers: [
    'price',
    'stock',
    'views',
    'rating',
    'weight',
    'fee',
    'twice',
    'spec.parts',
    'brand.rank',
    'aisle.width',
    'shop.address.floor',
  ],
  others: ['name', 'fresh', 'listedAt', 'launch', 'spec.label', 'shop.address.city'],
  relations: ['shop', 'brand', 'aisle', 'shop.parent'],
  times: ['listedAt', 'launch'],
  column: 'stock',
  conditions: [
    ...[
      { fresh: true },
      { stock: { $gt: 1 } },
      { stock: null },
      { price: { $gte: '40.5' } },
      { name: { $in: ["o'ak", 'what?'] } },
    ],
    ...[
      { fee: { $lt: new Money(250) } },
      { listedAt: { $lt: new Date('2026-07-01') } },
      { twice: { $gt: 4 } },
      { spec: { parts: { $gt: 5 } } },
    ],
    ...[
      { brand: 'b4' },
      { brand: { $ne: null } },
      { brand: { rank: { $gt: 1 } } },
      { shop: { address: { city: { $ne: 'ash' } } } },
    ],
    ...[
      { aisle: { width: { $gt: 3 } } },
      { aisle: { shop: { name: { $ne: 'yew' } } } },
      { brand: { rank: { $ne: 2 } } },
      { sales: { quantity: { $gt: 1 } } },
      { sales: { $none: { quantity: 0 } } },
      { shop: { tags: [1, 2] } },
    ],
  ],
};
const MEMBERS = {
  Product: product,
  Book: { ...product, numbers: [...product.numbers, 'pages'] },
  Sale: {
    numbers: ['quantity', 'total', 'product.price', 'buyer.age', 'product.brand.rank'],
    others: ['at', 'id', 'product.name'],
    relations: ['product', 'buyer', 'product.aisle'],
    times: ['at', 'product.listedAt'],
    column: 'quantity',
    conditions: [
      { quantity: { $gte: 2 } },
      { total: { $lt: '0' } },
      { buyer: null },
      { product: { fresh: true } },
      { buyer: { age: 21 } },
      { product: { brand: { rank: { $gt: 1 } } } },
      { product: { shop: { parent: { name: { $ne: 'what?' } } } } },
      { product: { aisle: { width: { $gt: 3 } } } },
      { product: { sales: { quantity: 0 } } },
      { buyer: { shops: { $some: { id: { $lt: 3 } } } } },
    ],
  },
  Shop: {
    numbers: ['id', 'address.floor'],
    others: ['name', 'address.city', 'parent.name'],
    relations: ['parent'],
    column: 'address_floor',
    read: (shop) => shop.address.floor,
    conditions: [
      { name: { $like: '%a%' } },
      { address: { floor: { $gt: 1 } } },
      { parent: null },
      { parent: { name: { $ne: 'ash' } } },
      { parent: { parent: null } },
      { tags: { name: { $ne: 'yew' } } },
    ],
  },
  Aisle: {
    numbers: ['width'],
    others: ['code'],
    relations: ['shop'],
    column: 'width',
    conditions: [{ width: { $gt: 3 } }, { shop: 1 }, { tags: { name: { $gt: 'b' } } }],
  },
  Tag: {
    numbers: ['id'],
    others: ['name'],
    relations: [],
    conditions: [{ id: { $gt: 2 } }, { shops: { id: { $lt: 5 } } }],
  },
  Person: { numbers: ['age'], others: ['id'], relations: [], column: 'age', conditions: [{ age: { $gt: 21 } }] },
  Job: {
    numbers: ['hours', 'person.age'],
    others: ['id'],
    relations: ['person'],
    conditions: [{ hours: { $gt: 20 } }, { person: { age: { $gt: 21 } } }],
  },
  Brand: { conditions: [{ rank: { $gt: 1 } }] },
};

export function randomCondition(dice, entity) {
  const one = () => dice.pick(MEMBERS[entity].conditions);
  const [either, both] = [() => ({ $or: [one(), one()] }), () => ({ ...one(), ...one() })];
  return dice.pick([one, one, one, either, both, () => ({ $not: one() })])();
}

function spread({ column, read = (row) => row[column] }) {
  const inJavaScript = (rows) => {
    const values = rows.map((row) => read(row) ?? 0);
    return Math.max(...values) - Math.min(...values);
  };
  const expression = raw((alias) => `max(coalesce(${alias}.${column}, ?)) - min(coalesce(${column}, 0))`, [0]);
  return Object.assign(expression, { inJavaScript });
}

/** `routes` all end in `entity`; in `calculate` there are none. */
function measureOn(dice, entity, routes) {
  const { pick, chance } = dice;
  const members = MEMBERS[entity];
  const path = (end, route = routes[0]) => [route, end].filter(Boolean).join('.') || '*';
  const paths = (end) => (routes.length > 1 && chance(0.4) ? [path(end), path(end, routes[1])] : path(end));
  const anything = () => pick([...members.numbers, ...members.others]);
  const measure = pick([
    () => ({ count: paths('') }),
    () => ({ count: paths(pick(['', anything(), ...members.relations])), distinct: chance(0.7) }),
    () => ({ sum: paths(pick(members.numbers)) }),
    () => ({ avg: path(pick(members.numbers)) }),
    () => ({ [pick(['min', 'max'])]: path(anything()) }),
    () => (members.column ? { sql: spread(members), ...(routes[0] && { over: routes[0] }) } : { count: path('') }),
  ])();
  if (chance(0.5)) measure.where = randomCondition(dice, entity);
  if (chance(0.2)) measure.default = measure.count ? -1 : null;
  return measure;
}

const named = (n, make) => Object.fromEntries(Array.from({ length: n }, (_, i) => [`m${i}`, make()]));

/** Also gives the most statements that reading them may take. */
export function randomMeasures(dice, owner) {
  const all = Object.keys(ROUTES[owner]);
  const few = [dice.pick(all), dice.pick(all)];
  const statements = new Set();
  const measures = named(1 + dice.below(4), () => {
    const route = dice.pick(few);
    const entity = ROUTES[owner][route];
    const routes = [route, dice.pick(all.filter((other) => ROUTES[owner][other] === entity))];
    const measure = measureOn(dice, entity, routes);
    const several = Array.isArray(measure.count ?? measure.sum);
    const apart = (several && measure.distinct) || (measure.sql && measure.where);
    for (const one of apart ? [measure] : routes.slice(0, several ? 2 : 1)) statements.add(one);
    return measure;
  });
  const exactly = [...statements].every((one) => typeof one === 'string');
  return { measures, statements: statements.size, exactly };
}

const ZONES = [undefined, 'Europe/Oslo', 'America/Santiago', 'Australia/Lord_Howe', 'Asia/Kathmandu'];

export function randomCalculation(dice, entity) {
  const { pick, below, chance } = dice;
  const { numbers, others, relations, times } = MEMBERS[entity];
  const period = () => ({
    by: pick(times),
    period: pick(['day', 'week', 'month', 'quarter', 'year']),
    timeZone: pick(ZONES),
  });
  const group = () =>
    times && chance(0.4) ? period() : { by: pick([pick(numbers), pick(others), pick(relations), pick(relations)]) };
  const groups = Array.from({ length: below(3) }, group);
  return {
    values: named(1 + below(4), () => measureOn(dice, entity, [])),
    where: chance(0.5) ? randomCondition(dice, entity) : undefined,
    groupBy: groups.length > 0 ? groups.map((one, i) => ({ [`g${i}`]: one })) : undefined,
  };
}
