import { AsyncResource } from 'node:async_hooks';

/** Where Node keeps the stores that a resource has inherited: in one frame, or before Node 24 one by one. */
const INHERITED = new Set(['context_frame', 'kResourceStore']);

/** Node has no way to ask for an empty context, and an ORM may be started, or imported, inside a request. */
function emptyContext(): AsyncResource {
  const resource = new AsyncResource('FinderCache');
  for (const slot of Object.getOwnPropertySymbols(resource)) {
    if (INHERITED.has(slot.description ?? '')) Reflect.set(resource, slot, undefined);
  }
  return resource;
}

const detachedContext = emptyContext();

/** Runs a function outside the context of the request that happens to call it. */
export const runDetached = <T>(work: () => T): T => detachedContext.runInAsyncScope(work);
