import { FinderCacheError } from '../base/errors.ts';

// biome-ignore lint/suspicious/noExplicitAny: MikroORM's internals are wrapped by name, past their declared types.
type Loose = any;
export type Method = (this: Loose, ...args: Loose[]) => Loose;

export function unsupported(what: string): FinderCacheError {
  const message = `${what}. Use a MikroORM version in this package's peer range, with its PostgreSQL, MySQL, MariaDB or SQLite driver.`;
  return new FinderCacheError('UNSUPPORTED', message, { value: what });
}

/** Fails at start-up if MikroORM is not built as this package expects. */
export function expectMethods(owner: string, target: unknown, ...names: string[]): void {
  for (const name of names) {
    if (typeof (target as Loose)?.[name] !== 'function') throw unsupported(`MikroORM has no ${owner}.${name}()`);
  }
}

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
