// A market stall's model, whose categories and tags have counters.
import { Collection, EntitySchema } from '@mikro-orm/core';

export const CATEGORY_MEASURES = {
  productCount: { count: 'products' },
  inStock: { count: 'products', where: { stock: { $gt: 0 } } },
  units: { sum: 'products.stock' },
  reviewCount: { count: 'products.reviews' },
  praise: { count: 'products.reviews', where: { stars: { $gte: 4 } } },
  revenue: { sum: 'products.sales.total' },
  taggings: { count: 'products.tags' },
};
export const TAG_MEASURES = {
  productCount: { count: 'products' },
  units: { sum: 'products.stock' },
  reviewCount: { count: 'products.reviews' },
};
/** Their writers lock owners' rows themselves. */
export const TREE_MEASURES = {
  nearby: { count: ['products', 'children.products'] },
  childCount: { count: 'children' },
};
/** Their conditions are on the products, in the middle of the path. */
export const MIDDLE_MEASURES = {
  stockedSales: { count: 'products.sales', where: { product: { stock: { $gt: 0 } } } },
  stockedStars: {
    sum: 'products.reviews.stars',
    where: { stars: { $gt: 1 }, $or: [{ product: { stock: 5 } }, { $not: { product: { stock: { $gte: 0 } } } }] },
  },
};

const id = { type: 'integer', primary: true, autoincrement: false };
const count = { type: 'integer', default: 0 };
const money = { type: 'decimal', precision: 14, scale: 2 };
const columnsFor = (measures, storage) =>
  Object.fromEntries(
    Object.keys(storage === 'column' ? measures : {}).map((name) => [
      name,
      name === 'revenue' ? { ...money, default: 0 } : { ...count },
    ]),
  );

export function stallEntities({ storage = 'column', schema, middle, category: more } = {}) {
  class Category {
    products = new Collection(this);
    children = new Collection(this);
  }
  class Product {
    reviews = new Collection(this);
    sales = new Collection(this);
    tags = new Collection(this);
  }
  class Tag {
    products = new Collection(this);
  }
  class Review {}
  class Sale {}
  const rules = (deleteRule) => ({ deleteRule, updateRule: 'cascade' });
  const one = (entity, deleteRule) => ({
    kind: 'm:1',
    entity: () => entity,
    nullable: true,
    index: true,
    ...rules(deleteRule),
  });
  const many = (entity, mappedBy) => ({ kind: '1:m', entity: () => entity, mappedBy });
  const entity = (type, properties) =>
    new EntitySchema({ class: type, schema, properties: { id: { ...id }, ...properties } });
  const entities = [
    entity(Category, {
      name: { type: 'string', default: 'x' },
      parent: one(Category, 'set null'),
      children: many(Category, 'parent'),
      products: many(Product, 'category'),
      ...columnsFor({ ...CATEGORY_MEASURES, ...TREE_MEASURES, ...(middle && MIDDLE_MEASURES) }, storage),
      ...more,
    }),
    entity(Product, {
      category: one(Category, 'cascade'),
      stock: { type: 'integer', nullable: true },
      title: { type: 'text', nullable: true },
      reviews: many(Review, 'product'),
      sales: many(Sale, 'product'),
      tags: { kind: 'm:n', entity: () => Tag, owner: true, inversedBy: 'products', ...rules('cascade') },
    }),
    entity(Tag, {
      products: { kind: 'm:n', entity: () => Product, mappedBy: 'tags' },
      ...columnsFor(TAG_MEASURES, storage),
    }),
    entity(Review, { product: one(Product, 'cascade'), stars: { type: 'integer', default: 3 } }),
    entity(Sale, {
      product: one(Product, 'set null'),
      total: { ...money, nullable: true },
      at: { type: 'datetime', nullable: true },
    }),
  ];
  return { Category, Product, Tag, Review, Sale, entities };
}

export const STALL_ROWS = `
  insert into category (id, parent_id) values (1, null), (2, 1), (3, 1);
  insert into product (id, category_id, stock) values (1, 1, 5), (2, 1, 0), (3, 2, 7), (4, null, 1);
  insert into tag (id) values (1), (2);
  insert into product_tags values (1, 1), (1, 2), (3, 1);
  insert into review values (1, 1, 5), (2, 1, 2), (3, 3, 4), (4, 4, 5);
  insert into sale (id, product_id, total) values (1, 1, 10.50), (2, 2, 0.25), (3, 3, 99.99), (4, 3, null);
`;
