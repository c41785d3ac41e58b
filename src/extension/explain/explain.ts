import { inspect } from 'node:util';
import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { systemClock } from '../../base/clock.ts';
import type { TracedRead } from '../../tables/context/process.ts';
import { runUserScope } from '../../tables/context/scopes.ts';
import { activeTrace } from '../../tables/context/trace.ts';
import { markCallSites } from '../hooks/call-sites.ts';
import { type ExplainedRead, toExplainedReads } from './explained-reads.ts';
import { formatExplanation } from './report.ts';

/** What `explain` returns. Print it for a report, or inspect `reads` in a test. */
export interface Explanation<T> {
  /** What the function returned. */
  readonly result: T;
  /** One entry for each cached table in each read, in the order in which the reads began. */
  readonly reads: readonly ExplainedRead[];
  /**
   * Formats the reads as a report, with repeats grouped. `console.log` prints the same text.
   *
   * @example
   * ```ts
   * import { explain } from 'mikro-orm-finder-cache';
   *
   * const report = (await explain(() => em.findAll(Category))).toString();
   * ```
   */
  toString(): string;
}

/**
 * Runs `fn`, and reports for each of its reads of a cached table whether memory answered, and if not, why. It takes a
 * stack trace for each read, so use it for diagnosis and not on all traffic.
 *
 * @example
 * ```ts
 * import { explain } from 'mikro-orm-finder-cache';
 *
 * const explanation = await explain(() => em.find(Post, {}, { populate: ['category'] }));
 * console.log(explanation); // prints a report
 * const fromSql = explanation.reads.filter((read) => read.source === 'sql');
 * ```
 */
export async function explain<T>(fn: () => T): Promise<Explanation<Awaited<T>>> {
  markCallSites();
  const list = { open: true, reads: [] as TracedRead[] };
  try {
    const result = await runUserScope<T>('explain', { trace: { lists: [...(activeTrace()?.lists ?? []), list] } }, fn);
    // In shadow, memory answers after the read. Wait only briefly for such a preview, as it may need the connection
    // that the caller's transaction holds.
    await withFallbackIfSlow<unknown>(
      systemClock,
      Promise.all(list.reads.map(({ preview }) => preview)),
      () => undefined,
    );
    const reads = list.reads.flatMap(toExplainedReads);
    const printed = { value: () => formatExplanation(reads) };
    return Object.defineProperties({ result, reads }, { toString: printed, [inspect.custom]: printed });
  } finally {
    list.open = false;
  }
}
