// What the commands share: their result, usage errors, and finding entities by the names that the user typed.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { suggestNames } from '../base/did-you-mean.ts';
import { messageOf } from '../base/errors.ts';
import { unique } from '../base/lists.ts';
import { FinderCache } from '../cache.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { describeAmbiguity } from '../mikro-orm/entity-names.ts';
import { entitiesNamed } from '../mikro-orm/metadata.ts';
import type { CachedTable } from '../tables/cached-table.ts';

export interface CommandOutcome {
  readonly ok: boolean;
  readonly text: string;
  /** The fields that `--json` prints beside `ok`. */
  readonly data: object;
}

/** Replaces the progress line on the terminal, or clears it if given no text. */
export type ShowProgress = (text?: string) => void;

/** The command could not start, because its arguments or the project's config are wrong. The exit code is 2. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}

/** `instanceof` would fail, as a command may run in a TypeScript loader's own copy of this module. */
export const isUsageError = (error: unknown) => (error as Error | undefined)?.name === 'UsageError';

export function throwConfigError(cause: unknown): never {
  throw isUsageError(cause) ? cause : new UsageError(`The config could not be used: ${messageOf(cause)}`);
}

export const cacheOf = (orm: MikroORM) =>
  orm.config.get('extensions').find((extension) => extension instanceof FinderCache);

export function cachedOrmOf(orm: MikroORM): CachedOrm {
  const cache = cacheOf(orm);
  if (!cache) throw new UsageError("The config has no FinderCache. Add 'extensions: [new FinderCache()]' to it.");
  return cache.cachedOrm;
}

export const NOT_CACHED = 'is not a cached entity';

/** Finds the entity in `among` by its name or its table's. `complaint` is the error text for any other name. */
export function entityNamed(orm: MikroORM, name: string, among: readonly EntityMetadata[], complaint: string) {
  const fitting = entitiesNamed(orm, name, (meta) => among.includes(meta));
  if (!among.includes(fitting[0])) {
    throw new UsageError(
      `'${name}' ${complaint}. ${suggestNames(name, unique(among.map(({ className }) => className)))}`,
    );
  }
  if (fitting.length === 1) return fitting[0];
  throw new UsageError(
    `'${name}' ${describeAmbiguity(fitting, orm.config.get('schema'))}. Write one of those exactly.`,
  );
}

export function tablesOrFail({ tables }: CachedOrm): CachedTable[] {
  if (tables.all.length > 0) return tables.all;
  throw new UsageError(
    "No entity is cached. Add 'static finderCache = finderCache()' to one, or list it in the cache's 'entities'.",
  );
}

/** The cached tables with these names, or all of them if the list is empty. */
export function tablesNamed(cachedOrm: CachedOrm, names: readonly string[]): CachedTable[] {
  const byEntity = new Map(tablesOrFail(cachedOrm).map((table) => [table.meta, table]));
  const named = names.map((name) => entityNamed(cachedOrm.orm, name, [...byEntity.keys()], NOT_CACHED));
  return unique(names.length > 0 ? named : byEntity.keys()).flatMap((meta) => byEntity.get(meta) ?? []);
}

export function requirePostgres(orm: MikroORM, command: string): void {
  if (dialectOf(orm.driver.getPlatform()).syntax !== 'postgres') throw new UsageError(`'${command}' needs PostgreSQL.`);
}
