import { createModel, openOrm } from '../support/model.ts';

const library = process.argv[2] === 'with' ? await import('mikro-orm-finder-cache') : undefined;
const model = createModel(library?.finderCache);
const orm = await openOrm(model, ...(library ? [new library.FinderCache()] : []));
await (library ? model.Status.finderCache().load() : undefined);

let edits = 0;
const operations = {
  findOne: async (em, i) => (await em.findOne(model.Order, 1 + (i % 100))).id > 0,
  findAll: async (em) => (await em.findAll(model.Order)).length === 100,
  async flush(em, i) {
    const order = await em.findOne(model.Order, 1 + (i % 100));
    order.note = `${process.pid} ${edits++}`;
    await em.flush();
    return true;
  },
};

process.on('message', async ({ work, count }) => {
  const started = performance.now();
  let done = 0;
  for (let i = 0; i < count; i++) if (await operations[work](orm.em.fork(), i)) done++;
  process.send({ done, elapsed: performance.now() - started });
});
process.send('ready');
