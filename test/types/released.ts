// Compiled, never run. Types as programs for the first release write them, without the parameters added since.
import { type EntityManager, EntitySchema } from '@mikro-orm/core';
import type {
  BypassReason,
  Finder,
  FinderCacheOptions,
  Row,
  SchemaFinders,
  Snapshot,
  StaticFinders,
} from '../../src/index.ts';
import { cached, FinderCache, finderCache } from '../../src/index.ts';

class Plan {
  static finderCache = finderCache({ populate: ['parent'], finders: { named: { by: 'code' } } });
  id!: number;
  code!: string;
  parent?: Plan;
}
interface Tag {
  id: number;
  slug: string;
}
const TagSchema = cached(new EntitySchema<Tag>({ name: 'Tag' }));

class OwnCache extends FinderCache {
  override invalidate(entity?: typeof Plan): Promise<void> {
    return super.invalidate(entity);
  }
}
const options: FinderCacheOptions = { ttl: 1 };
const caches: FinderCache[] = [new FinderCache(options), new FinderCache(), new OwnCache()];
const [cache] = caches;

export const byCode: Finder<Plan, string>[] = [
  Plan.finderCache('code'),
  Plan.finderCache('named'),
  cache.finder(Plan, 'code'),
  cache.finder(Plan, 'named'),
];
export const ofClass: StaticFinders = Plan.finderCache;
export const ofSchema: SchemaFinders<Tag> = TagSchema.finderCache;
export const byId: [Finder<Plan, number>, Finder<Tag, number>] = [cache.finder(Plan), ofSchema()];
export const invalidated: Promise<void> = cache.invalidate(Plan);

export async function readAnyTable<T, Key>(finder: Finder<T, Key>, key: Key, em: EntityManager) {
  const bound: Finder<T, Key> = finder.using(em);
  const lists: (readonly Row<T>[])[] = [await bound.all(), await bound.findAll(key), [await bound.findOrFail(key)]];
  const found: (Row<T> | null)[] = [await bound.find(key), ...(await bound.findMany([key]))];
  const peeked: Row<T> | undefined = bound.peek(key);
  const snapshot: Snapshot<T, Key> = await bound.snapshot();
  return { lists, found, peeked, snapshot };
}

// The union is open: reasons are added, and none is taken away.
const reasons: BypassReason[] = [
  'disabled',
  'transaction',
  'row-level-security',
  'session-context',
  'filter',
  'max-rows',
  'volatile',
  'unavailable',
  'condition',
  'order',
  'option',
  'populate',
];
const labels: Partial<Record<BypassReason, string>> = { filter: 'a filter' };
cache.on('bypass', ({ reason }) => reasons.includes(reason) && labels[reason]);
