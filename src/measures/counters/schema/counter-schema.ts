import type { MikroORM } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../../../base/errors.ts';
import { checkOptions, optionRules } from '../../../base/option-rules.ts';
import { entityLabel } from '../../../mikro-orm/entity.ts';
import { overlappingNames, type RegisteredCounters, registrationOf } from '../registry.ts';
import type { CounterUpkeep } from '../types.ts';
import { extendSchemaTools } from './generator.ts';

/** The options of `new CounterSchema()`. */
export interface CounterSchemaOptions {
  /**
   * Migrations only install the triggers and count nothing, so writers hardly wait. Call each definition's `fill()`
   * after the migration. False by default.
   */
  online?: boolean | undefined;
}

function checkDefinitions(given: unknown): RegisteredCounters[] {
  const refuse = (value: unknown) => {
    const message = `new CounterSchema() got ${showValue(value)}. Pass an array of what counters() has returned.`;
    return new FinderCacheError('INVALID_ARGUMENT', message, { value });
  };
  if (!Array.isArray(given)) throw refuse(given);
  const all: RegisteredCounters[] = [];
  for (const item of new Set(given)) {
    const registration = registrationOf(item);
    if (!registration) throw refuse(item);
    const [twice] = all.flatMap((other) => overlappingNames(registration, other));
    if (twice !== undefined) {
      const message = `new CounterSchema() got two definitions of the counter ${showValue(twice)}. Leave one out.`;
      const entity = registration.entity ? entityLabel(registration.entity) : undefined;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { entity, value: twice });
    }
    all.push(registration);
  }
  return all;
}

/**
 * A MikroORM extension that makes counters part of the schema: migrations and the schema generator then install, change
 * and remove them. List every definition, because one that is installed and not listed is removed.
 *
 * @example
 * ```ts
 * import { MikroORM } from '@mikro-orm/postgresql';
 * import { CounterSchema, counters } from 'mikro-orm-finder-cache/counters';
 *
 * const stats = counters(Category, { postCount: { count: 'posts' } });
 * await MikroORM.init({ entities: [Category], extensions: [new CounterSchema([stats])] });
 * ```
 */
export class CounterSchema {
  readonly #definitions: readonly RegisteredCounters[];
  readonly #online: boolean;

  constructor(definitions: readonly Pick<CounterUpkeep<never, object>, 'sql'>[], options: CounterSchemaOptions = {}) {
    this.#definitions = checkDefinitions(definitions);
    this.#online = !!checkOptions('new CounterSchema()', options, { online: optionRules.flag }).online;
  }

  /**
   * Attaches the counters to an ORM's schema generator and migrator. MikroORM calls this for each item of `extensions`,
   * so an application seldom needs to.
   *
   * @example
   * ```ts
   * import { CounterSchema, counters } from 'mikro-orm-finder-cache/counters';
   *
   * const stats = counters(Category, { postCount: { count: 'posts' } });
   * new CounterSchema([stats]).register(orm);
   * ```
   */
  register(orm: MikroORM): void {
    extendSchemaTools({ orm, definitions: this.#definitions, online: this.#online });
  }
}
