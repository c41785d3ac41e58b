import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { MikroORM, SqliteDriver } from '@mikro-orm/sqlite';
import pg from 'pg';
import { findPostgres, NO_POSTGRES, startPostgres } from '../../test/support/postgres.ts';

/** A schema of its own, so that the demo can be pointed at a database that is in use. */
async function postgres(clientUrl, stopServer) {
  const schema = `finder_cache_demo_${randomBytes(4).toString('hex')}`;
  const client = new pg.Client(clientUrl);
  await client.connect();
  return {
    isPostgres: true,
    options: { driver: PostgreSqlDriver, clientUrl, schema },
    schema,
    outsider: client,
    async close() {
      await client.query(`drop schema if exists ${schema} cascade`);
      await client.end();
      await stopServer?.();
    },
  };
}

async function sqlite(why) {
  console.log(`The demo runs on SQLite. ${why}\n`);
  const home = mkdtempSync(join(tmpdir(), 'finder-cache-demo-'));
  const options = { driver: SqliteDriver, dbName: join(home, 'demo.sqlite') };
  const uncached = await MikroORM.init({ ...options, entities: [], discovery: { warnWhenNoEntities: false } });
  return {
    isPostgres: false,
    options,
    schema: 'main',
    outsider: { query: (sql) => uncached.em.fork().execute(sql) },
    async close() {
      await uncached.close();
      rmSync(home, { recursive: true });
    },
  };
}

/**
 * The database at `DATABASE_URL`, or a PostgreSQL of the demo's own, or else SQLite. `options` are MikroORM's.
 * `outsider.query` runs SQL that the cache does not see, on the tables in `schema`.
 */
export async function openDatabase() {
  if (process.argv.includes('--sqlite')) return sqlite('Without --sqlite, it looks for PostgreSQL.');
  if (process.env.DATABASE_URL) return postgres(process.env.DATABASE_URL);
  if (!findPostgres()) return sqlite(NO_POSTGRES);
  const server = await startPostgres();
  return postgres(`${server.url}/postgres`, server.stop);
}
