import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, isRecord, type OptionRule } from '../../base/option-rules.ts';
import { entityLabel, isEntityHandle } from '../../mikro-orm/entity.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { defineMeasures } from '../definition.ts';
import { createMeasureReader, OrmMeasureReader } from '../reader.ts';
import type { MeasureReader, Measures, ValuesOf } from '../types.ts';
import { AggregateCache } from './aggregate-cache.ts';
import { AggregateSource } from './aggregate-source.ts';
import type { AggregatesOptions } from './types.ts';

const RULES: Record<string, OptionRule> = {
  cache: ["true, false or an object of memo's options", (v) => typeof v === 'boolean' || isRecord(v)],
};

/**
 * Defines measures over an entity's collections, such as counts and sums. They are computed in SQL for many owners at
 * once, and the owners can be found and sorted by them. No `FinderCache` is needed, unless the option `cache` is set.
 *
 * @example
 * ```ts
 * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
 *
 * const stats = aggregates(Category, {
 *   postCount: { count: 'posts', where: { published: true } },
 *   revenue: { sum: 'posts.sales.total' },
 * });
 *
 * await stats.load(em, [1, 2]); // [{ postCount: 3, revenue: '19.90' }, { postCount: 0, revenue: '0.00' }]
 * await stats.find(em, { revenue: { $gt: 1000 } }, { orderBy: { postCount: 'desc' }, limit: 10 });
 * ```
 */
export function aggregates<E extends EntityHandle, const M>(
  entity: E,
  measures: Measures<EntityOf<E>, M>,
  options: AggregatesOptions = {},
): MeasureReader<EntityOf<E>, ValuesOf<EntityOf<E>, M>> {
  if (!isEntityHandle(entity)) {
    const message = `aggregates() got ${showValue(entity)}. Pass an entity class or schema.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: entity });
  }
  const name = entityLabel(entity);
  const definitions = defineMeasures(measures, 'aggregates()', name, { perOwner: true });
  const { cache } = checkOptions('aggregates()', options, RULES, name);
  const valueCache = cache ? new AggregateCache(entity, name, definitions, cache === true ? {} : cache) : undefined;
  return createMeasureReader(
    entity,
    'aggregates()',
    (em, meta) => new OrmMeasureReader(new AggregateSource(em, meta, definitions), valueCache),
  ) as never;
}
