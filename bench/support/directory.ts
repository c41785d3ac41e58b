import { EntitySchema } from '@mikro-orm/core';
import { iso31661 } from 'iso-3166';
import { openOrm } from './model.ts';

/** Four reference tables, each with a soft-delete filter. Each call makes new classes. */
export function createDirectory(finderCache) {
  const [model, schemas] = [{}, []];
  const filters = { live: { cond: { deletedAt: null }, default: true } };
  const define = (name, own) => {
    model[name] = { [name]: class {} }[name];
    if (finderCache) model[name].finderCache = finderCache();
    const deletedAt = { type: 'datetime', nullable: true };
    const properties = { id: { type: 'integer', primary: true }, ...own, deletedAt };
    const tableName = `directory_${name.toLowerCase()}`;
    schemas.push(new EntitySchema({ class: model[name], tableName, properties, filters }));
  };
  const [text, position] = [{ type: 'string' }, { type: 'integer' }];
  const unique = { ...text, unique: true };
  const parent = { kind: 'm:1', entity: () => model.Category, nullable: true };
  const children = { kind: '1:m', entity: () => model.Category, mappedBy: 'parent', orderBy: { position: 'asc' } };
  define('Category', { slug: unique, name: text, position, parent, children });
  define('MenuItem', { menu: text, title: text, position, visible: { type: 'boolean' } });
  define('Country', { code: unique, name: text });
  define('Label', { key: text, text, country: { kind: 'm:1', entity: () => model.Country } });
  return { ...model, schemas };
}

export async function createDirectoryTables() {
  const model = createDirectory();
  const orm = await openOrm(model);
  const em = orm.em.fork();
  await em.execute(await orm.schema.getCreateSchemaSQL());
  await em.insertMany(
    model.Country,
    iso31661.map(({ alpha2: code, name }, i) => ({ id: i + 1, code, name })),
  );
  await em.execute(`
    insert into directory_category (id, slug, name, position, deleted_at, parent_id)
      select i, 'c' || i, 'Category ' || i, i, case when i > 55 then now() end, case when i > 10 then 1 + i % 10 end
      from generate_series(1, 60) i;
    insert into directory_menuitem (id, menu, title, position, visible)
      select i, 'menu' || i % 8, 'Item ' || i, 100 - i, i % 5 > 0 from generate_series(1, 80) i;
    insert into directory_label (id, key, text, country_id)
      select i, 'label.' || i / 249, 'Text ' || i, 1 + i % 249 from generate_series(0, 746) i`);
  await em.execute('vacuum analyze');
  await orm.close();
}

const WORDS = ['an', 'land', 'ia', 'is', 'rep', 'ma', 'st', 'gu'];

/** Everyday reads, as the entity, the condition and the options for value number `n`. Eight values take turns. */
export const EVERYDAY_READS = {
  'a category with its children': (n) => ['Category', { slug: `c${1 + (n % 8)}` }, { populate: ['children'] }],
  'a menu': (n) => ['MenuItem', { menu: `menu${n % 8}`, visible: true }, { orderBy: { position: 'asc' } }],
  'a search': (n) => ['Country', { name: { $ilike: `%${WORDS[n % 8]}%` } }, { orderBy: { name: 'asc' }, limit: 10 }],
  "a label by its country's code": (n) => ['Label', { key: 'label.1', country: { code: iso31661[n % 8].alpha2 } }, {}],
  '50 rows': (n) => ['Country', { id: { $gt: n % 8 } }, { orderBy: { id: 'asc' }, limit: 50 }],
};
