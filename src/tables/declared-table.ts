import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { EventType } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import { FinderCacheError } from '../base/errors.ts';
import { getOrInsert } from '../base/maps.ts';
import type { Query, RowData, TableName } from '../base/sql-types.ts';
import { primaryKeyText } from '../base/structural-key.ts';
import type { Telemetry } from '../base/telemetry.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { allMetadata, storageEntitiesOf } from '../mikro-orm/metadata.ts';
import { normalizeSchema, sourceTableNames, tablesInSchema } from '../mikro-orm/table-names.ts';
import { ColumnCodecs } from './column-codecs.ts';
import type { LoadSpec } from './load-spec.ts';
import { buildLoadSpec } from './load-spec.ts';
import type { LoadSpecHost } from './load-spec-builder.ts';
import type { CacheSettings, TableOptions } from './options/options.ts';
import { ReloadThrottle } from './reload-throttle.ts';
import { TableKeys } from './table-keys.ts';
import { TableMonitor } from './table-monitor.ts';

export interface DeclaredTableHost extends LoadSpecHost {
  readonly database: PrimaryDatabase;
  readonly telemetry: Telemetry;
}

/** Descriptions are kept for this many schemas beyond `maxSnapshots`. A lookup of several keys in SQL needs one too. */
const MORE_SCHEMAS = 2000;
const MIN_DESCRIPTION_MS = 1000;

let nextId = 0;

/**
 * The part of a cached table that is the same for every caller: its options, load spec, keys, column descriptions and
 * monitor. Loads need only this part. `CachedTable` adds the choice of a caller's snapshot.
 */
export class DeclaredTable {
  /** Tells tables apart in a key. In MikroORM 7, two entities can have one name. */
  readonly id = nextId++;
  readonly orm: MikroORM;
  readonly database: PrimaryDatabase;
  readonly meta: EntityMetadata;
  readonly name: string;
  readonly options: TableOptions;
  readonly settings: CacheSettings;
  readonly loadSpec: LoadSpec;
  /** The lower-case names of `loadSpec.sources`, and of the tables that its SQL expressions name. */
  readonly sourceNames: readonly string[];
  /** Whether finders see exactly the bare rows in the database's order, as long as no filter applies. */
  readonly unscoped: boolean;
  /** Whether the table has `mode: 'rows'`. */
  readonly rowsMode: boolean;
  readonly monitor: TableMonitor;
  readonly keys: TableKeys;
  /** Codecs from the metadata alone, which can refuse impossible keys before the catalog has been read. */
  readonly declaredCodecs: CodecLookup;
  /** The last description of the table in each schema. */
  readonly #descriptions: LRUCache<string, CachedDescription>;
  /** One throttle for each set of caches, so that one test's writes do not throttle the next test. */
  readonly #throttles = new WeakMap<object, ReloadThrottle>();

  constructor(host: DeclaredTableHost, meta: EntityMetadata, options: TableOptions, settings: CacheSettings) {
    this.orm = host.orm;
    this.database = host.database;
    this.meta = meta;
    this.name = meta.className;
    this.options = options;
    this.settings = settings;
    this.rowsMode = options.mode === 'rows';
    this.monitor = new TableMonitor(this.name, host.telemetry, host.database, settings);
    if (meta.virtual || meta.primaryKeys.length === 0) {
      const message = 'An entity without a primary key cannot be cached. Map it to a table or view, and give it one.';
      throw new FinderCacheError('UNSUPPORTED', message, { entity: this.name });
    }
    this.loadSpec = buildLoadSpec(host, meta, options);
    if (this.loadSpec.refusal?.error) this.monitor.report(this.loadSpec.refusal.error);
    this.sourceNames = sourceTableNames(this.loadSpec.sources, this.loadSpec.expressions);
    this.declaredCodecs = new ColumnCodecs(meta, host.database.dialect).codecs();
    this.#descriptions = new LRUCache({ maxSize: settings.maxSnapshots + MORE_SCHEMAS, sizeCalculation: () => 1 });
    this.keys = new TableKeys(meta, host.orm.driver.getPlatform(), options);
    // Finders always apply the entity's default order, but some EntityManager reads need the order of a plain scan.
    const sorted = options.orderBy || (settings.ties === 'scan' && !this.rowsMode && meta.orderBy);
    this.unscoped = !options.where && !sorted && this.loadSpec.populateTree.size === 0 && !this.keys.hasSubsets;
  }

