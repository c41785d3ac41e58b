import type { BypassReason } from '../../base/bypass.ts';
import type { SqlCause, TracedRead } from '../../tables/context/process.ts';

/** One cached table's part in a read. */
export interface ExplainedRead {
  readonly entity: string;
  readonly source: 'memory' | 'sql';
  /** Why SQL was sent. `miss`: memory asked about a key that it lacks, or a value that it cannot compare. */
  readonly reason: BypassReason | 'miss' | undefined;
  /** The cause, then the remedy if there is one. */
  readonly detail: string | undefined;
  /** The statement, with placeholders where MikroORM was given parameters. */
  readonly sql: string | undefined;
  /** The application's `file:line`, where the stack shows it. */
  readonly site: string | undefined;
}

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
  // A statement can read a table that memory has answered for, or was never asked about, to choose other rows.
  const joined = new Map(
    statements.flatMap(({ entities }) => [...entities]).filter(([entity]) => !outcomes.get(entity)),
  );
  return [...outcomes, ...joined].map(([entity, why]) => partOf(entity, why));
}
