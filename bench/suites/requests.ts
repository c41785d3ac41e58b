// Reads as a server makes them: twenty in a request, and each request in a turn of its own.
import { performance } from 'node:perf_hooks';
import { LRUCache } from 'lru-cache';
import { cachedOnly, FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';
import { current, inRequests, perRead } from '../support/requests.ts';
import { CODES, createSchemas, createTerms, ROWS, termsSql } from '../support/tenancy.ts';

const [HOUR, READS, TENANTS] = [3_600_000, 20, 20];

const orms = [];
/** Each case has an ORM of its own, as what one sets would slow the others. */
async function open(table, options) {
  const model = createTerms(table, options);
  orms.push(await openOrm(model, ...(options.finderCache ? [new FinderCache()] : [])));
  return [orms.at(-1), model.Term];
}
const [plain, Plain] = await open('term', { filter: 'live' });
await plain.em.fork().execute(termsSql('term', 1) + termsSql('tenant_term', TENANTS));
await createSchemas(plain.em.fork(), 'few', TENANTS);
const [bare, Bare] = await open('term', { finderCache });
const [live, Live] = await open('term', { finderCache, filter: 'live' });
const [apart, Apart] = await open('term', { finderCache, schema: '*' });
const [filtered, Filtered] = await open('tenant_term', { finderCache, filter: 'tenant' });
const [busy, Busy] = await open('term', { finderCache });

const bySchema = { tenantOf: (n) => ({ name: `t${n % TENANTS}`, schema: `few${1 + (n % TENANTS)}` }) };
const byFilter = { tenantOf: (n) => ({ name: `t${n % TENANTS}`, id: 1 + (n % TENANTS) }) };
const codeOf = (n, i) => CODES[(n * 7 + i * 3) % ROWS];
const newLru = () => new LRUCache({ max: 10_000, ttl: HOUR, fetchMethod: async () => ({ id: 1 }) });
const [lru, tenantLru] = [newLru(), newLru()];
const settled = new Map(CODES.map((code) => [code, Promise.resolve({ id: 1 })]));

const finds = (Term) => async (n) => {
  for (let i = 0; i < READS; i++) if (!(await Term.finderCache('code').find(codeOf(n, i))).id) return false;
  return true;
};
async function fetches(n) {
  for (let i = 0; i < READS; i++) if (!(await lru.fetch(codeOf(n, i))).id) return false;
  return true;
}
/** The least that a cache can do if it reads the clock for each lookup. */
async function floor(n) {
  for (let i = 0; i < READS; i++) if (!(await (performance.now() && settled.get(codeOf(n, i)))).id) return false;
  return true;
}
async function tenantFetches(n) {
  for (let i = 0; i < READS; i++) {
    if (!(await tenantLru.fetch(`${current.getStore().name}:${codeOf(n, i)}`)).id) return false;
  }
  return true;
}

function print(title, samples, ratios) {
  printTimes(title, perRead(samples, READS));
  for (const ratio of ratios) printRatio(samples, ...ratio);
}

/** `lru-cache` sets a timer and reuses its clock reading until that fires, so its time depends much on the pace. */
async function atBothPaces(title, cases, ratios) {
  const at = (paced) =>
    Object.fromEntries(
      Object.entries(cases).map(([name, [orm, work, options]]) => [name, inRequests(orm, work, { ...options, paced })]),
    );
  const dense = await race(at(false), { rounds: 61, ms: 15, warmUp: 25 });
  print(`${title}, 1 ms apart`, await race(at(true), { rounds: 41, count: 40 }), ratios);
  print(`${title}, back to back`, dense, ratios);
}

const [FETCH, TENANT_FETCH, FLOOR] = ['lru-cache fetch', 'fetch, with the tenant in the key', 'the clock and a Map'];
await atBothPaces(
  'One of 20 lookups in requests',
  {
    [FLOOR]: [plain, floor],
    [FETCH]: [plain, fetches],
    find: [bare, finds(Bare)],
    'find with a soft-delete filter': [live, finds(Live)],
    [TENANT_FETCH]: [plain, tenantFetches, byFilter],
    'find with a schema per tenant': [apart, finds(Apart), bySchema],
    'find with a tenant filter': [filtered, finds(Filtered), byFilter],
  },
  [
    [FLOOR, FETCH],
    ['find', FETCH, 0.9],
    ['find with a soft-delete filter', FETCH, 0.9],
    ['find with a schema per tenant', TENANT_FETCH, 1],
    ['find with a tenant filter', TENANT_FETCH, 1.5],
  ],
);

// From the first scope on, every lookup in the process asks whether it is in one.
const writer = busy.em.fork();
await writer.begin();
await writer.nativeUpdate(Busy, 1, { name: 'not committed' });
const others = {
  'find inside a scope': [bare, finds(Bare), { around: cachedOnly }],
  "find beside another's scope": [bare, finds(Bare)],
  "find beside another's open write": [busy, finds(Busy)],
  "find beside others' schemas": [apart, finds(Apart)],
};
const ratios = Object.keys(others).map((name, i) => [name, FETCH, i === 0 ? 1.5 : undefined]);
await atBothPaces('Where not all callers are alike', { [FETCH]: [plain, fetches], ...others }, ratios);
await writer.rollback();

const findOnes = (Term, options) => async (n, em) => {
  for (let i = 0; i < READS; i++) if (!(await em.findOne(Term, { code: codeOf(n, i) }, options?.())).id) return false;
  return true;
};
/** Cleared, so that each read makes its entities. */
const lists = (Term, more) => async (_, em) => {
  for (let i = 0; i < READS; i++) {
    if ((await em.find(Term, {}, { orderBy: { position: 'asc' }, ...more })).length !== ROWS) return false;
    em.clear();
  }
  return true;
};
print(
  'One of 20 EntityManager reads in a request, with a soft-delete filter',
  await race(
    {
      'em.findOne, cached': inRequests(live, findOnes(Live)),
      'em.findOne, result cache': inRequests(
        plain,
        findOnes(Plain, () => ({ cache: HOUR })),
      ),
      'em.find of 50 rows, cached': inRequests(live, lists(Live)),
      'em.find of 50 rows, result cache': inRequests(plain, lists(Plain, { cache: HOUR })),
    },
    { rounds: 61, ms: 20, warmUp: 15 },
  ),
  [
    ['em.findOne, cached', 'em.findOne, result cache', 0.8],
    ['em.find of 50 rows, cached', 'em.find of 50 rows, result cache', 1],
  ],
);
await Promise.all(orms.map((orm) => orm.close()));
