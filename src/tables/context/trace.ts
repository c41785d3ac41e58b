// What reads leave behind for `explain`. Outside it, each function here costs one look at the scope.
import { callSite } from '../../base/call-site.ts';
import type { ExplainTrace, SqlCause, TracedRead } from './process.ts';
import { enteredScope, withScope } from './scopes.ts';

/** Undefined outside `explain`, and in work that has outlived it. */
export function activeTrace(): ExplainTrace | undefined {
  const trace = enteredScope()?.trace;
  return trace?.lists.some(({ open }) => open) ? trace : undefined;
}

/** Runs a call that the application may have made, whose line is then that of the reads inside it. */
export function atCallSite<T>(call: () => T): T {
  const trace = activeTrace();
  return trace ? withScope({ trace: { ...trace, site: callSite(trace.site) } }, call) : call();
}

function beginRead({ lists, site }: ExplainTrace): TracedRead {
  const read = { site: site ?? callSite(undefined), outcomes: new Map(), statements: [] };
  for (const { open, reads } of lists) if (open) reads.push(read);
  return read;
}

/** Runs one read, to which the outcomes and statements inside it belong. */
export function traceRead<T>(work: () => T): T {
  const trace = activeTrace();
  return trace ? withScope({ trace: { ...trace, read: beginRead(trace) } }, work) : work();
}

/** For the part of a read that runs outside its caller's context. */
export function bindTrace<T>(work: () => T): () => T {
  const trace = enteredScope()?.rehearsal ? undefined : activeTrace();
  return trace ? () => withScope({ trace }, work) : work;
}

/** Without a `cause`, memory has answered for the entity. That does not undo a cause that is known already. */
export function noteOutcome(entity: string, cause: SqlCause | undefined): void {
  const trace = activeTrace();
  const outcomes = trace && (trace.read ?? beginRead(trace)).outcomes;
  outcomes?.set(entity, cause ?? outcomes.get(entity));
}
