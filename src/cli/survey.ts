// Which entities are worth caching: for their own reads, or for those of their neighbours.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { TableName } from '../base/sql-types.ts';
import { postgresDialect } from '../database/dialects/postgres.ts';
import { regclassName } from '../database/postgres/quoting.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { MappingOptionChecker } from '../mikro-orm/mappings.ts';
import { allMetadata, storageEntitiesOf } from '../mikro-orm/metadata.ts';
import { declarationFor } from '../tables/declarations.ts';
import { buildLoadSpec, type LoadSpec } from '../tables/load-spec.ts';
import { cacheOf } from './command.ts';
import { type NeighbourEntity, neighboursOf } from './neighbours.ts';
import { countRows, type DatabaseStatistics, type TableActivity } from './statistics.ts';

/** Each write costs every process a reload. */
export const MIN_READS_PER_WRITE = 100;

const ON_ITS_OWN = 'It is read often and seldom written.';

export interface SurveyLimits {
  readonly maxRows: number;
  readonly minReads: number;
}

export interface Suggestion {
  readonly meta: EntityMetadata;
  readonly rows: number;
  readonly reads: number;
  readonly writes: number;
  reason: string;
}

/** Reads of `entity` send SQL all the same, as they need one that is not worth caching. */
export interface UncachedDependency {
  readonly entity: string;
  readonly needs: string;
  readonly message: string;
}

/** An entity whose neighbours matter. */
interface BusyEntity {
  readonly meta: EntityMetadata;
  readonly reads: number;
  /** It is cached, or suggested. */
  readonly held: boolean;
}

export const storedEntities = (orm: MikroORM) =>
  allMetadata(orm).filter(
    (meta) => !meta.embeddable && !meta.virtual && meta.root.tableName && (!meta.abstract || inheritanceOf(meta)),
  );

export function storedTableOf({ driver }: MikroORM, meta: EntityMetadata): TableName {
  const [stored] = storageEntitiesOf(meta);
  return { name: stored.tableName, schema: driver.getSchemaName(stored) };
}

export const pluralize = (count: number, noun: string) => `${count} ${noun}${count === 1 ? '' : 's'}`;

export class EntitySurvey {
  readonly #suggestions = new Map<EntityMetadata, Suggestion>();
  readonly #obstacles = new Map<string, UncachedDependency>();
  readonly #rows = new Map<EntityMetadata, number>();
  readonly #readers: BusyEntity[] = [];
  readonly #orm: MikroORM;
  readonly #statistics: DatabaseStatistics;
  readonly #limits: SurveyLimits;

  constructor(orm: MikroORM, statistics: DatabaseStatistics, limits: SurveyLimits) {
    this.#orm = orm;
    this.#statistics = statistics;
    this.#limits = limits;
  }

