// The names of the objects that counters install in a database. They are a stored format: see docs/formats.md. The core
// must know them, as a process can meet these objects even if it defines no counter itself.

/**
 * The prefix of the objects that reads use. Both versions of the triggers keep it, so one statement can read either.
 */
export const COUNTER_PREFIX = 'finder_cache_counters_v1_';

/** The prefix of the triggers, and of the other objects that all definitions in a schema share. */
export const SHARED_PREFIX = 'finder_cache_counters_v2_';

/** Marks the SQL of a counter's `up` and `down`, which are known to restore each setting that they change. */
export const MIGRATION_MARK = `${COUNTER_PREFIX}migration`;

export const isCounterObject = (name: string) => name.startsWith(COUNTER_PREFIX) || name.startsWith(SHARED_PREFIX);

/**
 * Whether a function only applies the changes that a statement's other counter triggers have queued. Its writes can be
 * ignored, as those triggers name the same owner tables.
 */
export const isCounterDispatcher = (name: string) =>
  name === `${SHARED_PREFIX}apply` || (name.startsWith(COUNTER_PREFIX) && name.endsWith('_dispatch'));
