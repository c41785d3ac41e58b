import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, show } from '../../base/errors.ts';
import { checkOptions, rules } from '../../base/option-rules.ts';
import { entityName, isHandle, nameOf } from '../../mikro-orm/entity.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { checkManager } from '../../mikro-orm/manager.ts';
import { metadataFor } from '../../mikro-orm/metadata.ts';
import { Reader, readersOf } from '../reader.ts';
import { audit } from './audit.ts';
import { type Defined, isKnownTo, noteDefined } from './defined.ts';
import { type CounterDefinition, defineCounters } from './definition.ts';
import { fill } from './fill.ts';
import { increment, loadOwnerless, reset } from './manual.ts';
import { explained } from './not-ready.ts';
import { hideCountersEverywhere } from './schema-diff.ts';
import { settle } from './settle.ts';
import { downOf, identityOf, type MigrationOptions, upOf } from './sql/migration.ts';
import { Stored } from './stored.ts';
import { Tally } from './tally.ts';
import type {
  CounterDefinitions,
  Counters,
  GlobalCounters,
  GlobalDefinitions,
  ManualIn,
  StoredIn,
  ValuesOfCounters,
} from './types.ts';

type Member = (em: EntityManager, ...args: unknown[]) => Promise<unknown>;
type TallyFor = (em: EntityManager, call: string) => Tally;
type SqlOptions = MigrationOptions & { schema?: string };

const SQL_RULES = { schema: rules.name, online: rules.flag, keep: rules.flag };

function talliesOf(entity: unknown, definitions: readonly CounterDefinition[]): TallyFor {
  const tallies = new WeakMap<object, Tally>();
  return (em, call) => {
    const orm = checkManager(em, call).getMetadata();
    if (!tallies.has(orm))
      tallies.set(orm, new Tally(em, entity ? metadataFor(em, entity, 'counters()') : undefined, definitions));
    return tallies.get(orm) as Tally;
  };
}

function countingOf(entity: unknown, tallyFor: TallyFor): Defined['counting'] {
  return (orm) => {
    try {
      return entity && isKnownTo(orm, entity) ? tallyFor(orm.em, 'counters()').countedTables() : [];
    } catch {
      // The application's write must go on. Whoever uses the definition is told what is wrong with it.
      return [];
    }
  };
}

function upkeep(tallyFor: TallyFor, entity: string | undefined): Record<string, Member> {
  return {
    async sql(orm, options = {}) {
      const given = (orm as { em?: EntityManager } | undefined)?.em ?? orm;
      if (typeof given?.fork !== 'function') {
        throw new FinderCacheError('INVALID_ARGUMENT', `sql() got ${show(orm)}. Pass the ORM.`, { entity, value: orm });
      }
      const em = given.fork();
      const { schema = em.schema, ...rest } = checkOptions('sql()', options as SqlOptions, SQL_RULES, entity);
      const { plan } = await tallyFor(em, 'sql()').siteIn(em, schema);
      return { up: upOf(plan, rest), down: downOf(identityOf(plan), rest) };
    },
    verify: (em, options) => audit(tallyFor(em, 'verify()'), em, options, { mends: false }),
    repair: (em, options) => audit(tallyFor(em, 'repair()'), em, options, { mends: true }),
    settle: (em) => settle(tallyFor(em, 'settle()'), em),
  };
}

const owned = (entity: unknown, tallyFor: TallyFor): Record<string, Member> => ({
  ...readersOf(entity, 'counters()', (em) => new Reader(new Stored(tallyFor(em, 'counters()')), undefined)),
  increment: (em, owner, name, by) => increment(tallyFor(em, 'increment()'), em, owner, name, by),
  reset: (em, owner, name) => reset(tallyFor(em, 'reset()'), em, owner, name),
  fill: (em, options) => fill(tallyFor(em, 'fill()'), em, options),
});

const ownerless = (tallyFor: TallyFor): Record<string, Member> => ({
  get: (em) => loadOwnerless(tallyFor(em, 'get()'), em, undefined),
  load: (em, names) => loadOwnerless(tallyFor(em, 'load()'), em, names),
  increment: (em, name, by) => increment(tallyFor(em, 'increment()'), em, undefined, name, by),
  reset: (em, name) => reset(tallyFor(em, 'reset()'), em, undefined, name),
});

/** Defines counts and sums that triggers keep, in the owner's columns or in a ledger. PostgreSQL only. */
export function counters<E extends EntityHandle, const M, R>(
  entity: E,
  definitions: CounterDefinitions<EntityOf<E>, M, R>,
): Counters<EntityOf<E>, ValuesOfCounters<EntityOf<E>, M, R>, StoredIn<M>[keyof M], ManualIn<M>[keyof M]>;
/** Defines manual counters that belong to no entity. */
export function counters<const M, R>(
  definitions: GlobalDefinitions<M, R>,
): GlobalCounters<ValuesOfCounters<object, M, R>, ManualIn<M>[keyof M]>;
export function counters(...args: unknown[]): unknown {
  const [entity, given] = args.length > 1 || nameOf(args[0]) !== undefined ? args : [undefined, args[0]];
  if ((args.length > 1 || entity) && !isHandle(entity)) {
    const message = `counters() got ${show(entity)}. Pass an entity class or schema.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: entity });
  }
  const name = entity ? entityName(entity) : undefined;
  const definitions = defineCounters(given, name);
  const names = definitions.flatMap((one) => (one.kind === 'computed' ? [] : one.name));
  const tallyFor = talliesOf(entity, definitions);
  const explaining = (member: Member): Member => {
    return async (em, ...rest) => {
      try {
        return await member(em, ...rest);
      } catch (error) {
        throw explained(error, name, names);
      }
    };
  };
  const members = Object.entries({
    ...upkeep(tallyFor, name),
    ...(entity ? owned(entity, tallyFor) : ownerless(tallyFor)),
  });
  const made = Object.fromEntries(members.map(([key, member]) => [key, explaining(member)]));
  const planFor = async (em: EntityManager) => (await tallyFor(em, 'counters()').siteIn(em, em.schema)).plan;
  hideCountersEverywhere();
  noteDefined({ entity, names, counters: made as never, planFor, counting: countingOf(entity, tallyFor) });
  return made;
}
