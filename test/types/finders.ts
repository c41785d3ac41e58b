// Compiled, never run. A line under @ts-expect-error fails the build if it does compile.
import {
  BaseEntity,
  Collection,
  defineEntity,
  type EntityManager,
  EntitySchema,
  type Loaded,
  type Opt,
  PrimaryKeyProp,
  p,
  type Ref,
  ref,
} from '@mikro-orm/core';
import { Entity, PrimaryKey, Property } from '@mikro-orm/decorators/legacy';
import { expectTypeOf } from 'vitest';
import {
  cached,
  disable,
  type Finder,
  FinderCache,
  finderCache,
  type Row,
  type Snapshot,
  type StaticFinders,
  type TableOptions,
} from '../../src/index.ts';

enum Kind {
  Light = 'light',
  Heavy = 'heavy',
}

class Section extends BaseEntity {
  static finderCache = finderCache();
  id!: number;
  name!: string;
}

@Entity()
class Category {
  static finderCache = finderCache({
    caseInsensitive: ['slug'],
    finders: {
      live: { by: ['kind', 'slug'], where: { active: true } },
      length: { index: (row: Category) => row.slug.length },
    },
  } satisfies TableOptions<Category>);

  @PrimaryKey() id!: number;
  @Property() slug!: string;
  note!: string & Opt;
  kind!: Kind;
  active!: boolean;
  since?: Date;
  labels!: string[];
  settings!: { size: { width: number } };
  section!: Section;
  parent?: Ref<Category>;
  posts = new Collection<Post>(this);
  shout() {
    return this.slug.toUpperCase();
  }
}

class Post {
  id!: number;
  category!: Category;
  pinned?: Ref<Category>;
  related = new Collection<Category>(this);
}

class Rate {
  static finderCache = finderCache();
  [PrimaryKeyProp]?: ['year', 'code'];
  year!: number;
  code!: string;
}

class Guarded {
  static finderCache = finderCache<Guarded>({ orderBy: { id: 'asc' } });
  id!: number;
  protected secret = 1;
}

declare const em: EntityManager;
declare const post: Post;
const funny = await Category.finderCache('slug').findOrFail('funny');
const section = await Section.finderCache().findOrFail('1');

expectTypeOf(await Category.finderCache().find(1)).toEqualTypeOf<Row<Category> | null>();
expectTypeOf(Category.finderCache('slug').peek('x')).toEqualTypeOf<Row<Category> | undefined>();
expectTypeOf(funny.shout()).toBeString();
expectTypeOf(disable(Category, () => 1)).toBeNumber();
Category.finderCache().findMany([1, '2', null]);
Category.finderCache('note').find('x');
Category.finderCache('kind').findMany([Kind.Light, 'heavy']);
Category.finderCache('since').find(new Date());
Category.finderCache('section').findMany([1, '1', section, ref(section)]);
Category.finderCache('parent').findMany([1, funny, ref(funny)]);
Category.finderCache(['kind', 'id']).findMany([[Kind.Light, 1], { kind: 'light', id: '1' }]);
Category.finderCache('live').find([Kind.Light, 'funny']);
Category.finderCache('length').using(em).findAll(5);
Rate.finderCache().findMany([[2020, 'a'], { year: '2020', code: 'a' }]);
new FinderCache().finder(Category, 'length').find(5);
new FinderCache().finder(Category, 'slug').find('x');

post.category = funny;
post.pinned = ref(funny);
post.related.add(funny);
em.create(Post, { category: funny });
em.find(Post, { category: funny });
export const own: [Section, Guarded] = [section, await Guarded.finderCache().findOrFail(1)];

const found = await Category.finderCache().query(
  { kind: Kind.Light, section: { name: 'x' } },
  { orderBy: { slug: 'asc' } },
);
expectTypeOf(found).toEqualTypeOf<readonly Row<Category>[]>();
expectTypeOf(await Category.finderCache('slug').count({ since: { $lt: new Date() } })).toBeNumber();
const [full] = await Category.finderCache().query([1, 2], { populate: ['parent.parent', 'posts.pinned'], limit: 1 });
expectTypeOf(full.parent?.$.parent?.$.slug).toEqualTypeOf<string | undefined>();
expectTypeOf(full.posts.$[0].pinned?.$.slug).toEqualTypeOf<string | undefined>();
post.category = full;

