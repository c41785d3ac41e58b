import type { Loose, Method } from '../mikro-orm/internals.ts';
import { expectMethods } from '../mikro-orm/internals.ts';

/** An inherited method is looked up on each call, so that a spy or tracer put on its prototype later still runs. */
function currentMethod(target: Loose, name: string): Method {
  if (Object.hasOwn(target, name)) return target[name];
  const prototype = Object.getPrototypeOf(target);
  return function (...args) {
    return prototype[name].apply(this, args);
  };
}

/** Replaces a method, on a prototype or on one object, with what `make` builds around it. */
export function wrapMethod(owner: string, target: object, name: string, make: (original: Method) => Method): void {
  expectMethods(owner, target, name);
  const value = make(currentMethod(target, name));
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}

/** Runs `install` on the first call that succeeds. */
export function once(install: () => void): () => void {
  let done = false;
  return () => {
    if (!done) install();
    done = true;
  };
}
