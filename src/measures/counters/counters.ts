import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { getOrInsert } from '../../base/maps.ts';
import { checkOptions, optionRules } from '../../base/option-rules.ts';
import { checkEntityManager } from '../../mikro-orm/check-manager.ts';
import { entityLabel, entityNameOf, isEntityHandle } from '../../mikro-orm/entity.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { exactMetadata, requireMetadata } from '../../mikro-orm/metadata.ts';
import { createMeasureReader, namesUnlessIndex, OrmMeasureReader } from '../reader.ts';
import { auditCounters } from './audit.ts';
import { backfill } from './backfill.ts';
import { CompiledCounters } from './compiled-counters.ts';
import { CounterSource } from './counter-source.ts';
import { type CounterDefinition, defineCounters } from './definition.ts';
import { incrementManual, loadOwnerless, resetManual } from './manual.ts';
import { translateNotReady } from './not-ready.ts';
import { type RegisteredCounters, registerCounters } from './registry.ts';
import { hideCountersEverywhere } from './schema-diff.ts';
import { settleLedger } from './settle.ts';
import { definitionIdentityOf, downSql, type MigrationOptions, upSql } from './sql/migration.ts';
import type {
  CounterDefinitions,
  Counters,
  GlobalCounters,
  GlobalDefinitions,
  ManualIn,
  StoredIn,
  ValuesOfCounters,
} from './types.ts';

type CounterMethod = (em: EntityManager, ...args: unknown[]) => Promise<unknown>;
type CompiledFor = (em: EntityManager, call: string) => CompiledCounters;
type SqlOptions = MigrationOptions & { schema?: string };

const SQL_RULES = { schema: optionRules.name, online: optionRules.flag, keep: optionRules.flag };

/** Returns a function that compiles the definitions for an EntityManager's ORM, once for each ORM. */
function compilerPerOrm(entity: unknown, definitions: readonly CounterDefinition[]): CompiledFor {
  const compiledByOrm = new WeakMap<object, CompiledCounters>();
  const compile = (em: EntityManager) =>
    new CompiledCounters(em, entity ? requireMetadata(em, entity, 'counters()') : undefined, definitions);
  return (em, call) => getOrInsert(compiledByOrm, checkEntityManager(em, call).getMetadata(), () => compile(em));
}

/** Returns the function by which a `FinderCache` learns which writes change this owner's counter columns. */
function countedTablesGetter(entity: unknown, compiledFor: CompiledFor): RegisteredCounters['counting'] {
  return (orm) => {
    try {
      return entity && exactMetadata(orm, entity) ? compiledFor(orm.em, 'counters()').countedTables() : [];
    } catch {
      // An invalid definition must not fail the application's write. Its own methods report the error.
      return [];
    }
  };
}

function upkeepMethods(compiledFor: CompiledFor, entity: string | undefined): Record<string, CounterMethod> {
  return {
    async sql(orm, options = {}) {
      const given = (orm as { em?: EntityManager } | undefined)?.em ?? orm;
      if (typeof given?.fork !== 'function') {
        throw new FinderCacheError('INVALID_ARGUMENT', `sql() got ${showValue(orm)}. Pass the ORM.`, {
          entity,
          value: orm,
        });
      }
      const em = given.fork();
      const { schema = em.schema, ...rest } = checkOptions('sql()', options as SqlOptions, SQL_RULES, entity);
      const { plan } = await compiledFor(em, 'sql()').inSchema(em, schema);
      return { up: upSql(plan, rest), down: downSql(definitionIdentityOf(plan), rest) };
    },
    verify: (em, options) => auditCounters(compiledFor(em, 'verify()'), em, options, { repairs: false }),
    repair: (em, options) => auditCounters(compiledFor(em, 'repair()'), em, options, { repairs: true }),
    settle: (em) => settleLedger(compiledFor(em, 'settle()'), em),
  };
}

