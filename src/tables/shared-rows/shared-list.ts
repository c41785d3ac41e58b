// The frozen lists of rows that many callers get. `JSON.stringify` takes two thirds longer over objects that have a
// `toJSON`, whatever that does, so a list has one of its own, which gives all its rows' outputs at once.
import type { EntityInstance } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { isAlone, isCurrent, type RootRecording, recordingFor, tryReplay } from './serialize-once.ts';

/** The `toJSON` methods that MikroORM has given to classes that had none. They only call `toObject`. */
const defaultMethods = new WeakSet<object>();

export function wrapDecorate(original: OrmMethod): OrmMethod {
  return function (meta, ...rest) {
    const hadNone = !meta.prototype.toJSON;
    original.call(this, meta, ...rest);
    if (hadNone && meta.prototype.toJSON) defaultMethods.add(meta.prototype.toJSON);
  };
}

interface RecordedList {
  readonly recordings: readonly RootRecording[];
  /** One recording for each class and its settings. While these hold, all do. */
  readonly samples: readonly RootRecording[];
}

const recordedLists = new WeakMap<readonly object[], RecordedList>();

const holds = (recording: RootRecording) => defaultMethods.has(recording.row.toJSON as object) && isCurrent(recording);

function recordList(rows: readonly EntityInstance[]): RecordedList | undefined {
  const [recordings, samples]: [RootRecording[], Map<unknown, RootRecording>] = [[], new Map()];
  for (const row of rows) {
    const recording = recordingFor(row);
    if (!recording || !holds(recording)) return undefined;
    recordings.push(recording);
    samples.set(Object.getPrototypeOf(row), recording);
  }
  const list = { recordings, samples: [...samples.values()] };
  recordedLists.set(rows, list);
  return list;
}

/** Where it gives a row as it is, `JSON.stringify` goes on to call the row's own `toJSON`. */
function toJSON(this: readonly EntityInstance[]): readonly object[] {
  if (!isAlone()) return this;
  const known = recordedLists.get(this);
  const list = known?.samples.every(holds) ? known : recordList(this);
  if (!list) return this;
  const outputs: object[] = [];
  for (const recording of list.recordings) {
    const output = tryReplay(recording);
    if (!output) break;
    outputs.push(output);
  }
  if (outputs.length === this.length) return outputs;
  recordedLists.delete(this);
  return [...outputs, ...this.slice(outputs.length)];
}

const TO_JSON = { value: toJSON };

export function freezeList(rows: object[]): readonly object[] {
  return Object.freeze(Object.defineProperty(rows, 'toJSON', TO_JSON));
}
