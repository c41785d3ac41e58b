import type { MikroORM, Platform } from '@mikro-orm/core';
import type { Data } from '../base/sql.ts';
import type { Dialect } from '../database/dialects/dialect.ts';
import { mysql } from '../database/dialects/mysql.ts';
import { postgres } from '../database/dialects/postgres.ts';
import { sqlite } from '../database/dialects/sqlite.ts';
import type { SqlClient } from '../database/sql-client.ts';
import { knex } from './knex.ts';
import { kysely } from './kysely.ts';
import { unsupported } from './support.ts';

/** Told by behaviour, as a bundler may rename the platform's class. */
export function dialectOf(platform: Platform): Dialect {
  if (platform.getDefaultSchemaName() === 'public' && platform.supportsNativeEnums()) return postgres;
  if (platform.quoteIdentifier('a') === '`a`') return platform.supportsUnsigned() ? mysql : sqlite;
  throw unsupported(`The platform ${platform.constructor.name} is not supported`);
}

export function sqlClientOf(orm: MikroORM): SqlClient {
  const primary = orm.driver.getConnection('write');
  const { syntax } = dialectOf(orm.driver.getPlatform());
  return 'getKnex' in primary ? knex(primary as never) : kysely(primary as never, syntax === 'postgres');
}

/** Runs one statement on the primary. */
export function queryOn(orm: MikroORM, sql: string, params: readonly unknown[] = [], transaction?: object) {
  const driver = orm.driver as unknown as { execute(...args: unknown[]): Promise<Data[]> };
  return driver.execute(sql, params, 'all', transaction);
}
