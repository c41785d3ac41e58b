import type { PgClient } from '../../stores/listener.ts';
import type { Transactions } from '../writes/transactions.ts';

/** What the cache needs of the query builder below MikroORM. */
export interface SqlClient {
  /**
   * Shows `transactions` every statement that reaches the primary. The hook is on the query builder's own
   * connections, because only there do MikroORM's writes, raw SQL and the builder's transactions all pass.
   */
  tap(transactions: Transactions): void;
  /** Runs `read` in a transaction of its own; with `isolate`, a read-only one at repeatable read. */
  inSnapshot<T>(isolate: boolean, read: (transaction: object) => Promise<T>): Promise<T>;
  /** A client outside the pool, not yet connected. Without `config`, it is set up as the pool's are. */
  createPgClient(config: string | object | undefined): Promise<PgClient>;
}
