/**
 * Why an entity is being read, which `refresh` alone does not tell: MikroORM sets it for the first load of a
 * reference, and drops it for `em.refresh` and on the way down to a collection.
 */
export type Intent = 'load' | 'refresh';

/** A symbol survives MikroORM's spreads, and stays out of its cache and dataloader keys. */
const INTENT = Symbol('finderCache.intent');

interface Options {
  readonly [INTENT]?: Intent;
  readonly refresh?: unknown;
  visited?: object;
}

/** The finds that one populate makes share nothing but its `visited` set. */
const byVisited = new WeakMap<object, Intent>();

export function intentOf(options: Options): Intent | undefined {
  return options[INTENT] ?? (options.visited && byVisited.get(options.visited));
}

/** The options for reading an entity or a collection that may be `loaded` already. */
export function withIntent(options: Options | undefined, { loaded }: { loaded: boolean }): Options {
  return { ...options, [INTENT]: loaded || options?.refresh ? 'refresh' : 'load' };
}

/** Has the finds of a populate inherit its intent. */
export function passIntentOn(options: Options): void {
  const intent = intentOf(options) ?? (options.refresh ? 'refresh' : undefined);
  if (!intent) return;
  options.visited ??= new Set();
  byVisited.set(options.visited, intent);
}

/** Marks the options of a `findOne`. */
export const FIRST = Symbol('finderCache.first');

export const wantsFirst = (options: object) => FIRST in options;
