// Reads that pass `Driver.find` by. Memory answers none of them, but none goes to SQL in silence.
import type { EntityManager, EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { asBypass, Bypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { currentScope } from '../context/scopes.ts';
import { attached } from '../hooks/attached.ts';
import { wrapMethod } from '../hooks/wrap.ts';
import { targetsOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { type Join, joinsOf } from './joins.ts';
import type { ReadOptions } from './options.ts';
import type { ReadHost } from './read.ts';
import { servedTables } from './read.ts';
import { admit } from './reader.ts';

/** Counts a read that goes to SQL, and inside `cachedOnly` refuses it. */
export function bypassed(table: CachedTable, bypass: Bypass): void {
  table.monitor.bypassed(bypass);
  if (bypass.passing || bypass.reason === 'disabled' || !currentScope().cachedOnly) return;
  const message = `A read inside cachedOnly() needs SQL: ${bypass.detail} To allow the read, wrap it in disable().`;
  throw new FinderCacheError('NOT_CACHED', message, { entity: table.name, value: bypass.reason });
}

const STREAM = new Bypass('option', 'the read is a stream', { remedy: 'Use em.find()' });
const COUNT_BY = new Bypass('option', 'countBy() needs the database', { remedy: 'Count the results of em.find()' });

const manyToMany = (prop: EntityProperty) =>
  new Bypass('populate', `the many-to-many '${prop.name}' is read through its pivot table`, {
    remedy: `Populate '${prop.name}:ref', and look the keys up with findMany()`,
  });

const joinedTables = (joins: readonly Join[]): CachedTable[] =>
  joins.flatMap(({ tables, keyOnly, children }) => [...(keyOnly ? [] : tables), ...joinedTables(children)]);

/** In a passing state too, the read's shape is what keeps it from memory. */
function lastingObstacle(table: CachedTable, options: ReadOptions): Bypass | undefined {
  try {
    admit(table, options);
    return undefined;
  } catch (caught) {
    const bypass = asBypass(caught);
    return bypass.passing ? undefined : bypass;
  }
}

function report(host: ReadHost, entities: readonly EntityMetadata[], given: Partial<ReadOptions>, why: Bypass): void {
  const options = { ...given, em: given.em ?? host.orm.em.getContext(false) };
  if (isOwnManager(options.em)) return;
  const joins = entities.flatMap((meta) => joinsOf(host, meta, options.populate, options));
  for (const table of new Set([...servedTables(host, entities), ...joinedTables(joins)])) {
    bypassed(table, lastingObstacle(table, options) ?? why);
  }
}

export function reportDriverReads(host: ReadHost): void {
  const { driver } = host.orm;
  wrapMethod('Driver', driver, 'loadFromPivotTable', (original) => {
    return async function (prop: EntityProperty, owners, where, orderBy, ctx, options, keysOnly) {
      const pivot = this.metadata.get(prop.pivotEntity);
      const read = [pivot, ...(keysOnly ? [] : targetsOf(prop))];
      if (owners.length > 0) report(host, read, { ...options, ctx }, manyToMany(prop));
      return original.call(this, prop, owners, where, orderBy, ctx, options, keysOnly);
    };
  });
  if (!('stream' in driver)) return;
  wrapMethod('Driver', driver, 'stream', (original) => {
    return function (entity, where, options) {
      report(host, [this.metadata.get(entity)], options ?? {}, STREAM);
      return original.call(this, entity, where, options);
    };
  });
}

const wrapped = new WeakSet<object>();

/** `countBy` builds its own query, in the driver's class of EntityManager. */
export function reportCountBy(sample: EntityManager): void {
  let prototype = sample as object | null;
  while (prototype && !Object.hasOwn(prototype, 'countBy')) prototype = Object.getPrototypeOf(prototype);
  if (!prototype || wrapped.has(prototype)) return;
  wrapped.add(prototype);
  wrapMethod('EntityManager', prototype, 'countBy', (original) => {
    return async function (this: EntityManager, entity, ...rest) {
      const [own, meta, em] = [attached.get(this.config), this.getMetadata().find(entity), this.getContext(false)];
      if (own && meta) report(own, [meta], { em, ctx: em.getTransactionContext() }, COUNT_BY);
      return original.call(this, entity, ...rest);
    };
  });
}
