export { aggregates } from './measures/aggregates/aggregates.ts';
export { calculate } from './measures/aggregates/calculate.ts';
export type { AggregatesOptions } from './measures/aggregates/types.ts';
export type { Measured, MeasureReader } from './measures/types.ts';
