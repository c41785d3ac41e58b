import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { expect, test, vi } from 'vitest';
import { instrument } from '../../examples/opentelemetry/instrument.ts';
import { disable } from '../../src/index.ts';
import { blog, TTL } from '../support/blog.ts';
import { nextEvent } from '../support/world.ts';

class OnDemand extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

test('the OpenTelemetry recipe reports lookups, loads, errors and mismatches', async () => {
  const { cache, bySlug, Tag, clock, failNext, sql, compared } = await blog({ table: { verify: 1 } });
  const reader = new OnDemand();
  instrument(cache, new MeterProvider({ readers: [reader] }).getMeter('test'));
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  for (const slug of ['funny', 'funny', 'none']) await bySlug.find(slug);
  await disable(() => bySlug.find('funny'));
  await compared();
  await sql("update category set name = 'Changed' where slug = 'news'");
  await Promise.all([bySlug.find('news'), nextEvent(cache, 'load')]);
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
  expect(['misses', 'fallbacks', 'loads', 'rows', 'verified', 'mismatches'].map((name) => point(name))).toEqual([
    1, 1, 2, 3, 4, 1,
  ]);
  expect(point('hits')).toBe(3);
  expect(point('bypasses', { entity: 'Category', reason: 'disabled' })).toBe(1);
  expect(point('load.duration').count).toBe(2);
  expect(point('errors', { code: 'STORE_FAILED' })).toBe(1);
  expect(warn).toHaveBeenCalledOnce();
});
