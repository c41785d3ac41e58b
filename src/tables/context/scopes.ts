// Scopes change how the cache treats all the code that a function runs, and no concurrent work, by AsyncLocalStorage.
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, optionRules } from '../../base/option-rules.ts';
import { entityClassOf, entityNameOf } from '../../mikro-orm/entity.ts';
import type { EntityHandle } from '../../mikro-orm/entity-types.ts';
import type { CacheScope, TestingScope } from './process.ts';
import { thisProcess } from './process.ts';

/** The state of one outermost `testing()` call. */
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

/**
 * Until a scope is entered, lookups skip the storage. This is never reset, as work can outlive the call that began it.
 */
let everEntered = thisProcess.onFirstScope === undefined;
thisProcess.onFirstScope?.push(() => {
  everEntered = true;
});

const storedScope = () => storage.getStore() ?? (processWide.length > 0 ? processWide.at(-1) : undefined);

/** The current scope; undefined outside any. Every lookup calls this, so it is kept small enough for V8 to inline. */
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

/** Runs `fn` in a scope that is the current one with `change` applied. */
export function withScope<T>(change: Partial<CacheScope>, fn: () => T): T {
  const scope = { ...currentScope(), ...change };
  for (const call of thisProcess.onFirstScope ?? []) call();
  thisProcess.onFirstScope = undefined;
  return storage.run(scope, fn);
}

/** As `withScope`, but first checks `fn`, which the user has passed to the public function named `call`. */
export function runUserScope<T>(call: string, change: Partial<CacheScope>, fn: unknown): T {
  // A class is a function too, and is what arrives from `disable(Entity)` when the callback is left out.
  if (typeof fn !== 'function' || Object.getOwnPropertyDescriptor(fn, 'prototype')?.writable === false) {
    const message = `${call}() got ${showValue(fn)}. Pass the function to run in the scope.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: fn });
  }
  return withScope(change, fn as () => T);
}

function switchTo<T>(call: 'enable' | 'disable', args: unknown[]): T {
  const enabled = call === 'enable';
  if (args.length < 2) return runUserScope(call, { enabled }, args[0]);
  const [entity, fn] = args;
  const cls = entityClassOf(entity) as { prototype: object } | undefined;
  const name = typeof entity === 'string' ? undefined : entityNameOf(entity);
  // In MikroORM 6, a schema need not have a class.
  if (!cls && !(name && 'meta' in (entity as object))) {
    const message = `${call}() got ${showValue(entity)}. Pass an entity class or schema.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: entity });
  }
  // An undiscovered class, as after a hot reload, stands for the entity of its name, and replaces its setting.
  const byName = !cls || !Object.hasOwn(cls.prototype, '__meta');
  const kept = [...(currentScope().entities ?? [])].filter(([key]) => !byName || entityNameOf(key) !== name);
  return runUserScope(call, { entities: new Map(kept).set(byName ? name : cls, enabled) }, fn);
}

/**
 * Runs `fn` with the cache off, and returns its result. The reads in all that `fn` calls go to SQL, and its writes
 * still invalidate the cache. Concurrent work is not affected.
 *
 * @example
 * ```ts
 * import { disable } from 'mikro-orm-finder-cache';
 *
 * const category = await disable(() => em.findOne(Category, { slug: 'funny' })); // SQL
 * ```
 */
export function disable<T>(fn: () => T): T;
/**
 * Runs `fn` with the cache off for one entity and its subclasses, and returns its result. This wins over an
 * `enable(fn)` that names no entity.
 *
 * @example
 * ```ts
 * import { disable } from 'mikro-orm-finder-cache';
 *
 * const posts = await disable(Category, () => em.find(Post, {}, { populate: ['category'] }));
 * ```
 */
export function disable<T>(entity: EntityHandle, fn: () => T): T;
export function disable<T>(...args: unknown[]): T {
  return switchTo('disable', args);
}

/**
 * Runs `fn` with the cache on again inside an outer `disable(fn)`, and returns its result. It does not override
 * `enabled: false`, or a `disable` that names an entity.
 *
 * @example
 * ```ts
 * import { disable, enable } from 'mikro-orm-finder-cache';
 *
 * await disable(async () => {
 *   await em.findAll(Category); // SQL
 *   await enable(() => em.findAll(Category)); // memory
 * });
 * ```
 */
export function enable<T>(fn: () => T): T;
/**
 * Runs `fn` with the cache on for one entity and its subclasses, and returns its result. This wins over a `disable(fn)`
 * that names no entity.
 *
 * @example
 * ```ts
 * import { disable, enable } from 'mikro-orm-finder-cache';
 *
 * const categories = await disable(() => enable(Category, () => em.findAll(Category))); // memory
 * ```
 */
export function enable<T>(entity: EntityHandle, fn: () => T): T;
export function enable<T>(...args: unknown[]): T {
  return switchTo('enable', args);
}

/**
 * Runs `fn`, and makes an EntityManager read of a cached table throw `NOT_CACHED` if it would send SQL every time.
 * Loads, version checks, finders and hand-written SQL pass. Use it in tests, to keep a hot path in memory.
 *
 * @example
 * ```ts
 * import { cachedOnly } from 'mikro-orm-finder-cache';
 *
 * await cachedOnly(() => em.find(Category, { slug: 'funny' })); // passes
 * await cachedOnly(() => em.find(Category, { slug: 'funny' }, { refresh: true })); // throws NOT_CACHED
 * ```
 */
export function cachedOnly<T>(fn: () => T): T {
  return runUserScope('cachedOnly', { cachedOnly: true }, fn);
}

/**
 * Runs a derived value's computation, whose reads go to the primary. A value that was made from cached rows could be as
 * old as they are, plus its own `ttl`.
 */
export function asComputation<T>(fn: () => T): T {
  return runUserScope('memo', { computing: true }, fn);
}

/** Runs `fn` so that this table answers from memory even if it is in shadow. */
export function ignoringShadow<T>({ settings }: { settings: { shadow: boolean } }, fn: () => T): T {
  return settings.shadow ? withScope({ rehearsal: 'repeat' }, fn) : fn();
}

/** The options of `testing()`. */
export interface TestingOptions {
  /**
   * Lets work that is in no scope use the same caches, such as the requests of a server that was started earlier.
   * Default: false.
   */
  processWide?: boolean;
}

/**
 * Runs `fn` with empty caches of its own, so that no rows are carried from one test to another, and returns its result.
 * The caches need no Redis or listener, and are discarded when `fn` ends. A nested call shares the outer one's.
 *
 * @example
 * ```ts
 * import { testing } from 'mikro-orm-finder-cache';
 *
 * await testing(async () => {
 *   await em.insert(Category, { id: 1, slug: 'funny', name: 'Funny' });
 *   await Category.finderCache('slug').findOrFail('funny');
 * });
 * ```
 */
export function testing<T>(fn: () => T, options: TestingOptions = {}): T {
  const wide = checkOptions('testing()', options, { processWide: optionRules.flag }).processWide;
  // This skips `currentScope`, which could give a concurrent test's `processWide` scope as the outer call.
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
