// The list of all `counters()` calls in this process, which the command line and each `FinderCache` read. Copies of the
// package share it: see docs/formats.md.
import type { EntityManager, MikroORM } from '@mikro-orm/core';
import { exactMetadata } from '../../mikro-orm/metadata.ts';
import { type CountedTables, registeredCounters } from '../../tables/context/process.ts';
import type { CounterPlan } from './sql/plan.ts';
import type { Counters, CounterUpkeep } from './types.ts';

/** One `counters()` call. Other copies of the package read these fields, so their names must not change. */
export interface RegisteredCounters extends CountedTables {
  /** The owner's class or schema. Undefined for counters with no owner. */
  readonly entity: unknown;
  readonly names: readonly string[];
  readonly counters: CounterUpkeep<unknown, Record<string, unknown>> & Partial<Pick<Counters<object, object>, 'fill'>>;
  planFor(em: EntityManager): Promise<CounterPlan>;
}

const registry = registeredCounters as Set<RegisteredCounters>;

/** Each registration by the object that `counters()` returned. It stays here even if another has replaced it since. */
const byCounters = new WeakMap<object, RegisteredCounters>();

export const registrationOf = (counters: unknown) => byCounters.get(counters as object);

/** The names of the counters that both calls define for the same owner. */
export const overlappingNames = (one: RegisteredCounters, other: RegisteredCounters) =>
  one.entity === other.entity ? one.names.filter((name) => other.names.includes(name)) : [];

/** Registers a call. As `up` does in the database, it replaces those of the same owner that share a counter's name. */
export function registerCounters(registration: RegisteredCounters): void {
  byCounters.set(registration.counters, registration);
  for (const other of registry) if (overlappingNames(registration, other).length > 0) registry.delete(other);
  registry.add(registration);
}

export const countersRegisteredFor = (orm: MikroORM): RegisteredCounters[] =>
  [...registry].filter(({ entity }) => entity === undefined || exactMetadata(orm, entity));
