// Whether a copy of an instance's properties is the whole instance.

/** `#private` members, what compilers make of them, and the `WeakMap` that was used before they existed. */
const HIDDEN_STATE =
  /\[native code\]|\.#[\p{L}_$]|classPrivateField|_class_private_field|__private[GS]et|\.get\(this\)/u;
const COPYABLE_BUILT_INS = new Set<unknown>([Array, Date, Map, Set, RegExp].map(({ prototype }) => prototype));
/** Called without arguments wherever a value is shown, so they can be tried. */
const CONVERSIONS = ['toJSON', 'toString', 'valueOf'];

function customPrototypesOf(value: object): object[] {
  const found = [];
  for (let p = Object.getPrototypeOf(value); p && Object.getPrototypeOf(p); p = Object.getPrototypeOf(p)) {
    if (!COPYABLE_BUILT_INS.has(p)) found.push(p);
  }
  return found;
}

const publicStateByPrototype = new WeakMap<object, boolean>();

/** Judged by the source of its classes. */
export function hasOnlyPublicState(value: object): boolean {
  return customPrototypesOf(value).every((prototype) => {
    if (!publicStateByPrototype.has(prototype)) {
      const members = Object.values(Object.getOwnPropertyDescriptors(prototype)).map((one) => one.get ?? one.value);
      publicStateByPrototype.set(
        prototype,
        !members.some((member) => typeof member === 'function' && HIDDEN_STATE.test(`${member}`)),
      );
    }
    return publicStateByPrototype.get(prototype);
  });
}

/** Enough of a result to tell a working copy from a hollow one, and nothing that the clock could change. */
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

/** Judged by trying its getters and conversions, for what a minifier has made unreadable. Once per class. */
export function copyBehavesAlike(original: object, copy: object): boolean {
  const [own, ...inherited] = customPrototypesOf(original);
  if (!own || verifiedPrototypes.has(own)) return true;
  const members = [own, ...inherited].flatMap((p) => Object.entries(Object.getOwnPropertyDescriptors(p)));
  const reads = members.flatMap(([name, { get, value }]) => get ?? (CONVERSIONS.includes(name) ? value : []));
  const alike = reads.every((read) => outcomeOf(() => read.call(original)) === outcomeOf(() => read.call(copy)));
  if (alike) verifiedPrototypes.add(own);
  return alike;
}