const ownerMethods = (entity: unknown, compiledFor: CompiledFor): Record<string, CounterMethod> => ({
  ...createMeasureReader(
    entity,
    'counters()',
    (em) => new OrmMeasureReader(new CounterSource(compiledFor(em, 'counters()')), undefined),
  ),
  increment: (em, owner, name, by) => incrementManual(compiledFor(em, 'increment()'), em, owner, name, by),
  reset: (em, owner, name) => resetManual(compiledFor(em, 'reset()'), em, owner, name),
  fill: (em, options) => backfill(compiledFor(em, 'fill()'), em, options),
});

const ownerlessMethods = (compiledFor: CompiledFor): Record<string, CounterMethod> => ({
  get: (em, names) => loadOwnerless(compiledFor(em, 'get()'), em, namesUnlessIndex(names)),
  load: (em, names) => loadOwnerless(compiledFor(em, 'load()'), em, names),
  increment: (em, name, by) => incrementManual(compiledFor(em, 'increment()'), em, undefined, name, by),
  reset: (em, name) => resetManual(compiledFor(em, 'reset()'), em, undefined, name),
});

/**
 * Defines counts and sums for each row of an entity, which PostgreSQL stores and its triggers keep exact, whoever
 * writes. A counter is stored in the entity's property of the same name or, with `storage: 'ledger'`, in a table of its
 * own. A migration must install the triggers first: see `CounterSchema` and `sql()`.
 *
 * @example
 * ```ts
 * import { counters } from 'mikro-orm-finder-cache/counters';
 *
 * const stats = counters(Category, {
 *   postCount: { count: 'posts', where: { published: true } },
 *   revenue: { sum: 'posts.sales.total', storage: 'ledger' },
 *   visits: { manual: true },
 * });
 *
 * const { postCount, revenue } = await stats.get(em, 1);
 * const busiest = await stats.find(em, {}, { orderBy: { postCount: 'desc' }, limit: 10 });
 * ```
 */
export function counters<E extends EntityHandle, const M, R>(
  entity: E,
  definitions: CounterDefinitions<EntityOf<E>, M, R>,
): Counters<EntityOf<E>, ValuesOfCounters<EntityOf<E>, M, R>, StoredIn<M>[keyof M], ManualIn<M>[keyof M]>;
/**
 * Defines manual counters that belong to no entity. They need PostgreSQL, and a migration that installs them.
 *
 * @example
 * ```ts
 * import { counters } from 'mikro-orm-finder-cache/counters';
 *
 * const totals = counters({ signups: { manual: true } });
 * await totals.increment(em, 'signups');
 * const { signups } = await totals.get(em);
 * ```
 */
export function counters<const M, R>(
  definitions: GlobalDefinitions<M, R>,
): GlobalCounters<ValuesOfCounters<object, M, R>, ManualIn<M>[keyof M]>;
export function counters(...args: unknown[]): unknown {
  const [entity, given] = args.length > 1 || entityNameOf(args[0]) !== undefined ? args : [undefined, args[0]];
  if ((args.length > 1 || entity) && !isEntityHandle(entity)) {
    const message = `counters() got ${showValue(entity)}. Pass an entity class or schema.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: entity });
  }
  const name = entity ? entityLabel(entity) : undefined;
  const definitions = defineCounters(given, name);
  const names = definitions.flatMap((one) => (one.kind === 'computed' ? [] : one.name));
  const compiledFor = compilerPerOrm(entity, definitions);
  const withNotReadyError = (method: CounterMethod): CounterMethod => {
    return async (em, ...rest) => {
      try {
        return await method(em, ...rest);
      } catch (error) {
        throw translateNotReady(error, name, names);
      }
    };
  };
  const methods = Object.entries({
    ...upkeepMethods(compiledFor, name),
    ...(entity ? ownerMethods(entity, compiledFor) : ownerlessMethods(compiledFor)),
  });
  const result = Object.fromEntries(methods.map(([key, method]) => [key, withNotReadyError(method)]));
  const planFor = async (em: EntityManager) => (await compiledFor(em, 'counters()').inSchema(em, em.schema)).plan;
  hideCountersEverywhere();
  registerCounters({
    entity,
    names,
    counters: result as never,
    planFor,
    counting: countedTablesGetter(entity, compiledFor),
  });
  return result;
}
