// The synchronous members of named rows beside `peek`: in a tight loop, and twenty to a request.
import { RequestContext, ref } from '@mikro-orm/core';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { namedRows } from 'mikro-orm-finder-cache/named-rows';
import { createModel, openOrm, SMALL } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';
import { inRequests, perRead } from '../support/requests.ts';

const [READS, TARGET] = [20, 2];

const model = createModel(finderCache);
const orm = await openOrm(model, new FinderCache());
const declared = { c1: {}, c2: {}, c3: {}, c4: {}, c5: {} };
const all = SMALL.map((name) => namedRows(model[name], 'code', declared));
for (const one of all) await one.sync(orm.em);
const [statuses] = all;
const { Status, Order } = model;

/** What a request has after it has read its orders. One status in five is the one that is asked for. */
async function inputsIn(em) {
  const references = (await em.find(Order, {}, { orderBy: { id: 'asc' }, limit: 5 })).map(({ status }) => status);
  const entities = await em.fork().find(Status, {}, { orderBy: { id: 'asc' } });
  const shared = Object.values(statuses.using(em).rows);
  return { references, refs: references.map((one) => ref(one)), entities, shared, ids: references.map(({ id }) => id) };
}

// Each loop is written out: a shared one would be a single call site for all the cases.
const cases = {
  peek(count) {
    let right = 0;
    for (let i = 0; i < count; i++) if (Status.finderCache('code').peek('c1').id === 1) right++;
    return right;
  },
  'rows.c1'(count) {
    let right = 0;
    for (let i = 0; i < count; i++) if (statuses.rows.c1.id === 1) right++;
    return right;
  },
  'is, of a reference'(count, { references }) {
    let right = 0;
    for (let i = 0; i < count; i++) if (statuses.is(references[i % 5], 'c1') === (i % 5 === 0)) right++;
    return right;
  },
  'is, of a Ref'(count, { refs }) {
    let right = 0;
    for (let i = 0; i < count; i++) if (statuses.is(refs[i % 5], 'c1') === (i % 5 === 0)) right++;
    return right;
  },
  'is, of an entity'(count, { entities }) {
    let right = 0;
    for (let i = 0; i < count; i++) if (statuses.is(entities[i % 5], 'c1') === (i % 5 === 0)) right++;
    return right;
  },
  'is, of a shared row'(count, { shared }) {
    let right = 0;
    for (let i = 0; i < count; i++) if (statuses.is(shared[i % 5], 'c1') === (i % 5 === 0)) right++;
    return right;
  },
  'is, of a primary key'(count, { ids }) {
    let right = 0;
    for (let i = 0; i < count; i++) if (statuses.is(ids[i % 5], 'c1') === (i % 5 === 0)) right++;
    return right;
  },
};
const mapCases = (wrap) => Object.fromEntries(Object.entries(cases).map(([name, run]) => [name, wrap(run)]));

function print(title, samples) {
  printTimes(title, samples);
  for (const name of Object.keys(cases).slice(1)) printRatio(samples, name, 'peek', TARGET);
}

// The package's code must have seen many tables, as it has in an application.
for (let i = 0; i < 20_000; i++) {
  for (const [at, name] of SMALL.entries()) {
    const row = model[name].finderCache('code').peek('c1');
    if (!all[at].is(i % 2 ? row : orm.em.fork().getReference(model[name], all[at].rows.c1.id), 'c1'))
      throw new Error('wrong answer');
  }
}

const inputs = await inputsIn(orm.em.fork());
const inLoops = mapCases((run) => (count) => run(count, inputs));
print('One call in a loop', await RequestContext.create(orm.em, () => race(inLoops, { rounds: 41, ms: 20 })));

async function raceRequests(title, schema) {
  const own = await inputsIn(orm.em.fork({ schema }));
  const requests = mapCases((run) =>
    inRequests(orm, () => run(READS, own) === READS, { tenantOf: () => ({ schema }) }),
  );
  print(title, perRead(await race(requests, { rounds: 41, count: 300 }), READS));
}
await raceRequests('One of 20 calls in a request');
await raceRequests('The same, where each request has a schema', 'public');
await orm.close();
