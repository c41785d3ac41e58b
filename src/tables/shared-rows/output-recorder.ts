// Watches MikroORM serialise a shared row. MikroORM decides which properties appear and in what order, so hidden
// properties, hints and cycles need no second implementation.
import { type EntityProperty, EntityTransformer, helper } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import { type EntityInstance, metaOf } from '../../mikro-orm/entity.ts';
import type { OrmInternal } from '../../mikro-orm/internals.ts';
import { outputFactory } from './output-factory.ts';
import {
  copiedPart,
  type Getter,
  livePart,
  type NestedRow,
  nestedListPart,
  nestedPart,
  type Recording,
  typedPart,
} from './output-replay.ts';
import { isData, sourceOf } from './output-sources.ts';
import { type SerializationRoot, serializationState } from './serialization-state.ts';
import { frozenParts, isSharedRow, sharedRowStateOf } from './shared-row-marker.ts';

/** A call of `toObject` that has not returned yet. */
interface Frame {
  readonly row: EntityInstance;
  readonly names: string[];
  readonly parts: unknown[];
  root?: SerializationRoot | undefined;
  /** The rows in the property that is being serialised, for which `toObject` has not been called yet. */
  awaited?: Map<object, NestedRow> | undefined;
}

const outputName = (row: object, name: string): string =>
  (EntityTransformer as OrmInternal).propertyName(metaOf(row), name);

function isOnPath({ row, root }: Frame, name: string): boolean {
  const entity = internalEntityName(metaOf(row));
  return !!root?.path.some((step) => step[0] === entity && step[1] === name);
}

function constantPart(prop: EntityProperty, value: unknown, live: () => unknown): unknown {
  if (!isData(value)) return live;
  // The first caller gets `value` itself, and may change it.
  const kept = frozenParts.has(value as object) ? value : copyValue(value);
  if (prop.customType) return typedPart(prop.customType, kept, live);
  return typeof kept === 'object' && kept !== null ? copiedPart(kept) : kept;
}

function recordingOf(frame: Frame): Recording | undefined {
  const { row, root, names, parts } = frame;
  const meta = metaOf(row);
  const getters: Getter[] = [];
  for (const { name, getterName } of meta.getterProps.filter(({ hidden }) => !hidden)) {
    // A getter that an outer row has put on the path could not be told from the other properties.
    if (!root || isOnPath(frame, name)) return undefined;
    const populated = root.isMarkedAsPopulated(internalEntityName(meta), name);
    getters.push({
      member: String(getterName ?? name),
      isMethod: !!getterName,
      name: outputName(row, name),
      populated,
    });
  }
  const make = outputFactory(names, parts);
  // An array that has grown by `push` has room to spare, which a slice has not.
  return make && { row, make, parts: parts.slice(), getters: getters.length > 0 ? getters : undefined };
}

/** Records one serialisation. Its methods are given MikroORM's own work as `proceed`, and return what that returns. */
export class OutputRecorder {
  /** Whether some row was serialised twice. */
  revisits = false;
  readonly #top: NestedRow;
  readonly #seen = new Set<object>();
  #frame: Frame | undefined;
  #understood = true;

  constructor(row: EntityInstance) {
    this.#top = { row };
  }

  /** Undefined if the serialisation cannot be replayed. */
  get recording(): Recording | undefined {
    return this.#understood ? this.#top.recording : undefined;
  }

  /** `whole` is false for `toPOJO`, and if fields are to be ignored. */
  toObject(row: EntityInstance, whole: boolean, proceed: () => unknown): unknown {
    if (!isSharedRow(row)) return proceed();
    const outer = this.#frame;
    const nested = outer ? outer.awaited?.get(row) : this.#top;
    outer?.awaited?.delete(row);
    this.#understood &&= whole && this.#admit(row);
    if (!nested || !this.#understood) {
      this.#understood = false;
      return proceed();
    }
    const frame: Frame = { row, names: [], parts: [] };
    this.#frame = frame;
    try {
      const output = proceed();
      nested.recording = recordingOf(frame);
      return output;
    } finally {
      this.#understood &&= !!nested.recording;
      this.#frame = outer;
    }
  }

  processProperty(row: EntityInstance, name: string, populated: boolean, proceed: () => unknown): unknown {
    const frame = this.#frame;
    if (!this.#understood || frame?.row !== row) return proceed();
    frame.root = serializationState(row).root;
    // MikroORM puts each property on the path while it serialises it, but not the getters that it adds at the end.
    if (!isOnPath(frame, name)) return proceed();
    const prop: EntityProperty = metaOf(row).properties[name];
    const source = sourceOf(row, prop, populated);
    if (typeof source === 'string') {
      const value = proceed();
      const live = livePart(row, name, populated);
      this.#add(frame, name, source === 'live' ? live : constantPart(prop, value, live));
      return value;
    }
    const list = [source].flat().map((item) => item && { row: item });
    this.#add(frame, name, Array.isArray(source) ? nestedListPart(list) : nestedPart(list[0] as NestedRow));
    frame.awaited = new Map(list.filter((nested) => nested !== null).map((nested) => [nested.row, nested]));
    const value = proceed();
    frame.awaited = undefined;
    return value;
  }

  #admit(row: EntityInstance): boolean {
    const state = serializationState(row);
    // The rows of another copy of this package keep their state elsewhere.
    if (!sharedRowStateOf(row).loaded || helper(row).__serializationContext !== state) return false;
    const seen = this.#seen.has(row);
    this.#seen.add(row);
    this.revisits ||= seen;
    // A row that was visited unseen was passed to `serialize()` by the application's code.
    return seen || !state.root?.visited.has(row);
  }

  #add({ row, names, parts }: Frame, property: string, part: unknown): void {
    if (part === undefined) return;
    const name = outputName(row, property);
    // A literal treats these names differently from MikroORM's assignments.
    if (name === '__proto__' || names.includes(name)) this.#understood = false;
    names.push(name);
    parts.push(part);
  }
}
