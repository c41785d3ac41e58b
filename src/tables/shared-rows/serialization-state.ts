// The state that MikroORM's serialisers keep on an entity's helper, for shared rows. They leave it behind if they
// throw, so it is kept here, where no later task can find it.
import { sharedRowStateOf } from './shared-row-marker.ts';

/** MikroORM's `SerializationContext`: where a serialisation stands. All entities that it can reach point to it. */
export interface SerializationRoot {
  readonly path: readonly (readonly [entity: unknown, property: string])[];
  readonly visited: ReadonlySet<object>;
  isMarkedAsPopulated(entity: unknown, property: string): boolean;
}

interface SerializationState {
  readonly populate?: unknown;
  readonly root?: SerializationRoot;
}

const states = new Map<object, SerializationState>();
let clearingQueued = false;

export const clearSerializationStates = () => states.clear();

function clearAfterTask(): void {
  clearingQueued = false;
  states.clear();
}

export function serializationState(row: object): SerializationState {
  if (!clearingQueued) queueMicrotask(clearAfterTask);
  clearingQueued = true;
  if (!states.has(row)) states.set(row, { ...sharedRowStateOf(row).serialization });
  return states.get(row) as SerializationState;
}

/** Whether a serialiser has asked for any row's state since `isSerializing` last said no. */
export const wasStateUsed = () => states.size > 0;

/** Whether a serialisation that reaches a shared row is under way. Drops the states of those that have ended. */
export function isSerializing(): boolean {
  if (states.size === 0) return false;
  for (const [row, { root }] of states) {
    if (root) return true;
    states.delete(row);
  }
  return false;
}
