// Finds out why two answers differed. See "Comparing with SQL" in ARCHITECTURE.md.
import type { Mismatch } from '../../base/telemetry.ts';
import type { Borrower } from '../../database/borrower.ts';
import { allHold, failing, hasCurrentQuotes, hasCurrentRows } from './currency.ts';
import { type Difference, differenceOf } from './difference.ts';
import type { Attempt, Source, Trial } from './trial.ts';

export interface Finding {
  readonly kind: Mismatch['kind'];
  /** Only a stale one has its snapshot, as the others are kept. */
  readonly source: Pick<Source, 'table' | 'keeper'> & Partial<Pick<Source, 'snapshot'>>;
  readonly difference: Difference;
  /** The two whole answers. */
  readonly memory: unknown;
  readonly sql: unknown;
}

/** Empty if the two sides agree after all. Undefined if a write or the caller's context has got in the way. */
export type Verdict = readonly Finding[] | undefined;

/** All that the database says here is of one moment, so no write can come between the statements. */
async function examine(trial: Trial, { answer, sources, statements }: Attempt, transaction: object): Promise<Verdict> {
  const sql = await trial.fromSql(transaction);
  const difference = differenceOf(answer, sql);
  if (!difference) return [];
  const found = { difference, memory: answer, sql };
  const asStale = (source: Source): Finding => ({ kind: 'stale', source, ...found });

  const changed = await failing(sources, hasCurrentRows, transaction);
  if (changed.length > 0) return changed.map(asStale);
  if (!(await allHold(statements, transaction))) return undefined;

  const tied = difference.kind === 'order' || (await trial.isTiedPage?.(answer, sql, transaction));
  // One statement can place ties otherwise each time, so a kept answer is old only if it differs in more than that.
  const outdated = tied ? [] : await failing(sources, hasCurrentQuotes, transaction);
  if (outdated.length > 0) return outdated.map(asStale);
  const { table, keeper } = sources.find((one) => one.table.meta.class === difference.meta?.class) ?? sources[0];
  return [{ kind: tied ? 'order' : 'value', source: { table, keeper }, ...found }];
}

/** A snapshot that a write of this process has dropped, or is about to, was never served too long. */
const isStillServed = ({ source: { table, keeper, snapshot } }: Finding) =>
  keeper.fresh() === snapshot && !table.callers.isCommitting(table);

/** Has both sides answer anew, as the first two answers were of different moments. */
export async function judge(trial: Trial, borrower: Borrower): Promise<Verdict> {
  const attempt = await trial.fromMemory(borrower);
  if (!attempt) return undefined;
  const findings = await borrower.inTransaction((transaction) => examine(trial, attempt, transaction));
  if (!findings?.length) return findings;
  if (findings[0].kind === 'stale') {
    const served = findings.filter(isStillServed);
    return served.length > 0 ? served : undefined;
  }
  // A filter can read the clock, or a request that has moved on. Memory then answers otherwise by now.
  const again = await trial.fromMemory(borrower);
  // A miss that finds a row gives one that its snapshot lacks, and expires that snapshot.
  const fromSnapshots = attempt.sources.every(({ keeper, snapshot }) => keeper.loaded && keeper.value === snapshot);
  return fromSnapshots && again && !differenceOf(again.answer, attempt.answer) ? findings : undefined;
}
