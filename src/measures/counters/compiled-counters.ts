import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { suggestNames } from '../../base/did-you-mean.ts';
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { dialectOf } from '../../mikro-orm/create-sql-client.ts';
import { OwnerKeys } from '../owner-keys.ts';
import { hopsAlong } from '../path.ts';
import { type CounterDefinition, USE_AGGREGATES } from './definition.ts';
import { CounterPlanner } from './planner.ts';
import { type ResolvedCounter, resolveCounters } from './resolved-counter.ts';
import { SchemaCounters } from './schema-counters.ts';

/** How many schemas' plans are kept. Making an evicted one again takes a few milliseconds. */
const MAX_SCHEMAS = 1000;

/**
 * One `counters()` call, resolved against one ORM's metadata. The constructor checks the definition, so that a mistake
 * is reported before any SQL is sent.
 */
export class CompiledCounters {
  readonly owners: OwnerKeys | undefined;
  readonly counters: readonly ResolvedCounter[];
  /** The counters that are stored, which leaves out the computed ones, in the order of the plan's slots. */
  readonly slots: readonly ResolvedCounter[];
  readonly #planner: CounterPlanner;
  readonly #bySchema = new LRUCache<string, Promise<SchemaCounters>>({ max: MAX_SCHEMAS });

  constructor(em: EntityManager, owner: EntityMetadata | undefined, definitions: readonly CounterDefinition[]) {
    const { syntax } = dialectOf(em.getPlatform());
    if (syntax !== 'postgres') {
      const message = `Counters need PostgreSQL, and this database is ${syntax}. ${USE_AGGREGATES}.`;
      throw new FinderCacheError('UNSUPPORTED', message, { entity: owner?.className, value: syntax });
    }
    this.owners = owner && new OwnerKeys(owner, em.getPlatform());
    this.counters = resolveCounters(em, owner, definitions);
    this.#planner = new CounterPlanner(em, owner, this.counters);
    this.slots = this.#planner.slots;
  }

  /** The plan and SQL names for one schema. They are made at first use, and then kept. */
  inSchema(em: EntityManager, schema: string | undefined): Promise<SchemaCounters> {
    const installed =
      this.#bySchema.get(schema ?? '') ??
      this.#planner.planFor(em, schema).then((plan) => new SchemaCounters(plan, this.owners, this.slots));
    this.#bySchema.set(schema ?? '', installed);
    return installed;
  }

  /** Each table whose writes can change a counter column, paired with the owner's table. */
  countedTables(): [table: string, owner: string][] {
    const terms = this.counters.flatMap(({ column, terms: own }) => (column ? own : []));
    const hops = terms.flatMap(hopsAlong);
    return hops.map(({ meta }) => [meta.root.tableName, (this.owners as OwnerKeys).meta.root.tableName]);
  }

  /** The counters with these names, or all of them if `names` is null or undefined. Throws for an unknown name. */
  countersNamed(names: unknown): readonly ResolvedCounter[] {
    if (names === undefined || names === null) return this.counters;
    return [names].flat().map((name) => {
      const counter = this.counters.find((one) => one.name === name);
      if (counter) return counter;
      const known = this.counters.map((one) => one.name);
      const message = `There is no counter ${showValue(name)}. ${suggestNames(name, known)}`;
      throw new FinderCacheError('UNKNOWN_PROPERTY', message, { entity: this.owners?.meta.className, value: name });
    });
  }
}
