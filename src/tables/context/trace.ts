// Records reads for `explain`. Outside `explain`, each function here costs only one look at the scope.
import { callSite } from '../../base/call-site.ts';
import type { ExplainTrace, SqlCause, TracedRead } from './process.ts';
import { enteredScope, withScope } from './scopes.ts';

/** The current trace. Undefined outside `explain`, and in work that has outlived the call. */
export function activeTrace(): ExplainTrace | undefined {
  const trace = enteredScope()?.trace;
  return trace?.lists.some(({ open }) => open) ? trace : undefined;
}

/** Runs a call that the application may have made, and attributes the reads inside it to the application's line. */
export function atCallSite<T>(call: () => T): T {
  const trace = activeTrace();
  return trace ? withScope({ trace: { ...trace, site: callSite(trace.site) } }, call) : call();
}

function beginRead({ lists, site }: ExplainTrace): TracedRead {
  const read = { site: site ?? callSite(undefined), outcomes: new Map(), statements: [] };
  for (const { open, reads } of lists) if (open) reads.push(read);
  return read;
}

/** Runs `work` as one read, to which the outcomes and statements inside it belong. */
export function traceRead<T>(work: () => T): T {
  const trace = activeTrace();
  return trace ? withScope({ trace: { ...trace, read: beginRead(trace) } }, work) : work();
}

/** Binds `work` to the current trace, for the part of a read that runs outside its caller's async context. */
export function bindTrace<T>(work: () => T): () => T {
  const trace = enteredScope()?.rehearsal ? undefined : activeTrace();
  return trace ? () => withScope({ trace }, work) : work;
}

/** Records why `entity` was read from SQL, or with no `cause` that memory answered. That never erases a known cause. */
export function noteOutcome(entity: string, cause: SqlCause | undefined): void {
  const trace = activeTrace();
  const outcomes = trace && (trace.read ?? beginRead(trace)).outcomes;
  outcomes?.set(entity, cause ?? outcomes.get(entity));
}
