// Every definition in the process, for the command line. Copies of the package share the list: see docs/formats.md.
import type { EntityManager, MikroORM } from '@mikro-orm/core';
import { entityClassOf } from '../../mikro-orm/entity.ts';
import { allMetadata } from '../../mikro-orm/metadata.ts';
import { type CountedTables, registeredCounters } from '../../tables/context/process.ts';
import type { CounterPlan } from './sql/plan.ts';
import type { Counters, CounterUpkeep } from './types.ts';

export interface RegisteredCounters extends CountedTables {
  /** Undefined for counters with no owner. */
  readonly entity: unknown;
  readonly names: readonly string[];
  readonly counters: CounterUpkeep<unknown, Record<string, unknown>> & Partial<Pick<Counters<object, object>, 'fill'>>;
  planFor(em: EntityManager): Promise<CounterPlan>;
}

const registry = registeredCounters as Set<RegisteredCounters>;

/** By what `counters()` has returned, even if another has replaced it since. */
const byCounters = new WeakMap<object, RegisteredCounters>();

export const registrationOf = (counters: unknown) => byCounters.get(counters as object);

/** The counters that both define. */
export const overlappingNames = (one: RegisteredCounters, other: RegisteredCounters) =>
  one.entity === other.entity ? one.names.filter((name) => other.names.includes(name)) : [];

/** As in the database, it replaces those of its owner that share a name with it. */
export function registerCounters(defined: RegisteredCounters): void {
  byCounters.set(defined.counters, defined);
  for (const other of registry) if (overlappingNames(defined, other).length > 0) registry.delete(other);
  registry.add(defined);
}

export const hasEntity = (orm: MikroORM, entity: unknown) =>
  allMetadata(orm).some((meta) => meta.class === entityClassOf(entity));

export const countersRegisteredFor = (orm: MikroORM): RegisteredCounters[] =>
  [...registry].filter(({ entity }) => entity === undefined || hasEntity(orm, entity));
