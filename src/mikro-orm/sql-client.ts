import { basename } from 'node:path';
import type { MikroORM, Platform } from '@mikro-orm/core';
import { type Data, GENERATED } from '../base/sql.ts';
import type { Dialect } from '../database/dialects/dialect.ts';
import { mysql } from '../database/dialects/mysql.ts';
import { postgres } from '../database/dialects/postgres.ts';
import { sqlite } from '../database/dialects/sqlite.ts';
import type { SqlClient } from '../database/sql-client.ts';
import { usesKnex } from './compat.ts';
import { knex } from './knex.ts';
import { kysely } from './kysely.ts';
import { unsupported } from './support.ts';

/** Told by behaviour, as a bundler may rename the platform's class. */
export function dialectOf(platform: Platform): Dialect {
  if (platform.getDefaultSchemaName() === 'public' && platform.supportsNativeEnums()) return postgres;
  if (platform.quoteIdentifier('a') === '`a`') return platform.supportsUnsigned() ? mysql : sqlite;
  throw unsupported(`The platform ${platform.constructor.name} is not supported`);
}

interface Replica {
  readonly user?: string;
  readonly clientUrl?: string;
  readonly driverOptions?: unknown;
  readonly onCreateConnection?: unknown;
  readonly pool?: object;
}

function hasOwnLogin({ user, clientUrl, driverOptions, onCreateConnection, pool }: Replica, primaryUser: unknown) {
  const own = user || (clientUrl ? decodeURIComponent(new URL(clientUrl).username) : primaryUser);
  return own !== primaryUser || !!driverOptions || !!onCreateConnection || (!!pool && 'afterCreate' in pool);
}

export function sqlClientOf(orm: MikroORM): SqlClient {
  const driver = orm.driver as unknown as { execute(...args: unknown[]): Promise<Data[]> };
  const primary = orm.driver.getConnection('write');
  const { syntax } = dialectOf(orm.driver.getPlatform());
  return {
    ...(usesKnex(primary) ? knex(primary as never) : kysely(primary as never)),
    query: (sql, params = [], transaction) => driver.execute(sql, params, 'all', transaction, { [GENERATED]: true }),
    replicaHasOwnLogin() {
      const replicas: readonly Replica[] = orm.config.get('replicas') ?? [];
      return replicas.some((replica) => hasOwnLogin(replica, primary.getConnectionOptions().user));
    },
    databaseName() {
      const name = String(orm.config.get('dbName'));
      // Processes reach one file by different paths. Two files with one name only cost each other reloads.
      return syntax === 'sqlite' ? basename(name) : name;
    },
  };
}
