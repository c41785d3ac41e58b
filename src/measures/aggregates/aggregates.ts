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

/** Defines counts, sums and the like over an entity's collections, which are read for many owners at once. */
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
  const memory = cache ? new AggregateCache(entity, name, definitions, cache === true ? {} : cache) : undefined;
  return createMeasureReader(
    entity,
    'aggregates()',
    (em, meta) => new OrmMeasureReader(new AggregateSource(em, meta, definitions), memory),
  ) as never;
}
