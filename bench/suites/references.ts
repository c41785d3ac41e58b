import { RequestContext } from '@mikro-orm/core';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { createModel, openOrm, REFERENCES } from '../support/model.ts';
import { race, summary } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';

const STRATEGIES = ['joined', 'balanced', 'select-in'];
const [model, twin] = [createModel(finderCache), createModel()];
const [orm, plain] = [await openOrm(model, new FinderCache()), await openOrm(twin)];

const page = (from, Order, strategy) => async (count) => {
  let whole = 0;
  for (let i = 0; i < count; i++) {
    const orders = await from.em.fork().findAll(Order, { populate: REFERENCES, strategy });
    if (orders.length === 100 && REFERENCES.every((name) => orders[99][name].name)) whole++;
  }
  return whole;
};
const cases = {
  cached: page(orm, model.Order),
  ...Object.fromEntries(STRATEGIES.map((strategy) => [`uncached, ${strategy}`, page(plain, twin.Order, strategy)])),
  async 'uncached, not populated'(count) {
    let whole = 0;
    for (let i = 0; i < count; i++) if ((await plain.em.fork().findAll(twin.Order)).length === 100) whole++;
    return whole;
  },
};
const samples = await RequestContext.create(orm.em, () => race(cases, { rounds: 31, ms: 100, warmUp: 8 }));

printTimes('100 orders with five references, populated', samples);
const uncached = STRATEGIES.map((strategy) => `uncached, ${strategy}`).filter((name) => samples[name]);
const [fastest] = uncached.sort((a, b) => summary(samples[a]).median - summary(samples[b]).median);
printRatio(samples, 'cached', fastest, 0.6);
printRatio(samples, 'uncached, not populated', fastest);
await Promise.all([orm.close(), plain.close()]);
