import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { EventType } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import type { Codecs } from '../base/column-types/field.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { Data, Query, TableName } from '../base/sql.ts';
import { keyText } from '../base/structural.ts';
import type { Telemetry } from '../base/telemetry.ts';
import type { Database } from '../database/database.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { allMetadata, storageOf } from '../mikro-orm/metadata.ts';
import { normalizeSchema, sourceNamesOf, tablesIn } from '../mikro-orm/table-names.ts';
import { Churn } from './churn.ts';
import { Columns } from './columns.ts';
import { TableMonitor } from './monitor.ts';
import type { Settings, TableOptions } from './options/options.ts';
import type { Plan } from './plan.ts';
import { planTable } from './plan.ts';
import type { PlanHost } from './planner.ts';
import { TableKeys } from './table-keys.ts';

export interface TableHost extends PlanHost {
  readonly database: Database;
  readonly telemetry: Telemetry;
}

/** Beside those that have a snapshot. A lookup of several keys in SQL needs its schema's description too. */
const MORE_SCHEMAS = 2000;
const MIN_DESCRIPTION_MS = 1000;

/** What is known of one cached entity in one ORM, whoever asks. Loads need no more of it than this. */
export class DeclaredTable {
  readonly orm: MikroORM;
  readonly database: Database;
  readonly meta: EntityMetadata;
  readonly name: string;
  readonly options: TableOptions;
  readonly settings: Settings;
  readonly plan: Plan;
  /** The lower-case names of `plan.sources`, and of the tables that its expressions name. */
  readonly sourceNames: readonly string[];
  /** Whether finders see the bare rows in the database's order, filters aside. */
  readonly unscoped: boolean;
  /** `mode: 'rows'`. */
  readonly byRows: boolean;
  readonly monitor: TableMonitor;
  readonly keys: TableKeys;
  /** Refuses impossible keys before the catalog has been read. */
  readonly declaredCodecs: Codecs;
  /** By schema. */
  readonly #columns: LRUCache<string, Described>;
  /** By set of caches, so that one test's writes are not held against the next. */
  readonly #churns = new WeakMap<object, Churn>();

  constructor(host: TableHost, meta: EntityMetadata, options: TableOptions, settings: Settings) {
    this.orm = host.orm;
    this.database = host.database;
    this.meta = meta;
    this.name = meta.className;
    this.options = options;
    this.settings = settings;
    this.byRows = options.mode === 'rows';
    this.monitor = new TableMonitor(this.name, host.telemetry, host.database, settings);
    if (meta.virtual || meta.primaryKeys.length === 0) {
      const message = 'An entity without a primary key cannot be cached. Map it to a table or view, and give it one.';
      throw new FinderCacheError('UNSUPPORTED', message, { entity: this.name });
    }
    this.plan = planTable(host, meta, options);
    if (this.plan.refusal?.error) this.monitor.report(this.plan.refusal.error);
    this.sourceNames = sourceNamesOf(this.plan.sources, this.plan.expressions);
    this.declaredCodecs = new Columns(meta, host.database.dialect).codecs();
    this.#columns = new LRUCache({ maxSize: settings.maxSnapshots + MORE_SCHEMAS, sizeCalculation: () => 1 });
    this.keys = new TableKeys(meta, host.orm.driver.getPlatform(), options);
    // Finders keep to the entity's own order, which not every EntityManager read has.
    const sorted = options.orderBy || (settings.ties === 'scan' && !this.byRows && meta.orderBy);
    this.unscoped = !options.where && !sorted && this.plan.tree.size === 0 && !this.keys.hasSubsets;
  }

  /** The tables whose writes expire it and can take a trigger. A view takes none; its `dependsOn` do. */
  get triggerTables(): TableName[] {
    const stored = this.plan.sources.filter((meta) => !meta.view);
    return tablesIn(this.orm, stored, undefined);
  }

  /** The entity's own table, for an EntityManager with `schema`. */
  tableIn(schema: string | undefined): TableName {
    return tablesIn(this.orm, storageOf(this.meta), schema)[0];
  }

  hasLoadHooks(): boolean {
    const events = this.orm.em.getEventManager();
    const family = inheritanceOf(this.meta) ? allMetadata(this.orm) : [this.meta];
    return family.some(
      (meta) => meta.root.class === this.meta.root.class && events.hasListeners(EventType.onLoad, meta),
    );
  }

  /** A row's primary key as text. */
  readonly identify = (data: Data): string => keyText(this.meta.primaryKeys.map((name) => data[name]));

  /** Reads the catalog's account of the table, and keeps it for lookups that go to SQL. */
  async describe(query: Query, schema: string | undefined, { sources, last }: Describing = {}): Promise<Columns> {
    const { dialect, clock, catalog } = this.database;
    const [at, { revision }] = [clock.now(), catalog];
    const own = tablesIn(this.orm, storageOf(this.meta), schema);
    const description = await dialect.describe(query, own, sources ?? own, last?.description);
    const columns = last?.description === description ? last : new Columns(this.meta, dialect, description);
    this.#columns.set(this.#schemaKey(schema), { columns, at, revision });
    return columns;
  }

  /** What `describe` last gave for this schema. */
  described(schema: string | undefined): Columns | undefined {
    return this.#columns.get(this.#schemaKey(schema))?.columns;
  }

  /** As `described`, unless a migration may have come since. No load tells of one in a schema that has no snapshot. */
  describedLately(schema: string | undefined): Columns | undefined {
    const { clock, catalog } = this.database;
    const last = this.#columns.get(this.#schemaKey(schema));
    const recent = last && Math.abs(clock.now() - last.at) < Math.max(this.settings.ttl, MIN_DESCRIPTION_MS);
    return recent && last.revision === catalog.revision ? last.columns : undefined;
  }

  churnIn(versions: object): Churn {
    const churn = this.#churns.get(versions) ?? new Churn(this.monitor, this.database.clock);
    this.#churns.set(versions, churn);
    return churn;
  }

  forgetDescriptions(): void {
    this.#columns.clear();
  }

  #schemaKey(schema: string | undefined): string {
    return normalizeSchema(this.orm, [this.meta], schema) ?? '';
  }
}

interface Described {
  readonly columns: Columns;
  readonly at: number;
  /** The catalog's, then. */
  readonly revision: number;
}

interface Describing {
  /** All the tables that the rows depend on. Default: the entity's own. */
  readonly sources?: readonly TableName[];
  /** Returned as it is, if it still holds. */
  readonly last?: Columns | undefined;
}
