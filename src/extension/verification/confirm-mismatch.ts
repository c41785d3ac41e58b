// Finds out why two answers differed. See "Comparing with SQL" in ARCHITECTURE.md.
import type { Mismatch } from '../../base/telemetry.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import { type AnswerDifference, findDifference } from './answer-difference.ts';
import type { AnswerSource, MemoryAnswer, ReadReplay } from './read-replay.ts';
import { allPremisesHold, hasCurrentAnswers, hasCurrentRows, sourcesFailing } from './staleness-checks.ts';

export interface ConfirmedMismatch {
  readonly kind: Mismatch['kind'];
  /** Only a stale one has its snapshot, as the others are kept. */
  readonly source: Pick<AnswerSource, 'table' | 'entry'> & Partial<Pick<AnswerSource, 'snapshot'>>;
  readonly difference: AnswerDifference;
  /** The two whole answers. */
  readonly memory: unknown;
  readonly sql: unknown;
}

/** Empty if the two sides agree after all. Undefined if a write or the caller's context has got in the way. */
export type MismatchVerdict = readonly ConfirmedMismatch[] | undefined;

/** All that the database says here is of one moment, so no write can come between the statements. */
async function classifyDifference(
  trial: ReadReplay,
  { answer, sources, statements }: MemoryAnswer,
  transaction: object,
): Promise<MismatchVerdict> {
  const sql = await trial.fromSql(transaction);
  const difference = findDifference(answer, sql);
  if (!difference) return [];
  const found = { difference, memory: answer, sql };
  const asStale = (source: AnswerSource): ConfirmedMismatch => ({ kind: 'stale', source, ...found });

  const changed = await sourcesFailing(sources, hasCurrentRows, transaction);
  if (changed.length > 0) return changed.map(asStale);
  if (!(await allPremisesHold(statements, transaction))) return undefined;

  const tied = difference.kind === 'order' || (await trial.isTiedPage?.(answer, sql, transaction));
  // One statement can place ties otherwise each time, so a kept answer is old only if it differs in more than that.
  const outdated = tied ? [] : await sourcesFailing(sources, hasCurrentAnswers, transaction);
  if (outdated.length > 0) return outdated.map(asStale);
  const { table, entry: keeper } = sources.find((one) => one.table.meta.class === difference.meta?.class) ?? sources[0];
  return [{ kind: tied ? 'order' : 'value', source: { table, entry: keeper }, ...found }];
}

/** A snapshot that a write of this process has dropped, or is about to, was never served too long. */
const isStillServed = ({ source: { table, entry: keeper, snapshot } }: ConfirmedMismatch) =>
  keeper.fresh() === snapshot && !table.callers.isCommitting(table);

/** Has both sides answer anew, as the first two answers were of different moments. */
export async function confirmMismatch(trial: ReadReplay, borrower: ConnectionProvider): Promise<MismatchVerdict> {
  const attempt = await trial.fromMemory(borrower);
  if (!attempt) return undefined;
  const findings = await borrower.inTransaction((transaction) => classifyDifference(trial, attempt, transaction));
  if (!findings?.length) return findings;
  if (findings[0].kind === 'stale') {
    const served = findings.filter(isStillServed);
    return served.length > 0 ? served : undefined;
  }
  // A filter can read the clock, or a request that has moved on. Memory then answers otherwise by now.
  const again = await trial.fromMemory(borrower);
  // A miss that finds a row gives one that its snapshot lacks, and expires that snapshot.
  const fromSnapshots = attempt.sources.every(
    ({ entry: keeper, snapshot }) => keeper.loaded && keeper.value === snapshot,
  );
  return fromSnapshots && again && !findDifference(again.answer, attempt.answer) ? findings : undefined;
}
