import type { BypassReason } from '../../base/bypass.ts';
import type { SqlCause, TracedRead } from '../../tables/context/process.ts';

/** Says where one cached table's rows came from in one read, and why if they came from SQL. */
export interface ExplainedRead {
  /** The name of the cached entity. */
  readonly entity: string;
  readonly source: 'memory' | 'sql';
  /** Why SQL was sent. `miss` means that memory asked about a key that it lacks or a value that it cannot compare. */
  readonly reason: BypassReason | 'miss' | undefined;
  /** The cause in words, followed by the remedy if there is one. */
  readonly detail: string | undefined;
  /** The statement, with placeholders where MikroORM was given parameters. */
  readonly sql: string | undefined;
  /** The `file:line` in the application that made the read, if the stack trace shows it. */
  readonly site: string | undefined;
}

/** Splits a traced read into one entry for each cached table that it touched. */
export function toExplainedReads({ site, outcomes, statements }: TracedRead): ExplainedRead[] {
  const partOf = (entity: string, why: SqlCause | undefined): ExplainedRead => {
    const statement = why && (statements.find(({ entities }) => entities.has(entity)) ?? statements[0]);
    return {
      entity,
      source: why ? 'sql' : 'memory',
      reason: why?.reason,
      detail: why?.detail,
      sql: statement?.sql,
      site,
    };
  };
  // A statement may still join a table that memory answered for, or was never asked about, in order to choose other
  // rows. Such a table gets an entry for SQL too.
  const joined = new Map(
    statements.flatMap(({ entities }) => [...entities]).filter(([entity]) => !outcomes.get(entity)),
  );
  return [...outcomes, ...joined].map(([entity, why]) => partOf(entity, why));
}