// @ts-expect-error a wrong name in a condition
Category.finderCache().query({ slgu: 'x' });
// @ts-expect-error a wrong type in a condition
Category.finderCache().count({ active: 'yes' });
// @ts-expect-error a wrong name in an order
Category.finderCache().query({}, { orderBy: { slgu: 'asc' } });
// @ts-expect-error a wrong path
Category.finderCache().query({}, { populate: ['parnet'] });
// @ts-expect-error an option that only em.find has
Category.finderCache().query({}, { fields: ['slug'] });
// @ts-expect-error a relation that was not populated
found[0].parent?.$;
// @ts-expect-error a write to a populated row
full.slug = 'x';
// @ts-expect-error a wrong property name
Category.finderCache('slgu');
// @ts-expect-error a wrong name in a composite
Category.finderCache(['kind', 'slgu']);
// @ts-expect-error a collection is no key
Category.finderCache('posts');
// @ts-expect-error a method is no key
Category.finderCache('shout');
// @ts-expect-error a wrong name through the cache
new FinderCache().finder(Category, 'slgu');
// @ts-expect-error a number for text
Category.finderCache('slug').find(1);
// @ts-expect-error a boolean for an integer
Category.finderCache().find(true);
// @ts-expect-error an operator
Category.finderCache('slug').find({ $ne: null });
// @ts-expect-error not a member of the enum
Category.finderCache('kind').find('medium');
// @ts-expect-error half a composite key
Category.finderCache(['kind', 'id']).find([Kind.Light]);
// @ts-expect-error a composite primary key in the wrong order
Rate.finderCache().find(['a', 2020]);
// @ts-expect-error text for a computed number
Category.finderCache('length').find('5');
// @ts-expect-error a write to a row
funny.slug = 'x';
// @ts-expect-error a write to nested JSON
funny.settings.size.width = 1;
// @ts-expect-error a write to an array
funny.labels.push('x');
// @ts-expect-error a write to an array's item
funny.labels[0] = 'x';
// @ts-expect-error a write to a related row
funny.section.name = 'x';
// @ts-expect-error a write to a row that extends BaseEntity
section.name = 'x';
// @ts-expect-error an unknown option
finderCache({ tll: 1 });
// @ts-expect-error an unknown option beside a known one
finderCache({ ttl: 1, expires: 1 });
// @ts-expect-error a wrong property in an option
finderCache<Category>({ caseInsensitive: ['slgu'] });

const Unit = cached(defineEntity({ name: 'Unit', properties: { id: p.integer().primary(), code: p.string() } }), {
  finders: { upper: { index: (row) => row.code.toUpperCase() } },
});
const unit = await Unit.finderCache('code').findOrFail('kg');
expectTypeOf(unit.id).toBeNumber();
Unit.finderCache('upper').find('KG');
em.findOne(Unit, { code: 'kg' });
// @ts-expect-error a wrong property name
Unit.finderCache('cdoe');
// @ts-expect-error a wrong key type
Unit.finderCache('code').find(1);
// @ts-expect-error a write to a row
unit.code = 'x';

const Plan = cached(new EntitySchema<{ id: number; tier: string }>({ name: 'Plan' }));
expectTypeOf((await Plan.finderCache('tier').findOrFail('pro')).tier).toBeString();
// @ts-expect-error a wrong property name
Plan.finderCache('teir');
// @ts-expect-error a wrong property in an option
cached(Plan, { orderBy: { teir: 'asc' } });

class Country {
  id!: number;
  code!: string;
  capital!: Ref<City>;
}

class City {
  static finderCache = finderCache({ populate: ['country', 'country.capital'] });
  id!: number;
  country!: Ref<Country>;
  twin!: Ref<City>;
}

class Town {
  static finderCache = finderCache({ populate: ['country'] } satisfies TableOptions<Town>);
  id!: number;
  country!: Ref<Country>;
}

const Port = cached(new EntitySchema<{ id: number; country: Ref<Country> }>({ name: 'Port' }), {
  populate: ['country'],
});
const city = await City.finderCache().findOrFail(1);
expectTypeOf(city.country.$.capital.$.id).toBeNumber();
expectTypeOf((await Town.finderCache('id').all())[0].country.$.code).toBeString();
expectTypeOf((await Port.finderCache().findOrFail(1)).country.$.code).toBeString();
expectTypeOf((await new FinderCache().finder(City).findOrFail(1)).country.$.code).toBeString();
export const asBefore: [City, Row<City>, Finder<City, number>] = [city, city, City.finderCache()];
export const annotated: [StaticFinders, Snapshot<City, number>] = [
  City.finderCache,
  await City.finderCache().snapshot(),
];
export const loaded: Loaded<City, 'country'> = city;
// @ts-expect-error a write through a populated reference
city.country.$.code = 'x';
// @ts-expect-error a relation that is not populated
city.twin.$;
// @ts-expect-error a write to a populated row
city.id = 2;

const Nation = defineEntity({ name: 'Nation', properties: { id: p.integer().primary(), code: p.string() } });
const Village = cached(
  defineEntity({
    name: 'Village',
    properties: {
      id: p.integer().primary(),
      nation: () => p.manyToOne(Nation).ref().nullable(),
      story: p.text().lazy().ref(),
    },
  }),
  { populate: ['nation', 'story'] },
);
const village = await Village.finderCache().findOrFail(1);
expectTypeOf(village.nation?.$.code).toEqualTypeOf<string | undefined>();
village.story.$?.toUpperCase();

const configured = new FinderCache({
  ttl: 5,
  entities: [
    Section,
    'Currency',
    ['Tax', { mode: 'rows' }],
    [Country, { populate: ['capital'], finders: { upper: { index: (row: Country) => row.code.toUpperCase() } } }],
  ],
});
expectTypeOf((await configured.finder(Country, 'code').findOrFail('no')).capital.$.id).toBeNumber();
configured.finder(Country, 'upper').find('NO');
expectTypeOf((await configured.finder<{ code: string }>('Currency', 'code').findOrFail('NOK')).code).toBeString();
export const anyCache: FinderCache[] = [
  configured,
  new FinderCache(),
  new FinderCache({ entities: [[Country, { ttl: 1 }]] }),
];
// @ts-expect-error a wrong property name
configured.finder(Country, 'cdoe');
// @ts-expect-error a wrong key for a named finder
configured.finder(Country, 'upper').find(1);
// @ts-expect-error a wrong value of an option
new FinderCache({ entities: [[Country, { mode: 'all' }]] });

// Parameters<> takes the last overload, which must be one that takes an entity.
export const handle: Parameters<FinderCache['finder']>[0] = City;
