// Compiled, never run. A line under @ts-expect-error fails the build if it does compile.
import { Collection, defineEntity, EntitySchema, type FilterQuery, type Ref, raw } from '@mikro-orm/core';
import { expectTypeOf } from 'vitest';
import { type DeclaredEntity, FinderCache, type FinderCacheOptions, type TableOptions } from '../../src/index.ts';

class Team {
  id!: number;
  title!: string;
  members = new Collection<User>(this);
}
class User {
  id!: number;
  name!: string;
  since?: Date;
  team!: Ref<Team>;
  boss?: User;
  address!: { city: string };
  extra!: Record<string, unknown>;
  anything!: unknown;
}
class Admin extends User {
  level!: string;
}
const Plan = new EntitySchema<{ id: number; code: string }>({ name: 'Plan' });
const OfClass = new EntitySchema({ class: Team });
const Unit = defineEntity({
  name: 'Unit',
  properties: (p) => ({ id: p.integer().primary(), symbol: p.string(), team: () => p.manyToOne(Team) }),
});
declare const user: User;
declare const team: Ref<Team>;

const cache = new FinderCache({
  entities: [
    Team,
    'Currency',
    ['Tax', { caseInsensitive: ['anything'], where: { at: 'all' } }],
    [
      User,
      {
        caseInsensitive: ['name', 'address_city'],
        where: {
          $or: [{ name: { $in: ['a', 'b'] } }, { team: { members: { $some: { name: 'a' } } } }, { team }],
          boss: user,
          since: { $gt: new Date() },
          address: { city: 'Oslo' },
          extra: { any: { key: 1 } },
          anything: { at: 'all' },
          [raw('lower(name)')]: 'a',
        },
        orderBy: [{ team: { title: 'asc' } }, { id: 'desc' }],
        populate: ['team', 'boss.team'],
        finders: { named: { by: ['name', 'team'], where: { id: 1 } }, size: { index: (row: User) => row.name.length } },
      },
    ],
    [Plan, { caseInsensitive: ['code'], finders: { named: { by: 'code' } } }],
    [Unit, { where: { team: { title: 'a' } }, orderBy: { symbol: 'asc' }, finders: { named: { by: 'symbol' } } }],
  ],
});
expectTypeOf((await cache.finder(User, 'named').findOrFail(['a', 1])).team.$.title).toBeString();
cache.finder(User, 'size').find(1);
cache.finder(Unit, 'named').find('kg');
// @ts-expect-error a wrong key for a named finder
cache.finder(Plan, 'named').find(1);

// What is built elsewhere has a wider type.
declare const list: DeclaredEntity[];
declare const options: FinderCacheOptions;
declare const loose: TableOptions;
declare const where: FilterQuery<User> & object;
declare const untyped: EntitySchema;
const widened = { caseInsensitive: ['name'], orderBy: { name: 'asc' }, finders: { named: { by: 'name' } } };
const checked = { where: { name: 'a' }, caseInsensitive: ['name'] } satisfies TableOptions<User>;
new FinderCache(options);
new FinderCache({ ...options, entities: list });
new FinderCache({ entities: [...list, [User, loose], [Admin, widened], [Team], [untyped, { where: { any: 1 } }]] });
new FinderCache({
  entities: [
    [User, checked],
    [Admin, { where }],
    [Team, undefined],
  ],
});
new FinderCache({ entities: [User, Team].map((entity) => [entity, { orderBy: { id: 'asc' } }] as const) });
export const generic = <E extends typeof User>(one: E, more: E[]) =>
  new FinderCache({ entities: [[one, { caseInsensitive: ['name'] }], ...more] });

// @ts-expect-error in caseInsensitive
new FinderCache({ entities: [[User, { caseInsensitive: ['name', 'nmae'] }]] });
// @ts-expect-error in where, beside a right name
new FinderCache({ entities: [[User, { where: { id: 1, nmae: 'a' } }]] });
// @ts-expect-error below an operator
new FinderCache({ entities: [[User, { where: { $or: [{ id: 1 }, { $not: { nmae: 'a' } }] } }]] });
// @ts-expect-error below a reference
new FinderCache({ entities: [[User, { where: { team: { name: 'a' } } }]] });
// @ts-expect-error below a collection
new FinderCache({ entities: [[OfClass, { where: { members: { $some: { title: 'a' } } } }]] });
// @ts-expect-error in orderBy
new FinderCache({ entities: [[Plan, { orderBy: [{ id: 'asc' }, { cdoe: 'asc' }] }]] });
// @ts-expect-error in a finder's key
new FinderCache({ entities: [[Unit, { finders: { a: { by: 'symbol' }, b: { by: ['id', 'smybol'] } } }]] });
// @ts-expect-error in a finder's condition
new FinderCache({ entities: [[Unit, { finders: { a: { by: 'id', where: { smybol: 'a' } } } }]] });
// @ts-expect-error a collection is no key
new FinderCache({ entities: [[Team, { finders: { a: { by: 'members' } } }]] });
// @ts-expect-error in populate
new FinderCache({ entities: [[User, { populate: ['taem.members'] }]] });
// @ts-expect-error in an option's own name
new FinderCache({ entities: [[User, { ttl: 1, caseInsensitiv: ['name'] }]] });
// @ts-expect-error beside a list that was built elsewhere
new FinderCache({ entities: [...list, [User, { caseInsensitive: ['nmae'] }]] });
const apart = [Admin, { ttl: 1, orderBy: { levle: 'asc' } }] as const;
// @ts-expect-error in a constant, beside an entry whose type it has too
new FinderCache({ entities: [[User, { ttl: 1 }], apart] });
new FinderCache({
  entities: [
    'Currency',
    [Team, { caseInsensitive: ['title'] }],
    // @ts-expect-error the property of another entity in the list
    [User, { caseInsensitive: ['title'] }],
    [Unit, { caseInsensitive: ['symbol'] }],
  ],
});
// @ts-expect-error beside a function whose parameter has no type
new FinderCache({ entities: [[User, { caseInsensitive: ['nmae'], finders: { a: { index: (row) => row } } }]] });
// @ts-expect-error a wrong value, as before
new FinderCache({ entities: [[User, { caseInsensitive: 'name' }]] });
new FinderCache({ entities: [[User, { dependsOn: () => [Team], finders: { a: { index: (row) => row } } }]] }).finder(
  User,
  'a',
);
export class Own<D extends DeclaredEntity> extends FinderCache<D> {
  constructor(given: FinderCacheOptions) {
    super(given);
  }
}

const Inferred = new EntitySchema({ name: 'Inferred', properties: { code: { type: 'string', primary: true } } });
const Base = defineEntity({ name: 'Base', abstract: true, properties: (p) => ({ slug: p.string().primary() }) });
const Derived = defineEntity({ name: 'Derived', extends: Base, properties: (p) => ({ title: p.string() }) });
new FinderCache({ entities: [[Inferred, { caseInsensitive: ['code'] }]] });
new FinderCache({ entities: [[Derived, { caseInsensitive: ['slug', 'title'] }]] });
// @ts-expect-error neither its own nor inherited
new FinderCache({ entities: [[Derived, { caseInsensitive: ['slgu'] }]] });
