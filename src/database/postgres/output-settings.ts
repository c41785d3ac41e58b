// SQL that detects the settings under which PostgreSQL prints two different values as the same text.

export const ROUNDS_FLOATS_SQL = `current_setting('extra_float_digits')::int < 1`;

/** Date styles other than ISO print a zone's abbreviation, which can stand for several offsets. */
export const NON_ISO_DATES_SQL = `current_setting('datestyle') !~ '^ISO'`;

/** Expressions whose printed text changes when either of these settings does. */
export const OUTPUT_SAMPLES_SQL = `pi(), current_setting('datestyle')`;
