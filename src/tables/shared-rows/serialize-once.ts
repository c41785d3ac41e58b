// Wraps MikroORM's `EntityTransformer`, which every `toJSON` and `toObject` ends in. One serialisation of a shared
// row is recorded, and later ones are replayed. Each caller gets new objects at every depth.
import type { Configuration } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import type { EntityInstance } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { OutputRecorder } from './output-recorder.ts';
import { type Recording, replay, replayNested } from './output-replay.ts';
import { clearSerializationStates, isSerializing } from './serialization-state.ts';
import { frozenParts, isSharedRow } from './shared-row-marker.ts';

/** The recording of a row that was serialised by itself, with the settings that it holds for. */
export interface RootRecording extends Recording {
  readonly revisits: boolean;
  readonly config: Configuration;
  readonly forceObject: boolean | undefined;
  readonly includePrimaryKeys: boolean | undefined;
}

/**
 * Null for a row that is left to MikroORM. A row's first serialisation only puts `undefined` here: recording takes as
 * long again, which a row that was read from SQL for one caller would never pay back.
 */
const recordings = new WeakMap<object, RootRecording | null | undefined>();
let recorder: OutputRecorder | undefined;
let replaying = false;

export const recordingFor = (row: object) => recordings.get(row);

/** Inside another serialisation, a row's output depends on the hints and the path of that one. */
export const isAlone = () => !replaying && !recorder && !isSerializing();

function withSettings({ row, make, parts, getters }: Recording, revisits: boolean): RootRecording {
  const config = row.__config as Configuration;
  const { forceObject, includePrimaryKeys } = config.getAll().serialization;
  return { row, make, parts, getters, revisits, config, forceObject, includePrimaryKeys };
}

/** The settings can be changed, and an ORM that starts later with the same class brings its own. */
export function isCurrent(recording: RootRecording): boolean {
  const { forceObject, includePrimaryKeys } = recording.config.getAll().serialization;
  return (
    forceObject === recording.forceObject &&
    includePrimaryKeys === recording.includePrimaryKeys &&
    recording.row.__config === recording.config
  );
}

export function tryReplay(recording: RootRecording): object | undefined {
  replaying = true;
  try {
    const output = replay(recording, recording.revisits);
    if (!output) recordings.set(recording.row, null);
    return output;
  } finally {
    replaying = false;
  }
}

/** Has MikroORM serialise a row while no other is being serialised, and records that if it is worth it. */
function serializeAlone(row: EntityInstance, proceed: () => unknown): unknown {
  // A replay that was void has left some.
  clearSerializationStates();
  try {
    const isFirst = !recordings.has(row);
    if (isFirst) recordings.set(row, undefined);
    if (isFirst || recordings.get(row) === null) return proceed();
    recorder = new OutputRecorder(row);
    const output = recorder.toObject(row, true, proceed);
    const { recording, revisits } = recorder;
    recordings.set(row, recording ? withSettings(recording, revisits) : null);
    return output;
  } finally {
    recorder = undefined;
    // MikroORM leaves the context open after an error or a bare reference, and no replay could run beside it.
    clearSerializationStates();
  }
}

export function wrapToObject(original: OrmMethod): OrmMethod {
  // Apart from the wrapper, as a closure in there would cost an allocation on every call.
  function withoutReplay(self: unknown, entity: EntityInstance, whole: boolean, alone: boolean, args: unknown[]) {
    const proceed = () => original.call(self, entity, ...args);
    if (recorder) return recorder.toObject(entity, whole, proceed);
    return alone && isSharedRow(entity) ? serializeAlone(entity, proceed) : proceed();
  }
  return function (entity, ignored, raw) {
    // `JSON.stringify` passes its key as `ignored`, which MikroORM disregards as it is not an array.
    const whole = !raw && !(Array.isArray(ignored) && ignored.length > 0);
    if (replaying) return (whole && replayNested(entity)) || original.call(this, entity, ignored, raw);
    const alone = whole && isAlone();
    const recording = alone && recordings.get(entity);
    const output = recording && isCurrent(recording) && tryReplay(recording);
    return output || withoutReplay(this, entity, whole, alone, [ignored, raw]);
  };
}

/** MikroORM would hand out a JSON value or an array as the row holds it, frozen. */
const thawed = (value: unknown) =>
  typeof value === 'object' && frozenParts.has(value as object) ? copyValue(value) : value;

export function wrapProcessProperty(original: OrmMethod): OrmMethod {
  function record(self: unknown, by: OutputRecorder, name: string, row: EntityInstance, populated: boolean) {
    return by.processProperty(row, name, populated, () => original.call(self, name, row, false, populated));
  }
  return function (name, entity, raw, populated) {
    if (recorder && !raw) return thawed(record(this, recorder, name, entity, populated));
    return thawed(original.call(this, name, entity, raw, populated));
  };
}

/** `serialize()` takes options, so it is not recorded. With `skipNull`, it changes the values that it is given. */
export function wrapSerializeProperty(original: OrmMethod): OrmMethod {
  return function (...args) {
    return thawed(original.apply(this, args));
  };
}
