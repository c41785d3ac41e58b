import { AsyncResource } from 'node:async_hooks';

/** The symbols under which a resource holds its AsyncLocalStorage stores: one frame, or before Node 24 one for each. */
const INHERITED = new Set(['context_frame', 'kResourceStore']);

/**
 * Makes an async resource that has no AsyncLocalStorage stores. Node offers no way to do so, and this module may be
 * imported, or an ORM started, inside a request. So the inherited stores are erased by hand.
 */
function emptyContext(): AsyncResource {
  const resource = new AsyncResource('FinderCache');
  for (const slot of Object.getOwnPropertySymbols(resource)) {
    if (INHERITED.has(slot.description ?? '')) Reflect.set(resource, slot, undefined);
  }
  return resource;
}

const detachedContext = emptyContext();

/** Runs `work` in an empty async context, so that it sees nothing of the request that happens to call it. */
export const runDetached = <T>(work: () => T): T => detachedContext.runInAsyncScope(work);
