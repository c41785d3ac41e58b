import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, optionRules } from '../../base/option-rules.ts';
import { entityClassOf, entityNameOf } from '../../mikro-orm/entity.ts';
import type { EntityHandle } from '../../mikro-orm/entity-types.ts';
import type { CacheScope, TestingScope } from './process.ts';
import { thisProcess } from './process.ts';

class TestCaches implements TestingScope {
  ended = false;
  readonly state = new Map<object, { close(): unknown }>();

  end(): void {
    this.ended = true;
    for (const state of this.state.values()) state.close();
    this.state.clear();
  }
}

export const DEFAULT_SCOPE: CacheScope = {
  enabled: true,
  entities: undefined,
  testing: undefined,
  cachedOnly: false,
  computing: false,
};
const { scopes: storage, processWide } = thisProcess;

/** Never unset, as work started in a scope can outlive it. Until set, lookups skip the storage. */
let everEntered = thisProcess.onFirstScope === undefined;
thisProcess.onFirstScope?.push(() => {
  everEntered = true;
});

const storedScope = () => storage.getStore() ?? (processWide.length > 0 ? processWide.at(-1) : undefined);

/** Undefined outside any scope. Every lookup asks, so this is kept small enough for V8 to inline. */
export const enteredScope = (): CacheScope | undefined => (everEntered ? storedScope() : undefined);

export const currentScope = (): CacheScope => enteredScope() ?? DEFAULT_SCOPE;

/** Whether `scope` lets this entity class be cached. A setting for a class holds for its subclasses. */
export function scopeEnables(scope: CacheScope, entity: unknown): boolean {
  if (scope.computing) return false;
  for (let cls = entity; scope.entities && cls; cls = Object.getPrototypeOf(cls)) {
    const enabled = scope.entities.get(cls) ?? scope.entities.get(entityNameOf(cls));
    if (enabled !== undefined) return enabled;
  }
  return scope.enabled;
}

/** Runs `fn` in the current scope, with `change` over it. */
export function withScope<T>(change: Partial<CacheScope>, fn: () => T): T {
  const scope = { ...currentScope(), ...change };
  for (const call of thisProcess.onFirstScope ?? []) call();
  thisProcess.onFirstScope = undefined;
  return storage.run(scope, fn);
}

/** As `within`, for a function that the user has passed to `call`. */
export function runUserScope<T>(call: string, change: Partial<CacheScope>, fn: unknown): T {
  // A class is a function too, and is what arrives when the callback was left out.
  if (typeof fn !== 'function' || Object.getOwnPropertyDescriptor(fn, 'prototype')?.writable === false) {
    throw new FinderCacheError(
      'INVALID_ARGUMENT',
      `${call}() got ${showValue(fn)}. Pass the function to run in the scope.`,
      {
        value: fn,
      },
    );
  }
  return withScope(change, fn as () => T);
}

function switchTo<T>(call: 'enable' | 'disable', args: unknown[]): T {
  const enabled = call === 'enable';
  if (args.length < 2) return runUserScope(call, { enabled }, args[0]);
  const [entity, fn] = args;
  const cls = entityClassOf(entity) as { prototype: object } | undefined;
  const name = typeof entity === 'string' ? undefined : entityNameOf(entity);
  // In version 6, a schema need not have a class.
  if (!cls && !(name && 'meta' in (entity as object))) {
    throw new FinderCacheError(
      'INVALID_ARGUMENT',
      `${call}() got ${showValue(entity)}. Pass an entity class or schema.`,
      {
        value: entity,
      },
    );
  }
  // A class that was evaluated again stands for the one of its name, whose setting it replaces.
  const byName = !cls || !Object.hasOwn(cls.prototype, '__meta');
  const kept = [...(currentScope().entities ?? [])].filter(([key]) => !byName || entityNameOf(key) !== name);
  return runUserScope(call, { entities: new Map(kept).set(byName ? name : cls, enabled) }, fn);
}

/** Inside `fn`, reads go to SQL. Writes still invalidate. */
export function disable<T>(fn: () => T): T;
/** Inside `fn`, reads of one entity go to SQL, whatever `enable(fn)` says. */
export function disable<T>(entity: EntityHandle, fn: () => T): T;
export function disable<T>(...args: unknown[]): T {
  return switchTo('disable', args);
}

/** Inside `fn`, reads use the cache again after an outer `disable`. */
export function enable<T>(fn: () => T): T;
/** Inside `fn`, reads of one entity use the cache, whatever `disable(fn)` says. */
export function enable<T>(entity: EntityHandle, fn: () => T): T;
export function enable<T>(...args: unknown[]): T {
  return switchTo('enable', args);
}

/** Inside `fn`, an EntityManager read of a cached table throws if its shape sends it to SQL. */
export function cachedOnly<T>(fn: () => T): T {
  return runUserScope('cachedOnly', { cachedOnly: true }, fn);
}

/** Inside `fn`, reads go to the primary. A value made from cached rows would be as old as they, plus its own `ttl`. */
export function asComputation<T>(fn: () => T): T {
  return runUserScope('memo', { computing: true }, fn);
}

/** Inside `fn`, a table answers though it is in shadow. */
export function ignoringShadow<T>({ settings }: { settings: { shadow: boolean } }, fn: () => T): T {
  return settings.shadow ? withScope({ rehearsal: 'repeat' }, fn) : fn();
}

export interface TestingOptions {
  /** Work that is in no scope shares the caches too, such as the requests of a server started earlier. */
  processWide?: boolean;
}

/** Runs `fn` with empty caches of its own, which need no Redis or listener. A nested call shares the outer one. */
export function testing<T>(fn: () => T, options: TestingOptions = {}): T {
  const wide = checkOptions('testing()', options, { processWide: optionRules.flag }).processWide;
  // Not `currentScope`: a test must not take a concurrent one for its outer call.
  const outer = storage.getStore()?.testing;
  const caches = outer?.ended === false ? outer : new TestCaches();
  const shared = { ...DEFAULT_SCOPE, testing: caches };
  if (wide) processWide.push(shared);
  const end = () => {
    if (wide) processWide.splice(processWide.indexOf(shared), 1);
    if (caches !== outer) caches.end();
  };
  let pending = false;
  try {
    const result = runUserScope<T>('testing', { testing: caches }, fn);
    if (typeof (result as PromiseLike<unknown> | null)?.then !== 'function') return result;
    pending = true;
    return Promise.resolve(result).finally(end) as T;
  } finally {
    if (!pending) end();
  }
}
