import type { OrmInternal, OrmMethod } from '../../mikro-orm/internals.ts';
import { expectMethods } from '../../mikro-orm/internals.ts';

/** An inherited method is looked up on each call, so that a spy or tracer put on its prototype later still runs. */
function currentMethod(target: OrmInternal, name: string): OrmMethod {
  if (Object.hasOwn(target, name)) return target[name];
  const prototype = Object.getPrototypeOf(target);
  return function (...args) {
    return prototype[name].apply(this, args);
  };
}

/** Replaces a method, on a prototype or on one object, with what `make` builds around it. */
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

/** Runs `install` on the first call that succeeds. */
export function once<Args extends unknown[]>(install: (...args: Args) => void): (...args: Args) => void {
  let done = false;
  return (...args) => {
    if (!done) install(...args);
    done = true;
  };
}

/** The prototype from which `object` inherits a member, if it has it. */
export function prototypeWith(object: object, name: string): Record<string, OrmMethod> | undefined {
  let prototype = Object.getPrototypeOf(object);
  while (prototype && !Object.hasOwn(prototype, name)) prototype = Object.getPrototypeOf(prototype);
  return prototype ?? undefined;
}
