import type { MikroORM } from '@mikro-orm/core';
import { messageOf } from '../base/errors.ts';
import { FinderCache } from '../cache.ts';
import type { CachedOrm } from '../lifecycle/cached-orm.ts';
import { dialectOf } from '../mikro-orm/sql-client.ts';
import type { CachedTable } from '../tables/cached-table.ts';

export interface Outcome {
  readonly ok: boolean;
  readonly text: string;
  /** What `--json` prints beside `ok`. */
  readonly data: object;
}

/** The command could not start: its arguments or the project's config are wrong. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}

/** Not `instanceof`: a command may run in a TypeScript loader's copy of this module. */
export const isUsageError = (error: unknown) => (error as Error | undefined)?.name === 'UsageError';

export function unusable(cause: unknown): never {
  throw isUsageError(cause) ? cause : new UsageError(`The config could not be used: ${messageOf(cause)}`);
}

export const cacheOf = (orm: MikroORM) =>
  orm.config.get('extensions').find((extension) => extension instanceof FinderCache);

export function cachedOrmOf(orm: MikroORM): CachedOrm {
  const cache = cacheOf(orm);
  if (!cache) throw new UsageError("The config has no FinderCache. Add 'extensions: [new FinderCache()]' to it.");
  return cache.cachedOrm;
}

/** The cached entities with these names; all of them for none. */
export function tablesNamed(cachedOrm: CachedOrm, names: readonly string[]): CachedTable[] {
  const tables = cachedOrm.tables.declared;
  if (tables.length === 0) {
    throw new UsageError(
      "No entity is cached. Add 'static finderCache = finderCache()' to one, or list it in the cache's 'entities'.",
    );
  }
  const find = (name: string) => {
    const table = tables.find((candidate) => candidate.name === name);
    if (table) return table;
    throw new UsageError(`'${name}' is not a cached entity. Use one of: ${tables.map((t) => t.name).join(', ')}.`);
  };
  return names.length > 0 ? [...new Set(names)].map(find) : tables;
}

export function requirePostgres(orm: MikroORM, command: string): void {
  if (dialectOf(orm.driver.getPlatform()).syntax !== 'postgres') throw new UsageError(`'${command}' needs PostgreSQL.`);
}
