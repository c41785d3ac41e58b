import { FinderCacheError, show } from '../../base/errors.ts';
import { checkOptions, isRecord, type Rule } from '../../base/option-rules.ts';
import { entityName, isHandle } from '../../mikro-orm/entity.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { defineMeasures } from '../definition.ts';
import { Reader, readersOf } from '../reader.ts';
import type { MeasureReader, Measures, ValuesOf } from '../types.ts';
import { Computed } from './computed.ts';
import { Kept } from './memory.ts';
import type { AggregatesOptions } from './types.ts';

const RULES: Record<string, Rule> = {
  cache: ["true, false or an object of memo's options", (v) => typeof v === 'boolean' || isRecord(v)],
};

/** Defines counts, sums and the like over an entity's collections, which are read for many owners at once. */
export function aggregates<E extends EntityHandle, const M>(
  entity: E,
  measures: Measures<EntityOf<E>, M>,
  options: AggregatesOptions = {},
): MeasureReader<EntityOf<E>, ValuesOf<EntityOf<E>, M>> {
  if (!isHandle(entity)) {
    const message = `aggregates() got ${show(entity)}. Pass an entity class or schema.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: entity });
  }
  const name = entityName(entity);
  const definitions = defineMeasures(measures, 'aggregates()', name, { perOwner: true });
  const { cache } = checkOptions('aggregates()', options, RULES, name);
  const memory = cache ? new Kept(entity, name, definitions, cache === true ? {} : cache) : undefined;
  return readersOf(
    entity,
    'aggregates()',
    (em, meta) => new Reader(new Computed(em, meta, definitions), memory),
  ) as never;
}
