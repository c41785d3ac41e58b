import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { choices } from '../../base/choices.ts';
import { FinderCacheError, show } from '../../base/errors.ts';
import { dialectOf } from '../../mikro-orm/sql-client.ts';
import { Owners } from '../owners.ts';
import { hopsAlong } from '../path.ts';
import { type Counter, countersOf } from './counter.ts';
import { type CounterDefinition, USE_AGGREGATES } from './definition.ts';
import { Planner } from './planner.ts';
import { Site } from './site.ts';

/** Making a plan again takes some milliseconds. */
const MAX_SCHEMAS = 1000;

/** A definition in one ORM. It is checked when it is made, before any SQL. */
export class Tally {
  readonly owners: Owners | undefined;
  readonly counters: readonly Counter[];
  /** Those that are stored. */
  readonly slots: readonly Counter[];
  readonly #planner: Planner;
  readonly #sites = new LRUCache<string, Promise<Site>>({ max: MAX_SCHEMAS });

  constructor(em: EntityManager, owner: EntityMetadata | undefined, definitions: readonly CounterDefinition[]) {
    const { syntax } = dialectOf(em.getPlatform());
    if (syntax !== 'postgres') {
      const message = `Counters need PostgreSQL, and this database is ${syntax}. ${USE_AGGREGATES}.`;
      throw new FinderCacheError('UNSUPPORTED', message, { entity: owner?.className, value: syntax });
    }
    this.owners = owner && new Owners(owner, em.getPlatform());
    this.counters = countersOf(em, owner, definitions);
    this.#planner = new Planner(em, owner, this.counters);
    this.slots = this.#planner.slots;
  }

  siteIn(em: EntityManager, schema: string | undefined): Promise<Site> {
    const site =
      this.#sites.get(schema ?? '') ??
      this.#planner.planFor(em, schema).then((plan) => new Site(plan, this.owners, this.slots));
    this.#sites.set(schema ?? '', site);
    return site;
  }

  /** Each table whose writes can change a column, with the owner's. */
  countedTables(): [table: string, owner: string][] {
    const terms = this.counters.flatMap(({ column, terms: own }) => (column ? own : []));
    const hops = terms.flatMap(hopsAlong);
    return hops.map(({ meta }) => [meta.root.tableName, (this.owners as Owners).meta.root.tableName]);
  }

  /** All of them for none. */
  named(names: unknown): readonly Counter[] {
    if (names === undefined || names === null) return this.counters;
    return [names].flat().map((name) => {
      const counter = this.counters.find((one) => one.name === name);
      if (counter) return counter;
      const known = this.counters.map((one) => one.name);
      const message = `There is no counter ${show(name)}. ${choices(name, known)}`;
      throw new FinderCacheError('UNKNOWN_PROPERTY', message, { entity: this.owners?.meta.className, value: name });
    });
  }
}
