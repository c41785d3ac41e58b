import { EntitySchema } from '@mikro-orm/core';
import { iso31661 } from 'iso-3166';
import { openOrm } from './model.ts';

const PRODUCTS = 2000;
const CATEGORIES = 60;
const LOCALES = ['en', 'de', 'nb'];

/** A shop's reference tables, and its products, which are not cached. Each call makes new classes. */
export function createShop(finderCache) {
  const [shop, schemas] = [{}, []];
  const define = (name, properties, { cached = true, ...more } = {}) => {
    shop[name] = { [name]: class {} }[name];
    if (cached && finderCache) shop[name].finderCache = finderCache();
    const [id, tableName] = [{ type: 'integer', primary: true }, `shop_${name.toLowerCase()}`];
    schemas.push(new EntitySchema({ class: shop[name], tableName, properties: { id, ...properties }, ...more }));
  };
  const [text, integer] = [{ type: 'string' }, { type: 'integer' }];
  const time = { type: 'datetime', length: 6, nullable: true };
  const one = (name, more) => ({ kind: 'm:1', entity: () => shop[name], index: true, ...more });
  const filters = { live: { cond: { deletedAt: null }, default: true } };
  const children = { kind: '1:m', entity: () => shop.Category, mappedBy: 'parent', orderBy: { position: 'asc' } };
  const slug = { ...text, unique: true };
  const parent = one('Category', { nullable: true });
  define('Category', { slug, name: text, position: integer, deletedAt: time, parent, children }, { filters });
  define('MenuItem', { menu: text, title: text, position: integer, visible: { type: 'boolean' } });
  define('Country', { code: slug, name: text });
  define('Tag', { name: text });
  define('Plan', { name: text, price: { type: 'decimal', precision: 8, scale: 2 }, validFrom: time, validTo: time });
  define('Label', { key: text, locale: text, text }, { uniques: [{ properties: ['key', 'locale'] }] });
  const tags = { kind: 'm:n', entity: () => shop.Tag, owner: true };
  define('Product', { name: text, category: one('Category'), country: one('Country'), tags }, { cached: false });
  return { ...shop, schemas };
}

export async function createShopTables() {
  const shop = createShop();
  const orm = await openOrm(shop);
  const em = orm.em.fork();
  // Two suites use these tables, and either may come first.
  if ((await em.execute("select to_regclass('shop_product') as found"))[0].found) return orm.close();
  await em.execute(await orm.schema.getCreateSchemaSQL());
  await em.insertMany(
    shop.Country,
    iso31661.map(({ alpha2: code, name }, i) => ({ id: i + 1, code, name })),
  );
  await em.execute(`
    insert into shop_category (id, slug, name, position, deleted_at, parent_id)
      select i, 'c' || i, 'Category ' || i, i % 4, case when i > ${CATEGORIES - 5} then now() end,
        case when i > 10 then 1 + i % 10 end from generate_series(1, ${CATEGORIES}) i;
    insert into shop_menuitem select i, (array['main', 'foot'])[1 + i % 2], 'Item ' || i, i % 7, i % 5 > 0
      from generate_series(1, 20) i;
    insert into shop_tag select i, 'Tag ' || i from generate_series(1, 40) i;
    insert into shop_plan select i, 'Plan ' || i, i * 4.5, now() - (6 - i) * interval '30 days',
      case when i % 2 = 1 then now() + (i - 2) * interval '30 days' end from generate_series(1, 8) i;
    insert into shop_label select i, 'label.' || i / 3, (array['${LOCALES.join("', '")}'])[1 + i % 3], 'Text ' || i
      from generate_series(0, 899) i;
    insert into shop_product (id, name, category_id, country_id)
      select i, 'Product ' || i, 1 + i % 50, 1 + i % 249 from generate_series(1, ${PRODUCTS}) i;
    insert into shop_product_tags select p, 1 + (p + t * 7) % 40 from generate_series(1, ${PRODUCTS}) p, generate_series(1, 3) t`);
  await em.execute('vacuum analyze');
  await orm.close();
}

const SEARCHES = iso31661.map(({ name }) => name.replace(/[^a-z]/gi, '%').slice(1, 5));

/** The conditions of request number `n`. Each request has other values, and one of them is the time. */
function conditionsOf(n) {
  const now = new Date();
  return {
    category: { slug: `c${1 + (n % 10)}` },
    menu: { menu: 'main', visible: true },
    product: 1 + (n % PRODUCTS),
    countries: { name: { $ilike: `%${SEARCHES[n % SEARCHES.length]}%` } },
    plans: { validFrom: { $lte: now }, $or: [{ validTo: null }, { validTo: { $gt: now } }] },
    label: { key: `label.${n % 300}`, locale: LOCALES[n % 3] },
  };
}

/**
 * The reads of request number `n`, one after another. `options` are for the reads that a result cache can keep: not the
 * product's, which must be current, nor the one that names the time.
 */
export async function productPage(em, { Category, MenuItem, Product, Country, Plan, Label }, n, options = {}) {
  const where = conditionsOf(n);
  return {
    category: await em.findOneOrFail(Category, where.category, { populate: ['children'], ...options }),
    menu: await em.find(MenuItem, where.menu, { orderBy: { position: 'asc' }, ...options }),
    product: await em.findOneOrFail(Product, where.product, { populate: ['category', 'country', 'tags'] }),
    countries: await em.find(Country, where.countries, { orderBy: { name: 'asc' }, limit: 10, ...options }),
    plans: await em.find(Plan, where.plans, { orderBy: { price: 'asc' } }),
    label: await em.findOneOrFail(Label, where.label, { ...options }),
  };
}

/** All that the page needs of tables that are not cached: the product's row, and the keys of its tags. */
export const productAlone = (em, { Product }, n) =>
  em.findOneOrFail(Product, 1 + (n % PRODUCTS), { populate: ['tags:ref'], strategy: 'joined' });

/** The same page as `productPage`, with all its reference data from finders. */
export async function productPageByFinders(em, shop, n) {
  const { Category, MenuItem, Country, Plan, Label, Tag } = shop;
  const where = conditionsOf(n);
  const product = await productAlone(em, shop, n);
  return {
    category: (await Category.finderCache().query(where.category, { populate: ['children'] }))[0],
    menu: await MenuItem.finderCache().query(where.menu, { orderBy: { position: 'asc' } }),
    product: {
      id: product.id,
      name: product.name,
      category: await Category.finderCache().findOrFail(product.category.id),
      country: await Country.finderCache().findOrFail(product.country.id),
      tags: await Tag.finderCache().findMany(product.tags.getIdentifiers()),
    },
    countries: await Country.finderCache().query(where.countries, { orderBy: { name: 'asc' }, limit: 10 }),
    plans: await Plan.finderCache().query(where.plans, { orderBy: { price: 'asc' } }),
    label: await Label.finderCache(['key', 'locale']).findOrFail(where.label),
  };
}
