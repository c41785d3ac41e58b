// What reads leave behind for `explain`. Outside it, each function here costs one look at the scope.
import { callSite } from '../../base/call-site.ts';
import type { Cause, Trace, TracedRead } from './process.ts';
import { enteredScope, within } from './scopes.ts';

/** Undefined outside `explain`, and in work that has outlived it. */
export function openTrace(): Trace | undefined {
  const trace = enteredScope()?.trace;
  return trace?.lists.some(({ open }) => open) ? trace : undefined;
}

/** Runs a call that the application may have made, whose line is then that of the reads inside it. */
export function atCallSite<T>(call: () => T): T {
  const trace = openTrace();
  return trace ? within({ trace: { ...trace, site: callSite(trace.site) } }, call) : call();
}

function beginRead({ lists, site }: Trace): TracedRead {
  const read = { site: site ?? callSite(undefined), outcomes: new Map(), statements: [] };
  for (const { open, reads } of lists) if (open) reads.push(read);
  return read;
}

/** Runs one read, to which the outcomes and statements inside it belong. */
export function traced<T>(work: () => T): T {
  const trace = openTrace();
  return trace ? within({ trace: { ...trace, read: beginRead(trace) } }, work) : work();
}

/** For the part of a read that runs outside its caller's context. */
export function keepingTrace<T>(work: () => T): () => T {
  const trace = enteredScope()?.rehearsal ? undefined : openTrace();
  return trace ? () => within({ trace }, work) : work;
}

/** Without a `cause`, memory has answered for the entity. That does not undo a cause that is known already. */
export function noteOutcome(entity: string, cause: Cause | undefined): void {
  const trace = openTrace();
  const outcomes = trace && (trace.read ?? beginRead(trace)).outcomes;
  outcomes?.set(entity, cause ?? outcomes.get(entity));
}
