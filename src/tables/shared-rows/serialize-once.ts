// Wraps MikroORM's `EntityTransformer`, which every `toJSON` and `toObject` ends in. The first serialisation of a shared
// row is recorded, and later ones are replayed. Each caller gets new objects at every depth.
import { type Configuration, type EntityMetadata, helper } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import { type EntityInstance, metaOf } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { OutputRecorder } from './output-recorder.ts';
import { type Recording, replay, replayNested } from './output-replay.ts';
import { clearSerializationStates, isSerializing } from './serialization-state.ts';
import { frozenParts, isSharedRow } from './shared-row-marker.ts';

/** The recording of a row that was serialised by itself, with the settings that it holds for. */
interface RootRecording extends Recording {
  readonly revisits: boolean;
  readonly meta: EntityMetadata;
  readonly options: ReturnType<Configuration['getAll']>;
  readonly forceObject: boolean | undefined;
  readonly includePrimaryKeys: boolean | undefined;
}

/** Null for a row that is left to MikroORM. */
const recordings = new WeakMap<object, RootRecording | null>();
let recorder: OutputRecorder | undefined;
let replaying = false;

function withSettings({ row, make, parts, getters }: Recording, revisits: boolean): RootRecording {
  const options = helper(row).__config.getAll();
  const { forceObject, includePrimaryKeys } = options.serialization;
  return { row, make, parts, getters, revisits, meta: metaOf(row), options, forceObject, includePrimaryKeys };
}

/** The settings can be changed, and an ORM that starts later with the same class brings its own. */
function isCurrent(recording: RootRecording): boolean {
  const { forceObject, includePrimaryKeys } = recording.options.serialization;
  return (
    forceObject === recording.forceObject &&
    includePrimaryKeys === recording.includePrimaryKeys &&
    metaOf(recording.row) === recording.meta
  );
}

function tryReplay(recording: RootRecording): object | undefined {
  replaying = true;
  try {
    const output = replay(recording, recording.revisits);
    if (!output) recordings.set(recording.row, null);
    return output;
  } finally {
    replaying = false;
  }
}

/** Has MikroORM serialise a row while no other is being serialised, and records that unless it is known to be in vain. */
function serializeAlone(row: EntityInstance, proceed: () => unknown): unknown {
  // A replay that was void has left some.
  clearSerializationStates();
  try {
    if (recordings.get(row) === null) return proceed();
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
    // Inside another serialisation, a row's output depends on the hints and the path of that one.
    const alone = whole && !recorder && !isSerializing();
    const recording = alone && recordings.get(entity);
    const output = recording && isCurrent(recording) && tryReplay(recording);
    return output || withoutReplay(this, entity, whole, alone, [ignored, raw]);
  };
}

export function wrapProcessProperty(original: OrmMethod): OrmMethod {
  function record(self: unknown, by: OutputRecorder, name: string, row: EntityInstance, populated: boolean) {
    return by.processProperty(row, name, populated, () => original.call(self, name, row, false, populated));
  }
  return function (name, entity, raw, populated) {
    const value =
      recorder && !raw
        ? record(this, recorder, name, entity, populated)
        : original.call(this, name, entity, raw, populated);
    // MikroORM hands out a JSON value or an array as the row holds it, frozen.
    return typeof value === 'object' && frozenParts.has(value) ? copyValue(value) : value;
  };
}
