// A finder's `query` and `count`. Most are answered from what earlier ones have kept, and the rest by a `QueryRun`.
import type { EntityManager } from '@mikro-orm/core';
import { PRIMARY_UNAVAILABLE } from '../base/bypass.ts';
import { copyOption } from '../extension/entity-manager/detach-read.ts';
import { readsFromReplicas } from '../mikro-orm/replicas.ts';
import { currentScope, withScope } from '../tables/context/scopes.ts';
import { activeTrace, atCallSite } from '../tables/context/trace.ts';
import { ROWS_PER_STATEMENT } from '../tables/reload-throttle.ts';
import { checkQuery, type FinderQuery, type KeptQuery, type QueryAnswer } from './finder-query.ts';
import type { FinderTarget } from './lookup-kinds.ts';
import { narrowingOf } from './query-listing.ts';
import { QueryMemo } from './query-memo.ts';
import { QueryRun } from './query-run.ts';

/** Answers a query in the context of `given`, or else of the current request. */
export function answerQuery(
  target: FinderTarget,
  given: EntityManager | undefined,
  query: FinderQuery,
): QueryAnswer | Promise<QueryAnswer> {
  const { table } = target;
  const em = table.callers.managerOf(given);
  // Only the EntityManager's reads are reported to `explain`, and compared with SQL.
  const kept = activeTrace() ? undefined : new QueryMemo(target, em, query).recall();
  if (kept && !kept.stamps.some((stamp) => stamp.table.sampler?.shouldSample())) return countHits(kept);
  checkQuery(table.name, query);
  // MikroORM reads the arguments later, and by then the caller may have changed them.
  const run = () => table.database.reads.track(runQuery(target, em, copyOption(query), kept));
  return atCallSite(() => (currentScope().cachedOnly ? withScope({ cachedOnly: false }, run) : run()));
}

function countHits({ answer, stamps }: KeptQuery): QueryAnswer {
  for (const { table } of stamps) table.monitor.hit();
  if (typeof answer !== 'number') stamps[0].table.monitor.extraSavings += answer.length / ROWS_PER_STATEMENT;
  return answer;
}

/** Has MikroORM make the read, and keeps its answer. `toVerify` is a kept answer that the sampler has picked. */
async function runQuery(target: FinderTarget, em: EntityManager, query: FinderQuery, toVerify: KeptQuery | undefined) {
  const { table } = target;
  const run = new QueryRun(target, em, query, { source: 'primary', toVerify });
  let answer: QueryAnswer;
  try {
    answer = await run.read();
  } catch (error) {
    // As for a lookup, the primary is tried first, and then a replica, which is where `em.find` would have gone.
    if (!run.sentSql || run.em.isInTransaction() || !readsFromReplicas(table.orm)) throw error;
    table.monitor.loadFailed(error, 'the query goes to a replica');
    table.monitor.bypassed(PRIMARY_UNAVAILABLE);
    return new QueryRun(target, run.em, query, { source: 'replica' }).read();
  }
  const { kept, memo } = run;
  if (!kept || toVerify) return answer;
  memo.keep(kept);
  if (run.listable && !activeTrace() && narrowingOf(table, query) && memo.wantsListing(kept))
    await listRows(target, run.em, query);
  return answer;
}

/** Keeps all the rows that the caller may see, in the query's order. The query has its answer, so this may fail. */
async function listRows(target: FinderTarget, em: EntityManager, { options }: FinderQuery): Promise<void> {
  const all = {
    method: 'find',
    where: undefined,
    options: { orderBy: options?.orderBy, populate: options?.populate },
  } as const;
  const run = new QueryRun(target, em, all, { source: 'memory' });
  const kept = await run.read().then(
    () => run.kept,
    () => undefined,
  );
  if (kept?.matched) run.memo.keepListing(kept);
}
