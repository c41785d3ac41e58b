import { BigIntType, Collection, EntitySchema, Type } from '@mikro-orm/core';
import { diceFrom } from './random.ts';
import { MAJOR } from './version.ts';
import { createWorld } from './world.ts';

/** A copy of its properties would be hollow. */
export class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
  clone() {
    return this;
  }
}

class MoneyType extends Type {
  convertToDatabaseValue = (value) => value?.cents ?? value;
  convertToJSValue = (value) => (value === null || value instanceof Money ? value : new Money(Number(value)));
  getColumnType = () => 'int';
}

/** Each kind of key, relation and column that a measure can meet. Shops, brands and products have filters. */
export function marketEntities() {
  class Address {}
  class Spec {}
  class Shop {
    children = new Collection(this);
    products = new Collection(this);
    bargains = new Collection(this);
    books = new Collection(this);
    aisles = new Collection(this);
    tags = new Collection(this);
    staff = new Collection(this);
    jobs = new Collection(this);
  }
  class Aisle {
    products = new Collection(this);
    tags = new Collection(this);
  }
  class Brand {
    products = new Collection(this);
  }
  class Tag {
    shops = new Collection(this);
    aisles = new Collection(this);
  }
  class Person {
    shops = new Collection(this);
    purchases = new Collection(this);
  }
  class Job {}
  class Product {
    sales = new Collection(this);
  }
  class Book extends Product {}
  class Atlas extends Book {}
  class Sale {}

  const id = { type: 'integer', primary: true, autoincrement: false };
  const text = { type: 'string' };
  const maybe = (type, more) => ({ type, nullable: true, ...more });
  const to = (kind, entity, more) => ({ kind, entity: () => entity, ...more });
  const many = (entity, mappedBy, more) => to('1:m', entity, { mappedBy, ...more });
  const schema = (cls, properties, more) => new EntitySchema({ class: cls, properties, ...more });
  const parent = (cls) => (MAJOR === 6 ? cls.name : cls);
  const filter = (cond) => ({ filters: { shown: { name: 'shown', cond, default: true } } });
  const entities = [
    schema(Address, { city: text, floor: maybe('integer') }, { embeddable: true }),
    schema(Spec, { label: maybe('string'), parts: maybe('integer') }, { embeddable: true }),
    schema(
      Shop,
      {
        id,
        name: text,
        closed: { type: 'boolean' },
        address: to('embedded', Address),
        parent: to('m:1', Shop, { nullable: true }),
        children: many(Shop, 'parent'),
        products: many(Product, 'shop'),
        bargains: many(Product, 'shop', { where: { price: { $lt: '30' } } }),
        books: many(Book, 'shop'),
        aisles: many(Aisle, 'shop'),
        jobs: many(Job, 'shop'),
        tags: to('m:n', Tag, { owner: true, inversedBy: 'shops' }),
        staff: to('m:n', Person, { owner: true, inversedBy: 'shops', pivotEntity: () => Job }),
        productCount: { type: 'integer', persist: false, nullable: true },
      },
      filter({ closed: false }),
    ),
    schema(Aisle, {
      shop: to('m:1', Shop, { primary: true }),
      code: { ...text, primary: true, length: 20 },
      width: { type: 'integer' },
      products: many(Product, 'aisle'),
      tags: to('m:n', Tag, { owner: true, inversedBy: 'aisles' }),
    }),
    schema(
      Brand,
      { code: { ...text, primary: true, length: 20 }, rank: { type: 'integer' }, products: many(Product, 'brand') },
      filter((params) => ({ rank: { $lte: params.rank } })),
    ),
    schema(Tag, {
      id,
      name: text,
      shops: to('m:n', Shop, { mappedBy: 'tags' }),
      aisles: to('m:n', Aisle, { mappedBy: 'tags' }),
    }),
    schema(Person, {
      id: { ...id, type: new BigIntType() },
      age: { type: 'integer' },
      shops: to('m:n', Shop, { mappedBy: 'staff' }),
      purchases: many(Sale, 'buyer'),
    }),
    schema(Job, { id, shop: to('m:1', Shop), person: to('m:1', Person), hours: { type: 'integer' } }),
    schema(
      Product,
      {
        id,
        kind: text,
        name: text,
        hidden: { type: 'boolean' },
        fresh: { type: 'boolean' },
        price: { type: 'decimal', precision: 12, scale: 2 },
        stock: maybe('integer'),
        views: { type: new BigIntType() },
        rating: maybe('double', { runtimeType: 'number' }),
        weight: maybe('float'),
        fee: maybe(new MoneyType()),
        listedAt: maybe('datetime', { length: 3 }),
        launch: maybe('date'),
        spec: to('embedded', Spec, { object: true }),
        twice: { type: 'integer', formula: (alias) => `${alias}.stock * 2`, nullable: true },
        shop: to('m:1', Shop),
        brand: to('m:1', Brand, { nullable: true }),
        aisle: to('m:1', Aisle, { nullable: true }),
        sales: many(Sale, 'product'),
      },
      { discriminatorColumn: 'kind', discriminatorValue: 'product', ...filter({ hidden: false }) },
    ),
    schema(Book, { pages: maybe('integer') }, { extends: parent(Product), discriminatorValue: 'book' }),
    schema(Atlas, {}, { extends: parent(Book), discriminatorValue: 'atlas' }),
    schema(Sale, {
      id: { type: 'uuid', primary: true },
      quantity: { type: 'integer' },
      total: { type: 'decimal', precision: 14, scale: 3 },
      at: { type: 'datetime', length: 3 },
      product: to('m:1', Product),
      buyer: to('m:1', Person, { nullable: true }),
    }),
  ];
  return { entities, Shop, Aisle, Brand, Tag, Person, Job, Product, Book, Atlas, Sale };
}