  /** The tables that need a notify trigger for this one. A view cannot have a trigger, so its `dependsOn` tables do. */
  get triggerTables(): TableName[] {
    const stored = this.loadSpec.sources.filter((meta) => !meta.view);
    return tablesInSchema(this.orm, stored, undefined);
  }

  /** The columns whose values rows mode wants to know of a write to `table`. Undefined if it is not this one's own. */
  keyColumnsOf(table: string): ReadonlySet<string> | undefined {
    return this.rowsMode && table === this.sourceNames[0] ? this.keys.keyColumns() : undefined;
  }

  /** The name of the entity's own table for an EntityManager with `schema`. */
  tableIn(schema: string | undefined): TableName {
    return tablesInSchema(this.orm, storageEntitiesOf(this.meta), schema)[0];
  }

  /** Whether an `onLoad` hook or subscriber runs for this entity, or for another in its inheritance hierarchy. */
  hasLoadHooks(): boolean {
    const events = this.orm.em.getEventManager();
    const family = inheritanceOf(this.meta) ? allMetadata(this.orm) : [this.meta];
    return family.some(
      (meta) => meta.root.class === this.meta.root.class && events.hasListeners(EventType.onLoad, meta),
    );
  }

  /** A row's primary key as text. */
  readonly identify = (data: RowData): string => primaryKeyText(this.meta.primaryKeys.map((name) => data[name]));

  /** Reads the table's description from the catalog, and keeps it for the lookups that go to SQL. */
  async describe(
    query: Query,
    schema: string | undefined,
    { sources, last }: DescribeOptions = {},
  ): Promise<ColumnCodecs> {
    const { dialect, clock, catalog } = this.database;
    const [at, { revision }] = [clock.now(), catalog];
    const own = tablesInSchema(this.orm, storageEntitiesOf(this.meta), schema);
    const description = await dialect.describe(query, own, sources ?? own, last?.description);
    const columns = last?.description === description ? last : new ColumnCodecs(this.meta, dialect, description);
    this.#descriptions.set(this.#schemaKey(schema), { columns, at, revision });
    return columns;
  }

  /** The last result of `describe` for this schema, however old. */
  lastDescription(schema: string | undefined): ColumnCodecs | undefined {
    return this.#descriptions.get(this.#schemaKey(schema))?.columns;
  }

  /**
   * The last result of `describe`, unless a migration may have come since. A schema without a snapshot has no loads
   * that would notice a migration, so its description expires with `ttl`.
   */
  recentDescription(schema: string | undefined): ColumnCodecs | undefined {
    const { clock, catalog } = this.database;
    const last = this.#descriptions.get(this.#schemaKey(schema));
    const recent = last && Math.abs(clock.now() - last.at) < Math.max(this.settings.ttl, MIN_DESCRIPTION_MS);
    return recent && last.revision === catalog.revision ? last.columns : undefined;
  }

  throttleFor(versions: object): ReloadThrottle {
    return getOrInsert(this.#throttles, versions, () => new ReloadThrottle(this.monitor, this.database.clock));
  }

  forgetDescriptions(): void {
    this.#descriptions.clear();
  }

  #schemaKey(schema: string | undefined): string {
    return normalizeSchema(this.orm, [this.meta], schema) ?? '';
  }
}

interface CachedDescription {
  readonly columns: ColumnCodecs;
  readonly at: number;
  /** The catalog's revision when the table was described. */
  readonly revision: number;
}

interface DescribeOptions {
  /** All the tables that the rows depend on. The default is the entity's own tables. */
  readonly sources?: readonly TableName[];
  /** The previous result, which is returned again if its description still holds. */
  readonly last?: ColumnCodecs | undefined;
}
