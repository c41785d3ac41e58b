// A finder's `query` and `count`. A repeated one is answered here, from what an earlier one has kept.
import type { EntityManager } from '@mikro-orm/core';
import { PRIMARY_UNAVAILABLE } from '../base/bypass.ts';
import { ApplicationCall } from '../extension/entity-manager/application-call.ts';
import { copyOption } from '../extension/entity-manager/detach-read.ts';
import { pinStamped, type SnapshotStamp } from '../extension/entity-manager/snapshot-stamps.ts';
import { conditionKey } from '../mikro-orm/condition-key.ts';
import { readsFromReplicas } from '../mikro-orm/replicas.ts';
import { ReadContext } from '../tables/context/read-context.ts';
import { currentScope, withScope } from '../tables/context/scopes.ts';
import { activeTrace, atCallSite } from '../tables/context/trace.ts';
import { ROWS_PER_STATEMENT } from '../tables/reload-throttle.ts';
import type { FinderTarget } from './lookup-kinds.ts';
import { checkQuery, type FinderQuery, type QueryAnswer, QueryRun } from './query-run.ts';

interface KeptQuery {
  readonly answer: QueryAnswer;
  readonly stamps: readonly SnapshotStamp[];
}

/** A query's shape is what decides whose filters apply. All else counts as its values. */
const contextOf = ({ table, spec }: FinderTarget, { method, options }: FinderQuery, em: EntityManager) =>
  new ReadContext(table.readMemo, `${table.name}#${spec.id}.${method}${conditionKey(options?.populate)}`, em);

const valuesOf = ({ where, options }: FinderQuery, em: EntityManager) => conditionKey([where, options, em.schema]);

/** Answers a query in the context of `given`, or else of the current request. */
export function answerQuery(
  target: FinderTarget,
  given: EntityManager | undefined,
  query: FinderQuery,
): QueryAnswer | Promise<QueryAnswer> {
  const { table } = target;
  const em = table.callers.managerOf(given);
  const values = valuesOf(query, em);
  const key = values && contextOf(target, query, em).key;
  const kept = key ? table.readMemo.get<KeptQuery>(`q${key}${values}`) : undefined;
  // Only the EntityManager's reads are compared with SQL, and reported to `explain`.
  const sampled = !!kept?.stamps.some((stamp) => stamp.table.sampler?.shouldSample());
  if (kept && !sampled && !activeTrace() && isCurrent(kept, em)) return kept.answer;
  const run = () => table.database.reads.track(runQuery(target, em, checkQuery(table, query), { sampled }));
  return atCallSite(() => (currentScope().cachedOnly ? withScope({ cachedOnly: false }, run) : run()));
}

/** Whether the caller may read the snapshots that the answer was made from. If so, counts the hits. */
function isCurrent({ answer, stamps }: KeptQuery, em: EntityManager): boolean {
  const options = { em, ctx: em.getTransactionContext() };
  if (!pinStamped({ call: new ApplicationCall(), options }, stamps)) return false;
  for (const { table } of stamps) table.monitor.hit();
  if (typeof answer !== 'number') stamps[0].table.monitor.extraSavings += answer.length / ROWS_PER_STATEMENT;
  return true;
}

/** Has MikroORM make the read, and keeps the answer if it follows from the snapshots alone. */
async function runQuery(
  target: FinderTarget,
  em: EntityManager,
  given: FinderQuery,
  { sampled }: { sampled: boolean },
) {
  const { table } = target;
  // MikroORM reads the arguments later, and by then the caller may have changed them.
  const query = copyOption(given);
  const run = new QueryRun(target, em, { sampled, replica: false });
  const values = valuesOf(query, run.em);
  run.context = values === undefined ? undefined : contextOf(target, query, run.em);
  try {
    const answer = await run.read(query);
    const { stamps } = run;
    const key = stamps && run.context?.settle();
    if (key) table.readMemo.set(`q${key}${values}`, { answer, stamps }, run.bytes);
    return answer;
  } catch (error) {
    // As for a lookup, the primary is tried first, and then a replica, which is where `em.find` would have gone.
    if (!run.sentSql || run.em.isInTransaction() || !readsFromReplicas(table.orm)) throw error;
    table.monitor.loadFailed(error, 'the query goes to a replica');
    table.monitor.bypassed(PRIMARY_UNAVAILABLE);
    return new QueryRun(target, run.em, { sampled: false, replica: true }).read(query);
  }
}
