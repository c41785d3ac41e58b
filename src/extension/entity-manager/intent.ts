/**
 * Why an entity is being read, which `refresh` alone does not tell: MikroORM sets it for the first load of a
 * reference, and drops it for `em.refresh` and on the way down to a collection.
 */
export type ReadIntent = 'load' | 'refresh';

/** A symbol survives MikroORM's spreads, and stays out of its cache and dataloader keys. */
const INTENT = Symbol('finderCache.intent');

interface IntentOptions {
  readonly [INTENT]?: ReadIntent;
  readonly refresh?: unknown;
  visited?: object;
}

/** The finds that one populate makes share nothing but its `visited` set. */
const byVisited = new WeakMap<object, ReadIntent>();

export function intentOf(options: IntentOptions): ReadIntent | undefined {
  return options[INTENT] ?? (options.visited && byVisited.get(options.visited));
}

/** The options for reading an entity or a collection that may be `loaded` already. */
export function withIntent(options: IntentOptions | undefined, { loaded }: { loaded: boolean }): IntentOptions {
  return { ...options, [INTENT]: loaded || options?.refresh ? 'refresh' : 'load' };
}

/** Has the finds of a populate inherit its intent. */
export function propagateIntent(options: IntentOptions): void {
  const intent = intentOf(options) ?? (options.refresh ? 'refresh' : undefined);
  if (!intent) return;
  options.visited ??= new Set();
  byVisited.set(options.visited, intent);
}

/** Marks the options of a `findOne`. */
export const FIND_ONE = Symbol('finderCache.first');

export const isFindOne = (options: object) => FIND_ONE in options;
