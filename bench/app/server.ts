// The shop's HTTP server, with one of the four ways to read. `GET /<n>` is product page number n.
import { createServer } from 'node:http';
import { RequestContext } from '@mikro-orm/core';
import { openOrm } from '../support/model.ts';
import { createShop, productPage, productPageByFinders } from '../support/shop.ts';

const [way] = process.argv.slice(2);
const ours = ['EntityManager', 'finders'].includes(way) ? await import('mikro-orm-finder-cache') : undefined;
const shop = createShop(ours?.finderCache);
const orm = await openOrm(shop, ...(ours ? [new ours.FinderCache()] : []));
const options = way === 'result cache' ? { cache: 60_000 } : {};
const readPage = way === 'finders' ? productPageByFinders : productPage;

let statements = 0;
orm.config.getLogger().logQuery = () => statements++;

const names = (rows) => rows.map(({ name }) => name);
/** SQL leaves the order of tied rows open. */
const placed = (rows) => rows.toSorted((a, b) => a.position - b.position || a.id - b.id);
const render = ({ category, menu, product, countries, plans, label }) => ({
  category: [category.name, ...names(placed(category.children.getItems()))],
  menu: placed(menu).map(({ title }) => title),
  product: names([product, product.category, product.country]),
  tags: names([...product.tags]).sort(),
  countries: names(countries),
  plans: names(plans),
  label: label.text,
});

const server = createServer((request, response) =>
  RequestContext.create(orm.em, async () => {
    const page = await readPage(orm.em, shop, Number(request.url.slice(1)), options);
    response.setHeader('content-type', 'application/json').end(JSON.stringify(render(page)));
  }),
);
// The server is idle while the others take their turns, and must not close a connection that is about to be used.
server.keepAliveTimeout = 0;
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('message', () => process.send(statements));
process.on('disconnect', () => process.exit());
