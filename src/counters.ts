export { counters } from './counters/counters.ts';
export type { AuditOptions, Counters, CounterUpkeep, Drift, GlobalCounters } from './counters/types.ts';
export type { Measured, MeasureReader } from './measures/types.ts';
