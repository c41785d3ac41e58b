// The product page through finders and as JSON, beside its floor: the one query that it cannot do without.
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';
import { inRequests } from '../support/requests.ts';
import { createShop, createShopTables, productAlone, productPageByFinders } from '../support/shop.ts';

await createShopTables();
const [shop, plain] = [createShop(finderCache), createShop()];
const [orm, uncached] = [await openOrm(shop, new FinderCache()), await openOrm(plain)];

const alone = (owner, model) =>
  inRequests(owner, async (n, em) => JSON.stringify(await productAlone(em, model, n)).includes('"tags":['));
const cases = {
  'the page': inRequests(orm, async (n, em) =>
    JSON.stringify(await productPageByFinders(em, shop, n)).includes('Tag '),
  ),
  'its product alone': alone(orm, shop),
  'its product alone, with no cache': alone(uncached, plain),
};
const samples = await race(cases, { rounds: Number(process.env.ROUNDS ?? 101), ms: 100, warmUp: 60 });
printTimes('A product page through finders, as JSON', samples);
printRatio(samples, 'the page', 'its product alone', 1.2);
printRatio(samples, 'the page', 'its product alone, with no cache', 1.2);
await Promise.all([orm.close(), uncached.close()]);