  async run(): Promise<{ suggestions: Suggestion[]; obstacles: UncachedDependency[] }> {
    for (const meta of storedEntities(this.#orm)) if (!meta.pivotTable) await this.#consider(meta);
    // The list grows meanwhile.
    for (const reader of this.#readers) {
      const neighbours = await neighboursOf(this.#orm, reader.meta);
      for (const one of neighbours.filter(({ eager }) => eager || reader.held)) await this.#follow(reader, one);
    }
    const mostRead = (a: Suggestion, b: Suggestion) =>
      b.reads - a.reads || a.meta.className.localeCompare(b.meta.className);
    const suggestions = [...this.#suggestions.values()].sort(mostRead);
    // What is written too often for one entity's reads may be worth it for a busier one's.
    const remains = ({ needs }: UncachedDependency) => !suggestions.some(({ meta }) => meta.className === needs);
    return { suggestions, obstacles: [...this.#obstacles.values()].filter(remains) };
  }

  async #consider(meta: EntityMetadata): Promise<void> {
    const reads = this.#activity(meta)?.reads ?? 0;
    const isCached = this.#isCached(meta);
    const reader = { meta, reads, held: isCached && !this.#unserved(meta) };
    if (reader.held) this.#readers.push(reader);
    else if (reads < this.#limits.minReads || (await this.#rowsOf(meta)) === 0) return;
    else if (isCached || (await this.#objection(meta, reads))) this.#readers.push(reader);
    else await this.#suggest(meta, reads, ON_ITS_OWN);
  }

  async #follow(reader: BusyEntity, neighbour: NeighbourEntity): Promise<void> {
    const { meta, why } = neighbour;
    // A join need not scan the table for each read, and an entity that is cached already may have few of those.
    const reads = Math.max(reader.reads, this.#activity(meta)?.reads ?? 0, this.#limits.minReads);
    const [entity, isCached] = [reader.meta.className, this.#isCached(meta)];
    const objection = isCached ? this.#unserved(meta) : await this.#objection(meta, reads);
    if (reader.held) await this.#noteObstacles(entity, neighbour, objection, reads);
    if (isCached) return;
    const reason = reader.held ? `Reads of ${entity} send SQL without it: ${why}.` : `Busy ${entity} loads it: ${why}.`;
    const listed = this.#suggestions.get(meta);
    if (listed) {
      if (listed.reason === ON_ITS_OWN && meta !== reader.meta) listed.reason += ` ${reason}`;
    } else if (objection) {
      if (!this.#readers.some((other) => other.meta === meta)) this.#readers.push({ meta, reads, held: false });
    } else if (reader.held || (await this.#rowsOf(meta)) > 0) await this.#suggest(meta, reads, reason);
  }

  async #suggest(meta: EntityMetadata, demand: number, reason: string): Promise<void> {
    const { reads } = this.#activity(meta) as TableActivity;
    this.#suggestions.set(meta, { meta, rows: await this.#rowsOf(meta), reads, writes: this.#writes(meta), reason });
    this.#readers.push({ meta, reads: demand, held: true });
  }

  async #noteObstacles(entity: string, { meta, pivot, why }: NeighbourEntity, own: string | undefined, reads: number) {
    // A pivot is cached with its two sides.
    const objection = own ?? (pivot && (await this.#objection(pivot, reads)));
    if (!objection) return;
    const needs = (own || !pivot ? meta : pivot).className;
    const message = `Reads of ${entity} still send SQL. They need ${needs}, as ${why}, and ${needs} ${objection}.`;
    this.#obstacles.set(`${entity} ${needs}`, { entity, needs, message });
  }

  /** Why an entity should not be cached for the sake of so many reads. */
  async #objection(meta: EntityMetadata, reads: number): Promise<string | undefined> {
    const [activity, { maxRows }] = [this.#activity(meta), this.#limits];
    if (!activity) return 'has no table in this database';
    if (activity.isView) return 'is a view or a foreign table, whose writes are not counted';
    if (activity.rowSecurity) return 'has row-level security';
    const { rowRefusal } = this.#plan(meta);
    if (rowRefusal?.reason === 'volatile') return `cannot be cached: ${rowRefusal.cause}`;
    if ((await this.#rowsOf(meta)) > maxRows) return `is too large: it has more than ${pluralize(maxRows, 'row')}`;
    const writes = this.#writes(meta);
    if (writes * MIN_READS_PER_WRITE <= reads) return undefined;
    const others = writes > activity.writes ? ', with those to the tables that its rows are made from' : '';
    return `is written too often: ${pluralize(writes, 'write')}${others}`;
  }

  #isCached(meta: EntityMetadata): boolean {
    return !!(declarationFor(meta) ?? cacheOf(this.#orm)?.cachedOrm.tables.get(meta.class));
  }

  /** Why memory does not answer the EntityManager for an entity that is cached. */
  #unserved(meta: EntityMetadata): string | undefined {
    const table = cacheOf(this.#orm)?.cachedOrm.tables.get(meta.class);
    const { mode, entityManager, enabled } = {
      ...declarationFor(meta)?.options,
      ...table?.options,
      ...table?.settings,
    };
    if (mode === 'rows') return "has mode: 'rows'";
    if (enabled === false) return 'has enabled: false';
    return entityManager === false ? 'has entityManager: false' : undefined;
  }

  #activity(meta: EntityMetadata): TableActivity | undefined {
    return meta.virtual ? undefined : this.#statistics.tables.get(regclassName(storedTableOf(this.#orm, meta)));
  }

  #plan(meta: EntityMetadata): LoadSpec {
    const database = { dialect: postgresDialect };
    return buildLoadSpec({ orm: this.#orm, database, unknownOptions: new MappingOptionChecker() }, meta, {});
  }

  /** Also to the tables that its formulas read, and to the owners of its one-to-ones: those expire it, cached or not. */
  #writes(meta: EntityMetadata): number {
    const tables = new Set(this.#plan(meta).rowSources.map((source) => this.#activity(source)));
    return [...tables].reduce((sum, table) => sum + (table?.writes ?? 0), 0);
  }

  /** Exact up to `maxRows`, where the table can be read. */
  async #rowsOf(meta: EntityMetadata): Promise<number> {
    const { estimate = 0, rowSecurity } = this.#activity(meta) ?? {};
    const count = () => countRows(this.#orm, storedTableOf(this.#orm, meta), this.#limits.maxRows + 1);
    if (!this.#rows.has(meta)) this.#rows.set(meta, (rowSecurity ? undefined : await count()) ?? estimate);
    return this.#rows.get(meta) as number;
  }
}
