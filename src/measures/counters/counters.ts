import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, optionRules } from '../../base/option-rules.ts';
import { checkEntityManager } from '../../mikro-orm/check-manager.ts';
import { entityLabel, entityNameOf, isEntityHandle } from '../../mikro-orm/entity.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { requireMetadata } from '../../mikro-orm/metadata.ts';
import { createMeasureReader, OrmMeasureReader } from '../reader.ts';
import { auditCounters } from './audit.ts';
import { backfill } from './backfill.ts';
import { CompiledCounters } from './compiled-counters.ts';
import { CounterSource } from './counter-source.ts';
import { type CounterDefinition, defineCounters } from './definition.ts';
import { incrementManual, loadOwnerless, resetManual } from './manual.ts';
import { translateNotReady } from './not-ready.ts';
import { hasEntity, type RegisteredCounters, registerCounters } from './registry.ts';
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
  const tallies = new WeakMap<object, CompiledCounters>();
  return (em, call) => {
    const orm = checkEntityManager(em, call).getMetadata();
    if (!tallies.has(orm))
      tallies.set(
        orm,
        new CompiledCounters(em, entity ? requireMetadata(em, entity, 'counters()') : undefined, definitions),
      );
    return tallies.get(orm) as CompiledCounters;
  };
}

/** Returns the function by which a `FinderCache` learns which writes change this owner's counter columns. */
function countedTablesGetter(entity: unknown, tallyFor: CompiledFor): RegisteredCounters['counting'] {
  return (orm) => {
    try {
      return entity && hasEntity(orm, entity) ? tallyFor(orm.em, 'counters()').countedTables() : [];
    } catch {
      // An invalid definition must not fail the application's write. Its own methods report the error.
      return [];
    }
  };
}

function upkeepMethods(tallyFor: CompiledFor, entity: string | undefined): Record<string, CounterMethod> {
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
      const { plan } = await tallyFor(em, 'sql()').inSchema(em, schema);
      return { up: upSql(plan, rest), down: downSql(definitionIdentityOf(plan), rest) };
    },
    verify: (em, options) => auditCounters(tallyFor(em, 'verify()'), em, options, { mends: false }),
    repair: (em, options) => auditCounters(tallyFor(em, 'repair()'), em, options, { mends: true }),
    settle: (em) => settleLedger(tallyFor(em, 'settle()'), em),
  };
}

const ownerMethods = (entity: unknown, tallyFor: CompiledFor): Record<string, CounterMethod> => ({
  ...createMeasureReader(
    entity,
    'counters()',
    (em) => new OrmMeasureReader(new CounterSource(tallyFor(em, 'counters()')), undefined),
  ),
  increment: (em, owner, name, by) => incrementManual(tallyFor(em, 'increment()'), em, owner, name, by),
  reset: (em, owner, name) => resetManual(tallyFor(em, 'reset()'), em, owner, name),
  fill: (em, options) => backfill(tallyFor(em, 'fill()'), em, options),
});

const ownerlessMethods = (tallyFor: CompiledFor): Record<string, CounterMethod> => ({
  get: (em) => loadOwnerless(tallyFor(em, 'get()'), em, undefined),
  load: (em, names) => loadOwnerless(tallyFor(em, 'load()'), em, names),
  increment: (em, name, by) => incrementManual(tallyFor(em, 'increment()'), em, undefined, name, by),
  reset: (em, name) => resetManual(tallyFor(em, 'reset()'), em, undefined, name),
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
  const tallyFor = compilerPerOrm(entity, definitions);
  const explaining = (member: CounterMethod): CounterMethod => {
    return async (em, ...rest) => {
      try {
        return await member(em, ...rest);
      } catch (error) {
        throw translateNotReady(error, name, names);
      }
    };
  };
  const members = Object.entries({
    ...upkeepMethods(tallyFor, name),
    ...(entity ? ownerMethods(entity, tallyFor) : ownerlessMethods(tallyFor)),
  });
  const made = Object.fromEntries(members.map(([key, member]) => [key, explaining(member)]));
  const planFor = async (em: EntityManager) => (await tallyFor(em, 'counters()').inSchema(em, em.schema)).plan;
  hideCountersEverywhere();
  registerCounters({
    entity,
    names,
    counters: made as never,
    planFor,
    counting: countedTablesGetter(entity, tallyFor),
  });
  return made;
}
