import type { OrmInternal, OrmMethod } from '../../mikro-orm/internals.ts';
import { expectMethods } from '../../mikro-orm/internals.ts';

/**
 * The method to wrap. An inherited one is looked up on each call, so that a spy or tracer that is added later still
 * runs.
 */
function currentMethod(target: OrmInternal, name: string): OrmMethod {
  if (Object.hasOwn(target, name)) return target[name];
  const prototype = Object.getPrototypeOf(target);
  return function (...args) {
    return prototype[name].apply(this, args);
  };
}

/**
 * Replaces a method of `target` with the wrapper that `make` builds. `owner` names it in the error if it is missing.
 */
export function wrapMethod(
  owner: string,
  target: object,
  name: string,
  make: (original: OrmMethod) => OrmMethod,
): void {
  expectMethods(owner, target, name);
  const value = make(currentMethod(target, name));
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}

/** Makes a function that calls `install` until it has succeeded once, and does nothing from then on. */
export function once<Args extends unknown[]>(install: (...args: Args) => void): (...args: Args) => void {
  let done = false;
  return (...args) => {
    if (!done) install(...args);
    done = true;
  };
}

/** Makes a function that calls `install` only the first time that it is given each target, so none is hooked twice. */
export function oncePer<Target extends object, Args extends unknown[]>(
  install: (target: Target, ...args: Args) => void,
): (target: Target | undefined, ...args: Args) => void {
  const hooked = new WeakSet<Target>();
  return (target, ...args) => {
    if (!target || hooked.has(target)) return;
    hooked.add(target);
    install(target, ...args);
  };
}

/** The prototype from which `object` inherits the member `name`, if it does. */
export function prototypeWith(object: object, name: string): Record<string, OrmMethod> | undefined {
  let prototype = Object.getPrototypeOf(object);
  while (prototype && !Object.hasOwn(prototype, name)) prototype = Object.getPrototypeOf(prototype);
  return prototype ?? undefined;
}
