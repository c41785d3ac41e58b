// A product page, each request in a context and a turn of its own.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { RequestContext } from '@mikro-orm/core';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { ReadVerifier } from '../../dist/extension/verification/read-verifier.js';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';
import { createShop, createShopTables, productPage } from '../support/shop.ts';

const PAGES = 1000;

await createShopTables();

const isWhole = ({ category, menu, product, countries, plans, label }) =>
  category.children.length > 0 &&
  [menu, product.tags.getItems(), countries, plans].every((list) => list.length > 0) &&
  !!(product.category.name && product.country.name && product.tags[0].name && label.text);

/** Without `options`, the ORM has no cache. */
async function openShop(options) {
  const [shop, cache] = [createShop(options && finderCache), options && new FinderCache(options)];
  const orm = await openOrm(shop, ...(cache ? [cache] : []));
  // The menu's rows tie, and PostgreSQL's sort does not keep their order.
  cache?.on('mismatch', ({ kind, read }) => kind === 'order' || console.error(`${kind}: ${read}`));
  let n = 0;
  const requests = async (count) => {
    let whole = 0;
    for (let i = 0; i < count; i++) {
      await nextTurn();
      if (isWhole(await RequestContext.create(orm.em, () => productPage(orm.em, shop, n++)))) whole++;
    }
    // Comparisons go on after a page has been served, and their time counts too.
    if (cache) await ReadVerifier.of(cache.cachedOrm.database).idle;
    return whole;
  };
  return { orm, cache, requests };
}

const shops = {
  cached: await openShop({}),
  uncached: await openShop(),
  'verify: 0.01': await openShop({ verify: 0.01 }),
  shadow: await openShop({ shadow: true }),
};
const cases = Object.fromEntries(Object.entries(shops).map(([name, { requests }]) => [name, requests]));
// A request runs each function only a few times, so V8 takes some thousand pages to settle, as in a server.
// A round is long enough to have several of the reads that `verify` picks.
const samples = await race(cases, { rounds: 101, ms: 250, warmUp: 100 });
printTimes('A product page', samples);
printRatio(samples, 'cached', 'uncached', 0.45);
printRatio(samples, 'verify: 0.01', 'cached', 1.03);
printRatio(samples, 'shadow', 'uncached', 1.3);

for (const [name, { orm, cache, requests }] of Object.entries(shops)) {
  // Each page reads one label.
  const verified = () => cache?.stats().Label.verified;
  const before = verified();
  let statements = 0;
  orm.config.getLogger().logQuery = () => statements++;
  await requests(PAGES);
  printValue(`statements per page, ${name}`, statements / PAGES, '');
  if (before) printValue(`labels compared, ${name}`, (100 * (verified() - before)) / PAGES, '%');
  await orm.close();
}
