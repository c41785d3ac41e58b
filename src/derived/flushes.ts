import { AsyncLocalStorage } from 'node:async_hooks';
import type { MikroORM } from '@mikro-orm/core';
import { ChangeSetPersister, type EntityMetadata, Utils } from '@mikro-orm/core';
import type { Database } from '../database/database.ts';
import { once, wrapMethod } from '../extension/hooks/wrap.ts';
import type { KnownRows } from '../freshness/changes.ts';
import type { Transactions } from '../freshness/writes/transactions.ts';
import { internalName } from '../mikro-orm/compat.ts';
import type { Entity } from '../mikro-orm/entity.ts';
import { tableNamesOf } from '../mikro-orm/metadata.ts';
import type { KeySpec } from '../tables/key-spec.ts';

/** The ORM whose flushes are followed. */
export interface FlushHost {
  readonly orm: MikroORM;
  readonly database: Database;
  readonly transactions: Transactions;
}

/** Columns whose values are wanted for each row that a flush changes. */
export interface Followed {
  readonly meta: EntityMetadata;
  readonly spec: KeySpec;
  /** False while nothing is cached that knowing them could save. */
  wanted(): boolean;
}

interface ChangeSet {
  readonly entity: Entity;
  readonly meta: EntityMetadata;
  getPrimaryKey(): unknown;
}

interface WriteOptions {
  readonly ctx?: object;
  readonly schema?: string;
}

interface Builder {
  withSchema(schema: string | undefined): Builder;
  select(fields: string[]): Builder;
  where(condition: object): Builder;
  getFormattedQuery(): string;
}

const LOCKS = { postgres: ' for no key update', mysql: ' for update', sqlite: '' };
/** Rows per statement, below the limits of every database. */
const BATCH = 500;

/** By the root class of the entity. */
const followed = new WeakMap<object, (Followed & { host: FlushHost })[]>();
const flushing = new AsyncLocalStorage<{ table: string; rows: KnownRows }>();

/**
 * What the rows hold now. The EntityManager's own record may be old, as another can have moved a row since;
 * and they are locked, as the write is about to do, so that none moves in between.
 */
async function stored(
  { orm, database }: FlushHost,
  sets: readonly ChangeSet[],
  columns: string[],
  { ctx, schema }: WriteOptions,
) {
  const { meta } = sets[0];
  const driver = orm.driver as unknown as { createQueryBuilder(...args: unknown[]): Builder };
  const rows: unknown[][] = [];
  for (let from = 0; from < sets.length; from += BATCH) {
    const keys = sets.slice(from, from + BATCH).map((set) => set.getPrimaryKey());
    const sql = driver
      .createQueryBuilder(internalName(meta.root), ctx, 'write', false)
      .withSchema(orm.driver.getSchemaName(meta, { schema }))
      .select(columns)
      .where({ [Utils.getPrimaryKeyHash(meta.primaryKeys)]: { $in: keys } })
      .getFormattedQuery();
    const found = await database.query(sql + LOCKS[database.dialect.syntax], [], ctx);
    rows.push(...found.map((row) => columns.map((column) => row[column])));
  }
  return rows;
}

/** What the entities are about to store; undefined where the database decides. */
function assigned(sets: readonly ChangeSet[], spec: KeySpec): (unknown[] | undefined)[] {
  return sets.map(({ entity }) => {
    const value = entity[spec.names[0]];
    try {
      return value === null ? [null] : spec.values(value);
    } catch {
      // Such as raw SQL.
      return undefined;
    }
  });
}

async function knownRows(
  host: FlushHost,
  method: string,
  sets: readonly ChangeSet[],
  specs: KeySpec[],
  options: WriteOptions,
) {
  const known = new Map<string, unknown[][]>();
  for (const spec of new Map(specs.map((one) => [one.columns.join(), one])).values()) {
    // An update that does not load the property leaves it as it is stored.
    const setting = sets.filter(({ entity }) => method === 'executeInserts' || entity[spec.names[0]] !== undefined);
    const after = method === 'executeDeletes' ? [] : assigned(setting, spec);
    if (after.includes(undefined) || (method !== 'executeInserts' && !options.ctx)) continue;
    const before = method === 'executeInserts' ? [] : await stored(host, sets, spec.columns, options);
    known.set(spec.columns.join(), [...before, ...(after as unknown[][])]);
  }
  return known;
}

const install = once(() => {
  for (const method of ['executeInserts', 'executeUpdates', 'executeDeletes']) {
    wrapMethod('ChangeSetPersister', ChangeSetPersister.prototype, method, (original) => {
      return function (sets: ChangeSet[], ...rest) {
        const write = () => original.call(this, sets, ...rest);
        // MikroORM calls each again, per schema, with the options and `true`.
        const all = rest.at(-1) === true && followed.get(sets[0].meta.root.class);
        if (!all) return write();
        const options: WriteOptions = rest.at(-2);
        // One class can be in two ORMs.
        const own = all.filter(({ host, wanted }) => (!options.ctx || host.transactions.has(options.ctx)) && wanted());
        if (own.length === 0) return write();
        const specs = own.map(({ spec }) => spec);
        const [table] = tableNamesOf(sets[0].meta);
        return knownRows(own[0].host, method, sets, specs, options).then((rows) =>
          flushing.run({ table, rows }, write),
        );
      };
    });
  }
});

/** Makes the commits of flushes say which values of these columns they touched. */
export function followFlushes(host: FlushHost, columns: Followed): void {
  const { meta } = columns;
  install();
  followed.set(meta.root.class, [...(followed.get(meta.root.class) ?? []), { ...columns, host }]);
  host.transactions.rowsOf = (table) => {
    const flush = flushing.getStore();
    return flush?.table === table ? flush.rows : undefined;
  };
}
