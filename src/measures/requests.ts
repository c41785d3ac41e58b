// Reads different measures for different owners, computing none that was not asked for.
import { groupBy } from '../base/maps.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import type { Measure } from './measure.ts';
import type { OwnerKey } from './owner-keys.ts';
import type { MeasureSource } from './source.ts';
import { type MeasureValues, NO_VALUES } from './values.ts';

/** The measures that are wanted of one owner. */
export interface MeasureRequest {
  readonly key: OwnerKey;
  readonly measures: readonly Measure[];
}

/** Gives the values of each request, in order. Measures that are wanted of the same owners share their statements. */
export async function readRequests(
  source: MeasureSource,
  runner: StatementRunner,
  requests: readonly MeasureRequest[],
): Promise<MeasureValues[]> {
  const wantedAt = new Map([...source.measures.values()].map((measure) => [measure, [] as number[]]));
  for (const [i, { measures }] of requests.entries()) for (const measure of measures) wantedAt.get(measure)?.push(i);
  const values = requests.map(() => NO_VALUES);
  for (const group of groupBy(wantedAt, ([, places]) => places.join()).values()) {
    const [[, places]] = group;
    if (places.length === 0) continue;
    const keys = places.map((i) => requests[i].key);
    const measures = group.map(([measure]) => measure);
    const found = await source.read(runner, keys, measures);
    for (const [n, i] of places.entries()) values[i] = values[i].with(found[n], source.measures);
  }
  return values;
}
