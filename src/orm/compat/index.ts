import type { MikroORM } from '@mikro-orm/core';
import type { Data } from '../../table/contents.ts';

export { createPgClient, inSnapshot, tapStatements } from './kysely.ts';

/** Runs one statement on the primary. */
export function queryOn(orm: MikroORM, sql: string, params: readonly unknown[] = [], transaction?: object) {
  const driver = orm.driver as unknown as { execute(...args: unknown[]): Promise<Data[]> };
  return driver.execute(sql, params, 'all', transaction);
}
