import type { EntityManager } from '@mikro-orm/core';
import { addedFilters } from './added-filters.ts';
import type { FilterDefinition } from './compat.ts';
import { isOwnManager } from './own-manager.ts';

/** One for all EntityManagers, as a call may reach one through its context, or through a proxy. */
let generation = 0;

/** What has been set on one EntityManager. Each of MikroORM's own getters would find the request's one anew. */
export class ManagerState {
  readonly generation = generation;
  readonly schema: string | undefined;
  readonly addedFilters: readonly FilterDefinition[];
  readonly isOwn: boolean;
  readonly hasSession: boolean;
  /** Names and parameters in turn. They are the EntityManager's own objects, so a change within one is seen. */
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

/** Returning an object from a constructor puts a subclass's private fields on that object. */
class PrivateFieldHost {
  constructor(em: EntityManager) {
    // biome-ignore lint/correctness/noConstructorReturn: that is its purpose
    return em;
  }
}

/** A field on the EntityManager that only this class sees. A WeakMap's new entry for each request is slower. */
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

/** `em` is one that `getContext` has given. */
export function managerStateOf(em: EntityManager): ManagerState {
  const state = StateSlot.read(em);
  return state?.generation === generation ? state : readState(em);
}

function readState(em: EntityManager): ManagerState {
  const state = new ManagerState(em);
  StateSlot.write(em, state);
  return state;
}

/** Gives a new EntityManager its slot at once, so that V8 sees one shape of them. */
export function prepareManagerState(em: EntityManager): void {
  StateSlot.write(em, undefined);
}

/** Something has been set on some EntityManager. */
export function invalidateManagerStates(): void {
  generation++;
}

export function filterParams(em: EntityManager, name: string): unknown {
  // The global EntityManager throws when asked, and cannot have been given any.
  return em.global && !em.config.get('allowGlobalContext') ? undefined : em.getFilterParams(name);
}
