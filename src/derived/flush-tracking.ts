// Records the old and new owners of the rows that a flush writes, so that a dependency with `by` can expire those
// owners' values alone. MikroORM's `ChangeSetPersister` is wrapped for this.
import { AsyncLocalStorage } from 'node:async_hooks';
import { ChangeSetPersister, type EntityMetadata, Utils } from '@mikro-orm/core';
import { getOrInsert } from '../base/maps.ts';
import { once, wrapMethod } from '../extension/hooks/wrap.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import type { ChangedRowValues } from '../freshness/changes.ts';
import { internalEntityName } from '../mikro-orm/compat.ts';
import type { EntityInstance } from '../mikro-orm/entity.ts';
import { tableNamesOf } from '../mikro-orm/metadata.ts';
import type { KeySpec } from '../tables/key-spec.ts';

/** The columns that name a row's owner, whose values are recorded for each row that a flush changes. */
interface TrackedColumns {
  readonly meta: EntityMetadata;
  readonly spec: KeySpec;
  /** Returns false while the function has nothing cached, so that the flush can skip the extra statement. */
  wanted(): boolean;
}

interface FlushChangeSet {
  readonly entity: EntityInstance;
  readonly meta: EntityMetadata;
  getPrimaryKey(): unknown;
}

interface PersisterOptions {
  readonly ctx?: object;
  readonly schema?: string;
}

interface KeyQueryBuilder {
  withSchema(schema: string | undefined): KeyQueryBuilder;
  select(fields: string[]): KeyQueryBuilder;
  where(condition: object): KeyQueryBuilder;
  getFormattedQuery(): string;
}

const ROW_LOCK_CLAUSES = { postgres: ' for no key update', mysql: ' for update', sqlite: '' };
/** Small enough for the limits that each database puts on one statement. */
const ROWS_PER_LOCKING_READ = 500;

/** The tracked columns of all ORMs, by the root class of their entity. */
const trackedByClass = new WeakMap<object, (TrackedColumns & { cachedOrm: CachedOrm })[]>();
const currentFlush = new AsyncLocalStorage<{ table: string; rows: ChangedRowValues }>();

/**
 * Reads the columns from the database, before the write. The EntityManager's own copy may be stale, as someone else can
 * have moved a row to another owner. The rows are locked, as the write would lock them, so that none moves in between.
 */
async function readStoredValues(
  { orm, database }: CachedOrm,
  sets: readonly FlushChangeSet[],
  columns: string[],
  { ctx, schema }: PersisterOptions,
) {
  const { meta } = sets[0];
  const driver = orm.driver as unknown as { createQueryBuilder(...args: unknown[]): KeyQueryBuilder };
  const rows: unknown[][] = [];
  for (let from = 0; from < sets.length; from += ROWS_PER_LOCKING_READ) {
    const keys = sets.slice(from, from + ROWS_PER_LOCKING_READ).map((set) => set.getPrimaryKey());
    const sql = driver
      .createQueryBuilder(internalEntityName(meta.root), ctx, 'write', false)
      .withSchema(orm.driver.getSchemaName(meta, { schema }))
      .select(columns)
      .where({ [Utils.getPrimaryKeyHash(meta.primaryKeys)]: { $in: keys } })
      .getFormattedQuery();
    const found = await database.query(sql + ROW_LOCK_CLAUSES[database.dialect.syntax], [], ctx);
    rows.push(...found.map((row) => columns.map((column) => row[column])));
  }
  return rows;
}

/** Gives the column values that each entity is about to store, or undefined where only the database will know. */
function assignedValues(sets: readonly FlushChangeSet[], spec: KeySpec): (unknown[] | undefined)[] {
  return sets.map(({ entity }) => {
    const value = entity[spec.names[0]];
    try {
      return value === null ? [null] : spec.toColumnValues(value);
    } catch {
      // The value cannot be converted here, as when it is raw SQL.
      return undefined;
    }
  });
}

/**
 * Gathers the old and new values of each set of columns. A set is left out, which expires all owners, if a new value is
 * unknown, or if an update or a delete has no transaction in which to lock its rows.
 */
async function collectKnownRows(
  cachedOrm: CachedOrm,
  method: string,
  sets: readonly FlushChangeSet[],
  specs: KeySpec[],
  options: PersisterOptions,
) {
  const known = new Map<string, unknown[][]>();
  for (const spec of new Map(specs.map((one) => [one.columns.join(), one])).values()) {
    // An update of an entity that has not loaded the property leaves the stored value as it is.
    const setting = sets.filter(({ entity }) => method === 'executeInserts' || entity[spec.names[0]] !== undefined);
    const after = method === 'executeDeletes' ? [] : assignedValues(setting, spec);
    if (after.includes(undefined) || (method !== 'executeInserts' && !options.ctx)) continue;
    const before = method === 'executeInserts' ? [] : await readStoredValues(cachedOrm, sets, spec.columns, options);
    known.set(spec.columns.join(), [...before, ...(after as unknown[][])]);
  }
  return known;
}

const hookPersister = once(() => {
  for (const method of ['executeInserts', 'executeUpdates', 'executeDeletes']) {
    wrapMethod('ChangeSetPersister', ChangeSetPersister.prototype, method, (original) => {
      return function (sets: FlushChangeSet[], ...rest) {
        const write = () => original.call(this, sets, ...rest);
        // Each of these methods calls itself again for each schema, with the options and `true` last. Only that call is
        // tracked.
        const all = rest.at(-1) === true && trackedByClass.get(sets[0].meta.root.class);
        if (!all) return write();
        const options: PersisterOptions = rest.at(-2);
        // One class can be in two ORMs. The transaction tells which of them is flushing.
        const own = all.filter(
          ({ cachedOrm, wanted }) => (!options.ctx || cachedOrm.transactions.stateOf(options.ctx)) && wanted(),
        );
        if (own.length === 0) return write();
        const specs = own.map(({ spec }) => spec);
        const [table] = tableNamesOf(sets[0].meta);
        return collectKnownRows(own[0].cachedOrm, method, sets, specs, options).then((rows) =>
          currentFlush.run({ table, rows }, write),
        );
      };
    });
  }
});

/** Makes each flush in this ORM tell its transaction the old and new values of these columns in the written rows. */
export function trackFlushes(cachedOrm: CachedOrm, columns: TrackedColumns): void {
  hookPersister();
  getOrInsert(trackedByClass, columns.meta.root.class, () => []).push({ ...columns, cachedOrm });
  cachedOrm.transactions.rowsOf = (table) => {
    const flush = currentFlush.getStore();
    return flush?.table === table ? flush.rows : undefined;
  };
}
