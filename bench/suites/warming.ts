import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { percentile } from '../support/figures.ts';
import { createModel, openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';

const [model, twin] = [createModel(finderCache), createModel()];
const cache = new FinderCache();
const [orm, plain] = [await openOrm(model, cache), await openOrm(twin)];
const blocked = {};

/** Each run starts from a collected heap, so that none pays for another's garbage. */
const watched = (name, work) => async () => {
  cache.reset();
  globalThis.gc();
  const delays = monitorEventLoopDelay({ resolution: 1 });
  await sleep(100);
  delays.enable();
  await sleep(5);
  const started = performance.now();
  const done = Number(await work());
  const elapsed = performance.now() - started;
  await sleep(5);
  delays.disable();
  blocked[name] = [...(blocked[name] ?? []), delays.max / 1e6];
  return { done, elapsed };
};
const warm = async (entity) => (await entity.finderCache('code').find('P-1')).id === 1;
const cases = {
  'warm 10 000': watched('sample', () => warm(model.Sample)),
  'warm 100 000': watched('warm', () => warm(model.Product)),
  'warm 100 000, then all()': watched('all', async () => (await model.Product.finderCache().all()).length === 1e5),
  'em.find 100 000': watched('find', async () => (await plain.em.fork().find(twin.Product, {})).length === 1e5),
};
const samples = await race(cases, { rounds: 9 });

printTimes('Loading a table', samples);
printRatio(samples, 'warm 100 000', 'em.find 100 000', 0.5);
printRatio(samples, 'warm 100 000', 'warm 10 000', 12);
for (const [name, label] of Object.entries({ warm: 'warm 100 000', all: 'then all()', find: 'em.find' })) {
  const limit = name === 'find' ? undefined : 50;
  printValue(`longest block of the event loop, ${label}: median run`, percentile(blocked[name], 50), 'ms', limit);
  printValue(`longest block of the event loop, ${label}: worst run`, Math.max(...blocked[name]), 'ms', limit);
}
await Promise.all([orm.close(), plain.close()]);
