// The names that counters give to what they install in a database. They are a format: see docs/formats.md.
// The core knows them, as any process can meet those objects, whether or not it defines a counter itself.

/** Begins the name of all that readers use. Both versions of the triggers share it, so one statement reads either. */
export const COUNTER_PREFIX = 'finder_cache_counters_v1_';

/** Begins the names of the triggers, and of what else the definitions in one schema share. */
export const SHARED_PREFIX = 'finder_cache_counters_v2_';

/** Marks the text of a counter's `up` and `down`, which put back each setting that they change. */
export const MIGRATION_MARK = `${COUNTER_PREFIX}migration`;

export const isCounterObject = (name: string) => name.startsWith(COUNTER_PREFIX) || name.startsWith(SHARED_PREFIX);

/** Such a function writes only what the statement's other triggers have queued, and they name those owners too. */
export const isCounterDispatcher = (name: string) =>
  name === `${SHARED_PREFIX}apply` || (name.startsWith(COUNTER_PREFIX) && name.endsWith('_dispatch'));
