// SQL conditions for the settings under which PostgreSQL prints two values alike.

export const ROUNDS_FLOATS_SQL = `current_setting('extra_float_digits')::int < 1`;

/** Other styles than ISO give a zone's abbreviation, which can stand for several offsets. */
export const NON_ISO_DATES_SQL = `current_setting('datestyle') !~ '^ISO'`;

/** Expressions whose text changes with those settings. */
export const OUTPUT_SAMPLES_SQL = `pi(), current_setting('datestyle')`;
