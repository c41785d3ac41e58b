// Every definition in the process, for the command line. Copies of the package share the list: see docs/formats.md.
import type { EntityManager, MikroORM } from '@mikro-orm/core';
import { classOf } from '../../mikro-orm/entity.ts';
import { allMetadata } from '../../mikro-orm/metadata.ts';
import { type CountedTables, registeredCounters } from '../../tables/context/process.ts';
import type { Plan } from './sql/plan.ts';
import type { Counters, CounterUpkeep } from './types.ts';

export interface Defined extends CountedTables {
  /** Undefined for counters with no owner. */
  readonly entity: unknown;
  readonly names: readonly string[];
  readonly counters: CounterUpkeep<unknown, Record<string, unknown>> & Partial<Pick<Counters<object, object>, 'fill'>>;
  planFor(em: EntityManager): Promise<Plan>;
}

const all = registeredCounters as Set<Defined>;

/** By what `counters()` has returned, even if another has replaced it since. */
const byCounters = new WeakMap<object, Defined>();

export const definitionOf = (counters: unknown) => byCounters.get(counters as object);

/** The counters that both define. */
export const overlap = (one: Defined, other: Defined) =>
  one.entity === other.entity ? one.names.filter((name) => other.names.includes(name)) : [];

/** As in the database, it replaces those of its owner that share a name with it. */
export function noteDefined(defined: Defined): void {
  byCounters.set(defined.counters, defined);
  for (const other of all) if (overlap(defined, other).length > 0) all.delete(other);
  all.add(defined);
}

export const isKnownTo = (orm: MikroORM, entity: unknown) =>
  allMetadata(orm).some((meta) => meta.class === classOf(entity));

export const definedFor = (orm: MikroORM): Defined[] =>
  [...all].filter(({ entity }) => entity === undefined || isKnownTo(orm, entity));
