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

/** A table needs this many reads per write to be worth caching, as each write costs every process a reload. */
export const MIN_READS_PER_WRITE = 100;

const ON_ITS_OWN = 'It is read often and seldom written.';

interface SurveyLimits {
  readonly maxRows: number;
  readonly minReads: number;
}

interface Suggestion {
  readonly meta: EntityMetadata;
  readonly rows: number;
  readonly reads: number;
  readonly writes: number;
  reason: string;
}

/** Says that reads of `entity` would still send SQL, because they need an entity that is not worth caching. */
interface UncachedDependency {
  readonly entity: string;
  readonly needs: string;
  readonly message: string;
}

/** An entity whose neighbours are worth examining, because it is cached or often read. */
interface BusyEntity {
  readonly meta: EntityMetadata;
  readonly reads: number;
  /** Whether memory serves it already, or it is being suggested. */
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

/** Decides which entities are worth caching, either for their own reads or because another entity's reads need them. */
export class EntitySurvey {
  readonly #suggestions = new Map<EntityMetadata, Suggestion>();
  readonly #obstacles = new Map<string, UncachedDependency>();
  readonly #rows = new Map<EntityMetadata, number>();
  readonly #busyEntities: BusyEntity[] = [];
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
    // `#follow` appends to this list during the loop.
    for (const busy of this.#busyEntities) {
      const neighbours = await neighboursOf(this.#orm, busy.meta);
      for (const one of neighbours.filter(({ eager }) => eager || busy.held)) await this.#follow(busy, one);
    }
    const mostRead = (a: Suggestion, b: Suggestion) =>
      b.reads - a.reads || a.meta.className.localeCompare(b.meta.className);
    const suggestions = [...this.#suggestions.values()].sort(mostRead);
    // An entity that is written too often for one entity's reads may still be suggested for a busier one's.
    const remains = ({ needs }: UncachedDependency) => !suggestions.some(({ meta }) => meta.className === needs);
    return { suggestions, obstacles: [...this.#obstacles.values()].filter(remains) };
  }

  async #consider(meta: EntityMetadata): Promise<void> {
    const reads = this.#activity(meta)?.reads ?? 0;
    const isCached = this.#isCached(meta);
    const busy = { meta, reads, held: isCached && !this.#unserved(meta) };
    if (busy.held) this.#busyEntities.push(busy);
    else if (reads < this.#limits.minReads || (await this.#rowsOf(meta)) === 0) return;
    else if (isCached || (await this.#objection(meta, reads))) this.#busyEntities.push(busy);
    else await this.#suggest(meta, reads, ON_ITS_OWN);
  }

  async #follow(busy: BusyEntity, neighbour: NeighbourEntity): Promise<void> {
    const { meta, why } = neighbour;
    // The table's own scans understate the demand: a join need not scan it for each read, and a cached owner hardly
    // sends any.
    const reads = Math.max(busy.reads, this.#activity(meta)?.reads ?? 0, this.#limits.minReads);
    const [entity, isCached] = [busy.meta.className, this.#isCached(meta)];
    const objection = isCached ? this.#unserved(meta) : await this.#objection(meta, reads);
    if (busy.held) await this.#noteObstacles(entity, neighbour, objection, reads);
    if (isCached) return;
    const reason = busy.held ? `Reads of ${entity} send SQL without it: ${why}.` : `Busy ${entity} loads it: ${why}.`;
    const listed = this.#suggestions.get(meta);
    if (listed) {
      if (listed.reason === ON_ITS_OWN && meta !== busy.meta) listed.reason += ` ${reason}`;
    } else if (objection) {
      if (!this.#busyEntities.some((other) => other.meta === meta))
        this.#busyEntities.push({ meta, reads, held: false });
    } else if (busy.held || (await this.#rowsOf(meta)) > 0) await this.#suggest(meta, reads, reason);
  }

  async #suggest(meta: EntityMetadata, demand: number, reason: string): Promise<void> {
    const { reads } = this.#activity(meta) as TableActivity;
    this.#suggestions.set(meta, { meta, rows: await this.#rowsOf(meta), reads, writes: this.#writes(meta), reason });
    this.#busyEntities.push({ meta, reads: demand, held: true });
  }

  async #noteObstacles(entity: string, { meta, pivot, why }: NeighbourEntity, own: string | undefined, reads: number) {
    // A pivot table is cached along with its two sides, so it must be worth caching too.
    const objection = own ?? (pivot && (await this.#objection(pivot, reads)));
    if (!objection) return;
    const needs = (own || !pivot ? meta : pivot).className;
    const message = `Reads of ${entity} still send SQL. They need ${needs}, as ${why}, and ${needs} ${objection}.`;
    this.#obstacles.set(`${entity} ${needs}`, { entity, needs, message });
  }

  /** Why an entity is not worth caching for this many reads, if it is not. */
  async #objection(meta: EntityMetadata, reads: number): Promise<string | undefined> {
    const [activity, { maxRows }] = [this.#activity(meta), this.#limits];
    if (!activity) return 'has no table in this database';
    if (activity.isView) return 'is a view or a foreign table, whose writes are not counted';
    if (activity.rowSecurity) return 'has row-level security';
    const { rowRefusal } = this.#loadSpec(meta);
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

  /** Why a cached entity does not serve EntityManager reads, if it does not. */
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

  #loadSpec(meta: EntityMetadata): LoadSpec {
    const database = { dialect: postgresDialect };
    return buildLoadSpec({ orm: this.#orm, database, unknownOptions: new MappingOptionChecker() }, meta, {});
  }

  /**
   * The writes that would expire the entity: to its own table, to those that its formulas read, and to the owners of
   * its one-to-ones, whether those are cached or not.
   */
  #writes(meta: EntityMetadata): number {
    const tables = new Set(this.#loadSpec(meta).rowSources.map((source) => this.#activity(source)));
    return [...tables].reduce((sum, table) => sum + (table?.writes ?? 0), 0);
  }

  /** The entity's row count. It is exact up to `maxRows` if the table can be read, and otherwise an estimate. */
  async #rowsOf(meta: EntityMetadata): Promise<number> {
    const { estimate = 0, rowSecurity } = this.#activity(meta) ?? {};
    const count = () => countRows(this.#orm, storedTableOf(this.#orm, meta), this.#limits.maxRows + 1);
    if (!this.#rows.has(meta)) this.#rows.set(meta, (rowSecurity ? undefined : await count()) ?? estimate);
    return this.#rows.get(meta) as number;
  }
}
