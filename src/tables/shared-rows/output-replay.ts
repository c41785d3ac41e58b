// Makes a row's serialised object again from what was recorded of it, without MikroORM's serialisation context. The
// application's code runs as it did then. If that code does anything for which the context matters, the replay is void.
import { EntityTransformer } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import type { EntityInstance } from '../../mikro-orm/entity.ts';
import type { OrmInternal } from '../../mikro-orm/internals.ts';
import { isRawFragment } from '../../mikro-orm/raw-fragments.ts';
import type { Output, OutputFactory } from './output-factory.ts';
import { wasStateUsed } from './serialization-state.ts';

/** A mapped getter or getter method. MikroORM writes these after the other properties. */
export interface Getter {
  readonly member: string;
  readonly isMethod: boolean;
  readonly name: string;
  readonly populated: boolean;
}

/** What `toObject` gives for one row at one place in a serialisation. */
export interface Recording {
  readonly row: EntityInstance;
  readonly make: OutputFactory;
  readonly parts: readonly unknown[];
  readonly getters: readonly Getter[] | undefined;
}

/** A row inside another. It has no recording if its `toJSON` did not call `toObject`. */
export interface NestedRow {
  readonly row: EntityInstance;
  recording?: Recording | undefined;
}

/** The recording of the nested row whose `toJSON` is running, until that calls `toObject`. */
let expected: Recording | undefined;
let skippedRow = false;
let sawRawSql = false;

const serializeProperty = (row: object, name: string, populated: boolean): unknown =>
  (EntityTransformer as OrmInternal).processProperty(name, row, false, populated);

function noteRawSql(value: unknown): unknown {
  sawRawSql ||= isRawFragment(value);
  return value;
}

function build({ row, make, parts, getters }: Recording): Output {
  const output = make(parts);
  if (!getters) return output;
  for (const { member, isMethod, name, populated } of getters) {
    const present = isMethod ? row[member] instanceof Function : row[member] !== undefined;
    if (present) output[name] = serializeProperty(row, member, populated);
  }
  return output;
}

/** Calls the row's `toJSON` every time, as the class may have its own, or be given one later. */
function serializeNested(nested: NestedRow | null): unknown {
  if (!nested) return null;
  const outer = expected;
  expected = nested.recording;
  try {
    return (nested.row.toJSON as () => unknown)();
  } finally {
    skippedRow ||= expected !== undefined;
    expected = outer;
  }
}

// Each of these makes a part for an `OutputFactory`. They are separate, so that a part keeps nothing else alive.
export const copiedPart = (value: unknown) => () => copyValue(value);
export const livePart = (row: object, name: string, populated: boolean) => () =>
  noteRawSql(serializeProperty(row, name, populated));
export const nestedPart = (nested: NestedRow) => () => noteRawSql(serializeNested(nested));
export const nestedListPart = (list: readonly (NestedRow | null)[]) => () => list.map(serializeNested);

/** A copy of `value` for as long as the custom type keeps the `toJSON` that gave it. */
export function typedPart(type: { readonly toJSON: unknown }, value: unknown, live: () => unknown): () => unknown {
  const { toJSON } = type;
  return () => (type.toJSON === toJSON ? copyValue(value) : live());
}

/** Answers a call of `toObject` during a replay, if it is the one that was recorded. */
export function replayNested(entity: object): Output | undefined {
  const recording = expected;
  if (recording?.row !== entity) return undefined;
  expected = undefined;
  return build(recording);
}

/**
 * Returns undefined if the replay is void. `revisits` says that the recording has some row twice: what MikroORM gives
 * for the second depends on its having seen the first.
 */
export function replay(recording: Recording, revisits: boolean): Output | undefined {
  skippedRow = sawRawSql = false;
  let output: Output | undefined;
  try {
    output = build(recording);
  } catch (error) {
    if (!isVoid(revisits)) throw error;
  }
  return isVoid(revisits) ? undefined : output;
}

const isVoid = (revisits: boolean) => wasStateUsed() || sawRawSql || (revisits && skippedRow);
