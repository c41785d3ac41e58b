import { getOrInsert } from '../base/maps.ts';

// Finds out whether an instance of a class still works once its own properties are copied to a new object. Derived
// values are copied that way, which loses any state that is held elsewhere, such as in `#private` fields.

/** Signs of hidden state: native code, `#private` members, their compiled forms, and a `WeakMap` keyed by `this`. */
const HIDDEN_STATE =
  /\[native code\]|\.#[\p{L}_$]|classPrivateField|_class_private_field|__private[GS]et|\.get\(this\)/u;
const COPYABLE_BUILT_INS = new Set<unknown>([Array, Date, Map, Set, RegExp].map(({ prototype }) => prototype));
/** These methods are called without arguments whenever a value is printed, so it is safe to try them. */
const CONVERSIONS = ['toJSON', 'toString', 'valueOf'];

function customPrototypesOf(value: object): object[] {
  const found = [];
  for (let p = Object.getPrototypeOf(value); p && Object.getPrototypeOf(p); p = Object.getPrototypeOf(p)) {
    if (!COPYABLE_BUILT_INS.has(p)) found.push(p);
  }
  return found;
}

const publicStateByPrototype = new WeakMap<object, boolean>();

/** Whether the source text of the object's classes shows no sign of hidden state. */
export function hasOnlyPublicState(value: object): boolean {
  return customPrototypesOf(value).every((prototype) =>
    getOrInsert(publicStateByPrototype, prototype, () => {
      const members = Object.values(Object.getOwnPropertyDescriptors(prototype)).map((one) => one.get ?? one.value);
      return !members.some((member) => typeof member === 'function' && HIDDEN_STATE.test(`${member}`));
    }),
  );
}

/** Gives the type of a read's result, or 'throws'. The result itself is not compared, as it may depend on the clock. */
function outcomeOf(read: () => unknown): string {
  try {
    const result = read();
    if (result instanceof Promise) result.catch(() => {});
    return typeof result;
  } catch {
    return 'throws';
  }
}

const verifiedPrototypes = new WeakSet<object>();

/**
 * Whether each getter and conversion method has the same outcome on the copy as on the original. This finds hidden
 * state that a minifier has made unrecognisable in the source. A class that has passed is not tried again.
 */
export function copyBehavesAlike(original: object, copy: object): boolean {
  const [own, ...inherited] = customPrototypesOf(original);
  if (!own || verifiedPrototypes.has(own)) return true;
  const members = [own, ...inherited].flatMap((p) => Object.entries(Object.getOwnPropertyDescriptors(p)));
  const reads = members.flatMap(([name, { get, value }]) => get ?? (CONVERSIONS.includes(name) ? value : []));
  const alike = reads.every((read) => outcomeOf(() => read.call(original)) === outcomeOf(() => read.call(copy)));
  if (alike) verifiedPrototypes.add(own);
  return alike;
}
