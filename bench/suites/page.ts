// A product page, each request in a context and a turn of its own.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { RequestContext } from '@mikro-orm/core';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';
import { createShop, createShopTables, productPage } from '../support/shop.ts';

await createShopTables();
const [model, twin] = [createShop(finderCache), createShop()];
const [orm, plain] = [await openOrm(model, new FinderCache()), await openOrm(twin)];

const isWhole = ({ category, menu, product, countries, plans, label }) =>
  category.children.length > 0 &&
  [menu, product.tags.getItems(), countries, plans].every((list) => list.length > 0) &&
  !!(product.category.name && product.country.name && product.tags[0].name && label.text);

function requests(from, shop) {
  let n = 0;
  return async (count) => {
    let whole = 0;
    for (let i = 0; i < count; i++) {
      await nextTurn();
      if (isWhole(await RequestContext.create(from.em, () => productPage(from.em, shop, n++)))) whole++;
    }
    return whole;
  };
}

const cases = { cached: requests(orm, model), uncached: requests(plain, twin) };
// A request runs each function only a few times, so V8 takes some thousand pages to settle, as in a server.
const samples = await race(cases, { rounds: 61, ms: 100, warmUp: 100 });
printTimes('A product page', samples);
printRatio(samples, 'cached', 'uncached', 0.5);

for (const [name, from] of Object.entries({ cached: orm, uncached: plain })) {
  let statements = 0;
  from.config.getLogger().logQuery = () => statements++;
  await cases[name](100);
  printValue(`statements per page, ${name}`, statements / 100, '');
}
await Promise.all([orm.close(), plain.close()]);
