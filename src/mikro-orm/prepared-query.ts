// Works out what `Connection.execute` would send for its arguments, in each version of MikroORM.
import type { OrmInternal } from './internals.ts';

export interface PreparedQuery {
  /** The text after the `onQuery` hook, with placeholders. */
  readonly query: string;
  readonly params: readonly unknown[];
  readonly formatted: string;
  /** In MikroORM 6, the query itself if it is a knex builder that belongs to a transaction. */
  readonly context?: object | undefined;
}

export function prepareQuery(connection: OrmInternal, given: OrmInternal, values: unknown[] = []): PreparedQuery {
  if (connection.prepareQuery) return connection.prepareQuery(given, values);
  const { sql, bindings: params = [] } = typeof given === 'string' ? { sql: given, bindings: values } : given.toSQL();
  const query = connection.config.get('onQuery')(sql, params);
  const context = given.client?.transacting ? given : undefined;
  return { query, params, formatted: connection.platform.formatQuery(query, params), context };
}
