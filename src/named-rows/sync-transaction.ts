// The transaction of a sync. It holds a lock, so that processes which start together insert each row once. A unique
// constraint would not do: a key need not have one, and a violation would fail all but one of the processes.
import { type EntityManager, type EntityMetadata, IsolationLevel, LockMode } from '@mikro-orm/core';
import { hexDigest } from '../base/hex-digest.ts';
import type { SqlSyntax } from '../database/sql/lexer.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { storageEntitiesOf } from '../mikro-orm/metadata.ts';
import { effectiveSchemaOf } from '../mikro-orm/table-names.ts';

/** Gets an EntityManager in the transaction, and the lock mode with which a read sees the previous sync's rows. */
type LockedWork<T> = (em: EntityManager, lockMode?: LockMode) => Promise<T>;
type Lock = <T>(em: EntityManager, meta: EntityMetadata, work: LockedWork<T>) => Promise<T>;

/** MariaDB has no way to wait for ever. */
const YEAR_SECONDS = 31_536_000;
const NO_SUCH_SAVEPOINT = 1305;

const execute = (em: EntityManager, sql: string, ...params: unknown[]) =>
  em.getConnection('write').execute(sql, params, 'run', em.getTransactionContext());

const schemaOf = (em: EntityManager, meta: EntityMetadata) =>
  effectiveSchemaOf({ driver: em.getDriver() }, meta, em.schema);

/** Processes of different releases share this name: see docs/formats.md. */
function lockName(schema: string | undefined, { tableName }: EntityMetadata): string {
  const hash = hexDigest(`${schema ?? ''}.${tableName}`, 32);
  return `finder_cache_rows_v1_${hash}`;
}

const LOCKS: Record<SqlSyntax, Lock> = {
  async postgres(em, meta, work) {
    await execute(em, 'select pg_advisory_xact_lock(hashtextextended(?, 0))', lockName(schemaOf(em, meta), meta));
    return work(em);
  },

  // This lock is the session's, so it is let go before the commit. The next sync's locking read waits for that commit.
  async mysql(em, meta, work) {
    const name = lockName(schemaOf(em, meta) ?? em.config.get('dbName'), meta);
    await execute(em, 'select get_lock(?, ?)', name, YEAR_SECONDS);
    const release = () => execute(em, 'select release_lock(?)', name).catch(() => {});
    return work(em, LockMode.PESSIMISTIC_READ).finally(release);
  },

  // A transaction waits for the file's write lock only if it has not read yet, so it begins with a write of no row.
  async sqlite(em, meta, work) {
    const quote = (name: string) => em.getPlatform().quoteIdentifier(name);
    const table = [schemaOf(em, meta) ?? [], meta.tableName].flat().map(quote).join('.');
    const column = quote(meta.getPrimaryProps()[0].fieldNames[0]);
    await execute(em, `update ${table} set ${column} = ${column} where 0`);
    return work(em);
  },
};

/**
 * A fork in the caller's transaction, so that none of the caller's pending changes is flushed. On MySQL, an earlier
 * migration's DDL may have ended that transaction, and the fork is then in none.
 */
export async function forkInTransaction(given: EntityManager): Promise<EntityManager> {
  const em = given.fork({ keepTransactionContext: true, disableTransactions: false });
  if (!em.isInTransaction() || dialectOf(em.getPlatform()).syntax !== 'mysql') return em;
  await execute(em, 'savepoint finder_cache_probe');
  await execute(em, 'release savepoint finder_cache_probe').catch((error) => {
    if (error?.errno !== NO_SUCH_SAVEPOINT) throw error;
    em.resetTransactionContext();
  });
  return em;
}

/** SQLite's driver can block the thread while it waits for the file, so two ORMs in one process must queue here. */
let lastOnSqlite: Promise<unknown> = Promise.resolve();

/** Runs `work` under the table's lock, in a new transaction, or in a savepoint if `em` is in one. */
export function inSyncTransaction<T>(em: EntityManager, meta: EntityMetadata, work: LockedWork<T>): Promise<T> {
  const { syntax } = dialectOf(em.getPlatform());
  const locked = (inner: EntityManager) => LOCKS[syntax](inner, storageEntitiesOf(meta)[0], work);
  if (em.isInTransaction() || syntax === 'mysql') return em.transactional(locked);
  // At a higher level, the snapshot would be older than the lock.
  if (syntax === 'postgres') return em.transactional(locked, { isolationLevel: IsolationLevel.READ_COMMITTED });
  const result = lastOnSqlite.then(() => em.transactional(locked));
  lastOnSqlite = result.catch(() => {});
  return result;
}