export const saleId = (n) => `0000abcd-0000-4000-8000-${String(n).padStart(12, '0')}`;
const NAMES = ['ash', 'birch', 'cedar', "o'ak", 'what?', 'yew'];

async function stock(em, { Shop, Aisle, Brand, Tag, Person, Job, Product, Book, Atlas, Sale }, seed) {
  const { below, chance, pick } = diceFrom(seed);
  const times = (n, make) => Array.from({ length: n }, (_, i) => make(i + 1));
  const maybe = (value) => (chance(0.2) ? null : value);
  const some = (list) => list.filter(() => chance(0.3));
  const moment = () => new Date(Date.UTC(2026, 0, 1) + below(365 * 24) * 3_600_000 + below(1000));
  const tags = times(4, (id) => em.create(Tag, { id, name: pick(NAMES) }));
  const people = times(5, (id) => em.create(Person, { id: BigInt(id), age: 20 + below(4) }));
  const brands = times(4, (rank) => em.create(Brand, { code: `b${rank}`, rank }));
  const shops = [];
  for (const id of times(8, Number)) {
    const address = { city: pick(NAMES), floor: maybe(below(5)) };
    const parent = maybe(pick(shops)) ?? null;
    shops.push(em.create(Shop, { id, name: pick(NAMES), closed: id % 4 === 3, address, parent, tags: some(tags) }));
  }
  const aisles = times(9, (n) =>
    em.create(Aisle, { shop: shops[n % 4], code: `a${n >> 2}`, width: below(9), tags: some(tags) }),
  );
  times(16, (id) => em.create(Job, { id, shop: pick(shops.slice(0, 6)), person: pick(people), hours: below(40) }));
  const products = times(45, (id) => {
    const entity = pick([Product, Product, Book, Atlas]);
    return em.create(entity, {
      ...{ id, name: pick(NAMES), hidden: chance(0.2), fresh: chance(0.5), stock: maybe(below(9) - 2) },
      ...{
        price: (below(9000) / 100).toFixed(2),
        views: BigInt(below(1000)) * 2n ** 42n,
        rating: maybe(below(50) / 10),
      },
      ...{ weight: maybe(below(90) / 10), fee: maybe(new Money(below(500))), listedAt: maybe(moment()) },
      ...{
        launch: maybe(moment().toISOString().slice(0, 10)),
        spec: { label: maybe(pick(NAMES)), parts: maybe(below(12)) },
      },
      ...{ shop: pick(shops.slice(0, 7)), brand: maybe(pick(brands)), aisle: maybe(pick(aisles)) },
      ...(entity !== Product && { pages: below(400) }),
    });
  });
  times(90, (n) => {
    const amounts = { quantity: below(5), total: ((below(200_000) - 20_000) / 1000).toFixed(3) };
    return em.create(Sale, {
      id: saleId(n),
      ...amounts,
      at: moment(),
      product: pick(products),
      buyer: maybe(pick(people)),
    });
  });
  await em.flush();
}

/** The market with random rows. `plain` is an ORM with no cache. */
export async function marketWorld({ seed = 1, ...options } = {}) {
  const market = marketEntities();
  const world = await createWorld({ entities: market.entities, ...options });
  await stock(world.oracle.em.fork(), market, seed);
  const forkOf =
    (orm) =>
    (rank = 3) => {
      const em = orm.em.fork();
      em.setFilterParams('shown', { rank });
      return em;
    };
  /** The statements that `work` sends through `plain`. */
  const sentPlainly = async (work) => {
    const from = world.oracleLog.length;
    await work();
    return world.oracleLog.slice(from);
  };
  return { ...market, ...world, fork: forkOf(world.orm), plain: forkOf(world.oracle), sentPlainly };
}
