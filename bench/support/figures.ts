import { availableParallelism, cpus } from 'node:os';

export const machine = () => `${availableParallelism()} cores of ${cpus()[0].model}, Node ${process.version}`;

/** By nearest rank. */
export function percentile(values, p) {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil((p / 100) * sorted.length) - 1)];
}
