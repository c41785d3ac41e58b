import { inspect } from 'node:util';
import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { systemClock } from '../../base/clock.ts';
import type { TracedRead } from '../../tables/context/process.ts';
import { runUserScope } from '../../tables/context/scopes.ts';
import { activeTrace } from '../../tables/context/trace.ts';
import { markCallSites } from '../hooks/call-sites.ts';
import { type ExplainedRead, toExplainedReads } from './explained-reads.ts';
import { formatExplanation } from './report.ts';

export interface Explanation<T> {
  readonly result: T;
  /** In the order in which they began. */
  readonly reads: readonly ExplainedRead[];
  /** The reads as text, with repeats grouped. `console.log` prints the same. */
  toString(): string;
}

/**
 * Runs `fn`, and tells for each of its reads of a cached table whether memory answered, and if not, why.
 *
 * ```ts
 * console.log(await explain(() => em.find(Post, {}, { populate: ['category'] })));
 * ```
 */
export async function explain<T>(fn: () => T): Promise<Explanation<Awaited<T>>> {
  markCallSites();
  const list = { open: true, reads: [] as TracedRead[] };
  try {
    const result = await runUserScope<T>('explain', { trace: { lists: [...(activeTrace()?.lists ?? []), list] } }, fn);
    // Not for long, as a preview may be waiting for the connection that the caller's transaction holds.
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
