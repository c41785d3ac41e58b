import { basename } from 'node:path';
import type { MikroORM, Platform } from '@mikro-orm/core';
import { GENERATED_SQL, type RowData } from '../base/sql-types.ts';
import type { Dialect } from '../database/dialects/dialect.ts';
import { mysqlDialect } from '../database/dialects/mysql.ts';
import { postgresDialect } from '../database/dialects/postgres.ts';
import { sqliteDialect } from '../database/dialects/sqlite.ts';
import type { SqlClient } from '../database/sql-client.ts';
import { usesKnex } from './compat.ts';
import { createKnexClient } from './knex-client.ts';
import { createKyselyClient } from './kysely-client.ts';
import { unsupportedOrmError } from './supported-versions.ts';

/** Chooses the dialect for a platform. It goes by behaviour, as a bundler may rename the platform's class. */
export function dialectOf(platform: Platform): Dialect {
  if (platform.getDefaultSchemaName() === 'public' && platform.supportsNativeEnums()) return postgresDialect;
  if (platform.quoteIdentifier('a') === '`a`') return platform.supportsUnsigned() ? mysqlDialect : sqliteDialect;
  throw unsupportedOrmError(`The platform ${platform.constructor.name} is not supported`);
}

interface ReplicaOptions {
  readonly user?: string;
  readonly clientUrl?: string;
  readonly driverOptions?: unknown;
  readonly onCreateConnection?: unknown;
  readonly pool?: object;
}

function hasOwnLogin(
  { user, clientUrl, driverOptions, onCreateConnection, pool }: ReplicaOptions,
  primaryUser: unknown,
) {
  const own = user || (clientUrl ? decodeURIComponent(new URL(clientUrl).username) : primaryUser);
  return own !== primaryUser || !!driverOptions || !!onCreateConnection || (!!pool && 'afterCreate' in pool);
}

export function createSqlClient(orm: MikroORM): SqlClient {
  const driver = orm.driver as unknown as { execute(...args: unknown[]): Promise<RowData[]> };
  const primary = orm.driver.getConnection('write');
  const { syntax } = dialectOf(orm.driver.getPlatform());
  return {
    ...(usesKnex(primary) ? createKnexClient(primary as never) : createKyselyClient(primary as never)),
    query: (sql, params = [], transaction) =>
      driver.execute(sql, params, 'all', transaction, { [GENERATED_SQL]: true }),
    replicaHasOwnLogin() {
      const replicas: readonly ReplicaOptions[] = orm.config.get('replicas') ?? [];
      return replicas.some((replica) => hasOwnLogin(replica, primary.getConnectionOptions().user));
    },
    databaseName() {
      const name = String(orm.config.get('dbName'));
      // Processes may reach one SQLite file by different paths. Two files with the same name only cause extra reloads.
      return syntax === 'sqlite' ? basename(name) : name;
    },
  };
}
