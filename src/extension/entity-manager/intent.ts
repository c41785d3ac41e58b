/**
 * Whether a read loads an entity for the first time, which memory may answer, or refreshes it, which needs SQL. The
 * `refresh` option does not tell: MikroORM sets it for a reference's first load, and drops it for `em.refresh` and when
 * it populates a collection.
 */
type ReadIntent = 'load' | 'refresh';

/** A symbol, so that it survives MikroORM's spreading of options but stays out of its cache and dataloader keys. */
const INTENT = Symbol('finderCache.intent');

interface IntentOptions {
  readonly [INTENT]?: ReadIntent;
  readonly refresh?: unknown;
  visited?: object;
}

/** The intent of each populate. It is keyed by the `visited` set, the only object that a populate's finds share. */
const byVisited = new WeakMap<object, ReadIntent>();

export function intentOf(options: IntentOptions): ReadIntent | undefined {
  return options[INTENT] ?? (options.visited && byVisited.get(options.visited));
}

/** Adds the intent to the options for reading an entity or a collection. Reading a `loaded` one is a refresh. */
export function withIntent(options: IntentOptions | undefined, { loaded }: { loaded: boolean }): IntentOptions {
  return { ...options, [INTENT]: loaded || options?.refresh ? 'refresh' : 'load' };
}

/** Makes the finds that a populate will issue inherit the intent in its options. */
export function propagateIntent(options: IntentOptions): void {
  const intent = intentOf(options) ?? (options.refresh ? 'refresh' : undefined);
  if (!intent) return;
  options.visited ??= new Set();
  byVisited.set(options.visited, intent);
}

/** Marks the options of a `findOne`. */
export const FIND_ONE = Symbol('finderCache.findOne');

export const isFindOne = (options: object) => FIND_ONE in options;
