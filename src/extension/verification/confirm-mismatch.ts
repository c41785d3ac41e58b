// Finds out whether a difference between memory and SQL is real, and what caused it. See "Comparing with SQL" in
// ARCHITECTURE.md.
import type { Mismatch } from '../../base/telemetry.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import { type AnswerDifference, findDifference } from './answer-difference.ts';
import type { AnswerSource, MemoryAnswer, ReadReplay } from './read-replay.ts';
import { allPremisesHold, hasCurrentAnswers, hasCurrentRows, sourcesFailing } from './staleness-checks.ts';

export interface ConfirmedMismatch {
  readonly kind: Mismatch['kind'];
  /** Only a `stale` mismatch holds its snapshot. The other kinds are cached, and would keep the snapshot alive. */
  readonly source: Pick<AnswerSource, 'table' | 'entry'> & Partial<Pick<AnswerSource, 'snapshot'>>;
  readonly difference: AnswerDifference;
  /** The two complete answers. */
  readonly memory: unknown;
  readonly sql: unknown;
}

/**
 * Empty if the two sides agree after all. Undefined if a write or a change in the caller's context left it undecided.
 */
export type MismatchVerdict = readonly ConfirmedMismatch[] | undefined;

/**
 * Runs the read's SQL, and explains any difference. All queries share one snapshot, so no write can come between them.
 */
async function classifyDifference(
  replay: ReadReplay,
  { answer, sources, statements }: MemoryAnswer,
  transaction: object,
): Promise<MismatchVerdict> {
  const sql = await replay.fromSql(transaction);
  const difference = findDifference(answer, sql);
  if (!difference) return [];
  const found = { difference, memory: answer, sql };
  const asStale = (source: AnswerSource): ConfirmedMismatch => ({ kind: 'stale', source, ...found });

  const changed = await sourcesFailing(sources, hasCurrentRows, transaction);
  if (changed.length > 0) return changed.map(asStale);
  if (!(await allPremisesHold(statements, transaction))) return undefined;

  const tied = difference.kind === 'order' || (await replay.isTiedPage?.(answer, sql, transaction));
  // One statement can order ties differently each time, so a cached answer is stale only if more than ties differ.
  const outdated = tied ? [] : await sourcesFailing(sources, hasCurrentAnswers, transaction);
  if (outdated.length > 0) return outdated.map(asStale);
  const { table, entry } = sources.find((one) => one.table.meta.class === difference.meta?.class) ?? sources[0];
  return [{ kind: tied ? 'order' : 'value', source: { table, entry }, ...found }];
}

/** A snapshot that a write in this process has dropped, or is about to drop, was not served for too long. */
const isStillServed = ({ source: { table, entry, snapshot } }: ConfirmedMismatch) =>
  entry.fresh() === snapshot && !table.callers.isCommitting(table);

/** Has memory and SQL both answer again, since their first answers were given at different moments. */
export async function confirmMismatch(replay: ReadReplay, provider: ConnectionProvider): Promise<MismatchVerdict> {
  const startedAt = performance.now();
  const fromMemory = await replay.fromMemory(provider);
  if (!fromMemory) return undefined;
  const mismatches = await provider.inTransaction((transaction) => classifyDifference(replay, fromMemory, transaction));
  if (!mismatches?.length) return mismatches;
  // In rows mode a snapshot outlasts a write, which may have dropped the very rows that differ.
  if (fromMemory.sources.some(({ snapshot }) => (snapshot.narrowedAt ?? -Infinity) >= startedAt)) return undefined;
  if (mismatches[0].kind === 'stale') {
    const served = mismatches.filter(isStillServed);
    return served.length > 0 ? served : undefined;
  }
  // A filter can read the clock, or a request that has moved on. If so, memory's answer will have changed by now.
  const again = await replay.fromMemory(provider);
  // A miss can return a row that the snapshot lacks. It then expires the snapshot, which shows here.
  const fromSnapshots = fromMemory.sources.every(({ entry, snapshot }) => entry.loaded && entry.value === snapshot);
  return fromSnapshots && again && !findDifference(again.answer, fromMemory.answer) ? mismatches : undefined;
}
