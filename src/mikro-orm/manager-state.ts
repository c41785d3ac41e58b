import type { EntityManager } from '@mikro-orm/core';
import { addedFilters } from './added-filters.ts';
import type { FilterDefinition } from './compat.ts';
import { isOwnManager } from './own-manager.ts';

/** What has been set on one EntityManager. Each of MikroORM's own getters would find the request's one anew. */
export class ManagerState {
  readonly schema: string | undefined;
  readonly added: readonly FilterDefinition[];
  readonly own: boolean;
  readonly hasSession: boolean;
  /** Names and parameters in turn. They are the EntityManager's own objects, so a change within one is seen. */
  readonly #params: unknown[] = [];

  constructor(em: EntityManager) {
    this.schema = em.schema;
    this.added = addedFilters(em);
    this.own = isOwnManager(em);
    this.hasSession = !!em.getSessionContext?.();
  }

  params(em: EntityManager, name: string): unknown {
    const known = this.#params;
    for (let i = 0; i < known.length; i += 2) if (known[i] === name) return known[i + 1];
    const params = filterParams(em, name);
    known.push(name, params);
    return params;
  }
}

const states = new WeakMap<EntityManager, ManagerState>();

/** `em` is one that `getContext` has given. */
export function stateOf(em: EntityManager): ManagerState {
  let state = states.get(em);
  if (state === undefined) {
    state = new ManagerState(em);
    states.set(em, state);
  }
  return state;
}

/** Something has been set on `em`, or on the request's EntityManager that it stands for. */
export function forgetState(em: EntityManager): void {
  states.delete(em);
  states.delete(em.getContext(false));
}

export function filterParams(em: EntityManager, name: string): unknown {
  // The global EntityManager throws when asked, and cannot have been given any.
  return em.global && !em.config.get('allowGlobalContext') ? undefined : em.getFilterParams(name);
}
