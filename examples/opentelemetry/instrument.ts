import type { Meter } from '@opentelemetry/api';
import type { FinderCache } from 'mikro-orm-finder-cache';

/** Publishes a cache's statistics and events as OpenTelemetry metrics. Lookups do no more work for it. */
export function instrument(cache: FinderCache, meter: Meter): void {
  for (const name of ['hits', 'misses', 'fallbacks', 'loads', 'checks', 'verified', 'mismatches'] as const) {
    meter.createObservableCounter(`finder_cache.${name}`).addCallback((result) => {
      for (const [entity, stats] of Object.entries(cache.stats())) result.observe(stats[name], { entity });
    });
  }
  meter.createObservableCounter('finder_cache.bypasses').addCallback((result) => {
    for (const [entity, { bypasses }] of Object.entries(cache.stats())) {
      for (const [reason, count] of Object.entries(bypasses)) result.observe(count, { entity, reason });
    }
  });
  meter.createObservableGauge('finder_cache.rows').addCallback((result) => {
    for (const [entity, { rows }] of Object.entries(cache.stats())) result.observe(rows, { entity });
  });

  const durations = meter.createHistogram('finder_cache.load.duration', { unit: 'ms' });
  cache.on('load', ({ entity, duration }) => durations.record(duration, { entity }));
  const errors = meter.createCounter('finder_cache.errors');
  cache.on('error', (error) => {
    errors.add(1, { code: error.code });
    // With a listener, errors are no longer logged.
    console.warn(error.message);
  });
}
