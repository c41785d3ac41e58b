export { CounterSchema, type CounterSchemaOptions } from './counter-schema/counter-schema.ts';
export { counters } from './counters/counters.ts';
export type { AuditOptions, Counters, CounterUpkeep, Drift, FillOptions, GlobalCounters } from './counters/types.ts';
export type { Measured, MeasureReader } from './measures/types.ts';
