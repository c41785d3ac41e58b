import type { MikroORM } from '@mikro-orm/core';
import { FinderCacheError, show } from '../../../base/errors.ts';
import { checkOptions, rules } from '../../../base/option-rules.ts';
import { entityName } from '../../../mikro-orm/entity.ts';
import { type Defined, definitionOf, overlap } from '../defined.ts';
import type { CounterUpkeep } from '../types.ts';
import { extendSchemaTools } from './generator.ts';

export interface CounterSchemaOptions {
  /** Its SQL counts nothing, so writers hardly wait. Call each definition's `fill()` after the migration. */
  online?: boolean | undefined;
}

function definitionsIn(given: unknown): Defined[] {
  const refuse = (value: unknown) => {
    const message = `new CounterSchema() got ${show(value)}. Pass an array of what counters() has returned.`;
    return new FinderCacheError('INVALID_ARGUMENT', message, { value });
  };
  if (!Array.isArray(given)) throw refuse(given);
  const all: Defined[] = [];
  for (const item of new Set(given)) {
    const defined = definitionOf(item);
    if (!defined) throw refuse(item);
    const [twice] = all.flatMap((other) => overlap(defined, other));
    if (twice !== undefined) {
      const message = `new CounterSchema() got two definitions of the counter ${show(twice)}. Leave one out.`;
      const entity = defined.entity ? entityName(defined.entity) : undefined;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { entity, value: twice });
    }
    all.push(defined);
  }
  return all;
}

/**
 * An extension with which MikroORM's migrations and schema generator install, change and remove counters.
 * It must list them all: those that it finds installed and does not list are removed.
 *
 * @example
 * ```ts
 * import { MikroORM } from '@mikro-orm/postgresql';
 * import { CounterSchema, counters } from 'mikro-orm-finder-cache/counters';
 *
 * const tallies = counters(Category, { postCount: { count: 'posts' } });
 * await MikroORM.init({ entities: [Category], extensions: [new CounterSchema([tallies])] });
 * ```
 */
export class CounterSchema {
  readonly #definitions: readonly Defined[];
  readonly #online: boolean;

  constructor(definitions: readonly Pick<CounterUpkeep<never, object>, 'sql'>[], options: CounterSchemaOptions = {}) {
    this.#definitions = definitionsIn(definitions);
    this.#online = !!checkOptions('new CounterSchema()', options, { online: rules.flag }).online;
  }

  /** MikroORM calls it for each of its `extensions`. */
  register(orm: MikroORM): void {
    extendSchemaTools({ orm, definitions: this.#definitions, online: this.#online });
  }
}
