import type { EntityManager } from '@mikro-orm/core';
import { addedFilters } from './added-filters.ts';
import type { FilterDefinition } from './compat.ts';
import { isOwnManager } from './own-manager.ts';

/**
 * Grows when anything is set on any EntityManager, which makes every `ManagerState` stale. One counter serves them all,
 * as a call may reach an EntityManager through its context or through a proxy.
 */
let generation = 0;

/**
 * Caches the schema, filters and session of one EntityManager. Each of MikroORM's own getters would look up the
 * request's EntityManager again, which is too slow for a warm lookup.
 */
export class ManagerState {
  readonly generation = generation;
  readonly schema: string | undefined;
  readonly addedFilters: readonly FilterDefinition[];
  readonly isOwn: boolean;
  readonly hasSession: boolean;
  /**
   * Filter names and their parameters, alternating. The objects are the EntityManager's own, so a change in one shows.
   */
  readonly #params: unknown[] = [];

  constructor(em: EntityManager) {
    this.schema = em.schema;
    this.addedFilters = addedFilters(em);
    this.isOwn = isOwnManager(em);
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

/** A constructor that returns an object makes its subclasses put their private fields on that object. */
class PrivateFieldHost {
  constructor(em: EntityManager) {
    // biome-ignore lint/correctness/noConstructorReturn: that is its purpose
    return em;
  }
}

/** Keeps the state in a private field on the EntityManager. A WeakMap is slower, as each request would add an entry. */
class StateSlot extends PrivateFieldHost {
  #state: ManagerState | undefined = undefined;

  static read(em: EntityManager): ManagerState | undefined {
    return #state in em ? em.#state : undefined;
  }

  static write(em: EntityManager, state: ManagerState | undefined): void {
    const slot = #state in em ? em : new StateSlot(em);
    slot.#state = state;
  }
}

/** Returns the current state of `em`, which must be an EntityManager that `getContext` has returned. */
export function managerStateOf(em: EntityManager): ManagerState {
  const state = StateSlot.read(em);
  return state?.generation === generation ? state : readState(em);
}

function readState(em: EntityManager): ManagerState {
  const state = new ManagerState(em);
  StateSlot.write(em, state);
  return state;
}

/** Gives a new EntityManager its private field at once, so that V8 sees all of them with the same hidden class. */
export function prepareManagerState(em: EntityManager): void {
  StateSlot.write(em, undefined);
}

/** Called when the schema, a filter or the session has been set on any EntityManager. */
export function invalidateManagerStates(): void {
  generation++;
}

export function filterParams(em: EntityManager, name: string): unknown {
  // The global EntityManager throws if it is asked, and cannot have been given any parameters.
  return em.global && !em.config.get('allowGlobalContext') ? undefined : em.getFilterParams(name);
}
