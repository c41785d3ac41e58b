export { counters } from './measures/counters/counters.ts';
export { CounterSchema, type CounterSchemaOptions } from './measures/counters/schema/counter-schema.ts';
export type {
  AuditOptions,
  Counters,
  CounterUpkeep,
  Drift,
  FillOptions,
  GlobalCounters,
} from './measures/counters/types.ts';
export type { Measured, MeasureReader } from './measures/types.ts';
