export { aggregates } from './aggregates/aggregates.ts';
export { calculate } from './aggregates/calculate.ts';
export type { AggregatesOptions } from './aggregates/types.ts';
export type { Measured, MeasureReader } from './measures/types.ts';
