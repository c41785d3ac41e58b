import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { expect, test, vi } from 'vitest';
import { instrument } from '../../examples/opentelemetry/instrument.ts';
import { disable } from '../../src/index.ts';
import { blog, TTL } from '../support/blog.ts';

class OnDemand extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

test('the OpenTelemetry recipe reports lookups, loads and errors', async () => {
  const { cache, bySlug, Tag, clock, failNext } = await blog();
  const reader = new OnDemand();
  instrument(cache, new MeterProvider({ readers: [reader] }).getMeter('test'));
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  for (const slug of ['funny', 'funny', 'none']) await bySlug.find(slug);
  await disable(() => bySlug.find('funny'));
  await Tag.finderCache().load();
  clock.advance(TTL);
  failNext(/hashtextextended/);
  failNext(/hashtextextended/);
  await Tag.finderCache().load();

  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  const point = (name, attributes = { entity: 'Category' }) =>
    metrics
      .find(({ descriptor }) => descriptor.name === `finder_cache.${name}`)
      .dataPoints.find((p) => JSON.stringify(p.attributes) === JSON.stringify(attributes)).value;
  expect(['hits', 'misses', 'fallbacks', 'loads', 'rows'].map((name) => point(name))).toEqual([2, 1, 1, 1, 3]);
  expect(point('bypasses', { entity: 'Category', reason: 'disabled' })).toBe(1);
  expect(point('load.duration').count).toBe(1);
  expect(point('errors', { code: 'STORE_FAILED' })).toBe(1);
  expect(warn).toHaveBeenCalledOnce();
});
