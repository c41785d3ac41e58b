import { inspect } from 'node:util';
import { helper, Reference, raw, Utils } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { expect } from 'vitest';
import { catalogEntities, catalogValues, seedCatalog } from './catalog.ts';
import { nest, reads, weighted } from './random-reads.ts';
import { MAJOR, VERSION } from './version.ts';
import { createWorld, json } from './world.ts';

const UNCACHED = ['Customer', 'Order'];

const keyOf = (entity) => `${entity.constructor.name}:${helper(entity).getSerializedPrimaryKey()}`;

/** Every entity that the results reach, with all of its state that a program can see. */
function graphOf(roots, { ordered }) {
  const graph = {};
  const visit = (value, prop) => {
    if (Utils.isCollection(value)) {
      if (!value.isInitialized()) return 'not loaded';
      const items = value.getItems(false).map((item) => visit(item));
      // The other side of a relation can add items, and in the order that it is read.
      return prop.orderBy && ordered ? items.map((key) => graph[key].name) : items.sort();
    }
    if (Reference.isReference(value)) return { ref: visit(value.unwrap()) };
    if (!Utils.isEntity(value) || helper(value).__meta.embeddable) {
      return inspect(value, { depth: 5, sorted: true, customInspect: false });
    }
    const key = keyOf(value);
    if (graph[key]) return key;
    const { __meta: meta, __initialized: initialized, __managed: managed } = helper(value);
    graph[key] = { initialized, managed, schema: helper(value).getSchema() };
    const props = meta.props.filter((prop) => !prop.embedded);
    for (const prop of [...props.filter((p) => !p.targetMeta), ...props.filter((p) => p.targetMeta)]) {
      graph[key][prop.name] = visit(value[prop.name], prop);
    }
    return key;
  };
  for (const root of roots) visit(root);
  return graph;
}

/** Serialised, with the lists sorted that SQL returns in no certain order. */
function serialised(entity) {
  const sorted = (value) => {
    if (Array.isArray(value)) return value.map(sorted).sort((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1));
    if (typeof value !== 'object' || value === null) return value;
    return Object.fromEntries(
      Object.keys(value)
        .sort()
        .map((name) => [name, sorted(value[name])]),
    );
  };
  return sorted(json(entity));
}

const byKey = (rows) => rows.toSorted((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1));

/** With `tiebreak`, the order ends with the primary key in that direction. */
function argumentsOf(read, tiebreak) {
  const { order = [], primaryKeys } = read;
  const rest = tiebreak ? primaryKeys.filter((key) => !order.some(([path]) => path === key)) : [];
  const orderBy = [...order, ...rest.map((key) => [key, tiebreak])].map(([path, direction]) => nest(path, direction));
  const options = Utils.copy({ ...read.options, ...read.partly, orderBy });
  for (const name of Object.keys(options)) if (options[name] === undefined) delete options[name];
  const where = Utils.copy(read.where);
  return [Array.isArray(where) || !read.raw ? where : { ...where, [raw('1')]: 1 }, options];
}

/** Two pages, the second by the cursor of the first. */
async function pages(em, entity, where, { limit = 3, offset, ...options }, backwards) {
  const page = (more) => {
    const all = { ...Utils.copy(options), [backwards ? 'last' : 'first']: limit, ...more };
    return em.findByCursor(entity, ...(MAJOR === 6 ? [Utils.copy(where), all] : [{ ...all, where }]));
  };
  const one = await page({ includeCount: false });
  const two = await page(backwards ? { before: one.startCursor } : { after: one.endCursor });
  const facts = [one, two].map((got) => [
    got.startCursor,
    got.endCursor,
    got.hasNextPage,
    got.hasPrevPage,
    got.totalCount,
  ]);
  return { rows: [...one.items, ...two.items], count: facts };
}

/** Goes on from the first two rows, through each of their relations. */
async function follow(method, rows, { filters, limit }) {
  const facts = [];
  for (const row of byKey(rows).slice(0, 2)) {
    for (const { name, targetMeta } of helper(row).__meta.relations) {
      const value = row[name];
      const isCollection = Utils.isCollection(value);
      if (method === 'loadCount' && isCollection) facts.push(await value.loadCount({ filters }));
      if (method === 'matching' && isCollection) {
        const orderBy = { name: 'desc', ...Object.fromEntries(targetMeta.primaryKeys.map((key) => [key, 'asc'])) };
        const where = { name: { $like: '%a%' } };
        facts.push((await value.matching({ where, orderBy, limit, filters })).map(keyOf));
      }
      if (method !== 'load') continue;
      if (isCollection || Reference.isReference(value)) await value.load({ filters });
      else if (value && !helper(value).isInitialized()) await helper(value).init({ filters });
    }
  }
  return facts;
}

async function perform(em, entity, read) {
  const { method } = read;
  const [where, options] = argumentsOf(read, read.total && 'asc');
  if (method === 'findOneBare') return { rows: [await em.findOne(entity, where)].filter(Boolean) };
  if (method.startsWith('findOne')) {
    const { limit, offset, ...rest } = options;
    return { rows: [await em[method](entity, where, rest)].filter(Boolean) };
  }
  if (method === 'count') return { rows: [], count: await em.count(entity, where, options) };
  if (method === 'countBy') {
    return { rows: [], count: await em.countBy(entity, read.groupBy, { where, filters: options.filters }) };
  }
  if (method === 'find') return { rows: await em.find(entity, where, options) };
  if (method === 'stream') return { rows: await Array.fromAsync(em.stream(entity, { ...options, where })) };
  // With a fault in each of its two queries, either error may come first. MySQL refuses an offset with no limit.
  const { populateOrderBy, ...twofold } = options;
  if (twofold.offset && !twofold.limit && /mysql|maria/i.test(em.getPlatform().constructor.name)) {
    twofold.limit = 10_000;
  }
  if (method === 'findByCursor') return pages(em, entity, where, twofold, read.backwards);
  if (method === 'findAndCount') {
    const [rows, count] = await em.findAndCount(entity, where, twofold);
    return { rows, count };
  }
  const { populate, disableIdentityMap, fields, exclude, ...rest } = options;
  const rows = await em.find(entity, where, rest);
  const { filters, strategy } = rest;
  if (method === 'populate') await em.populate(rows, populate ?? [], { filters, strategy });
  return { rows, count: await follow(method, rows, rest) };
}

/** What a read gave, in as much detail as SQL makes certain. `order` is for `checkOrder`. */
async function outcome(orm, entity, read, several) {
  const em = orm.em.fork({ schema: read.schema });
  try {
    if (read.twice) await em.findAll(entity, { filters: false });
    const { rows, count } = await perform(em, entity, read);
    em.getUnitOfWork().computeChangeSets();
    const changes = em.getUnitOfWork().getChangeSets().length;
    const order = rows.map(keyOf);
    const cut = read.method.startsWith('findOne') ? several : read.options.limit || read.options.offset;
    if (cut && !read.total) return { order, seen: { count: Array.isArray(count) || count, size: rows.length } };
    const listed = read.total ? rows : byKey(rows);
    // Where a cycle is cut short depends on the order of collections that have none.
    const shown = read.options.populate?.[0] === '*' ? [] : listed.map(serialised);
    // A cursor's order takes the place of those of joined collections.
    const graph = graphOf(listed, { ordered: read.method !== 'findByCursor' });
    return { order, seen: { count, changes, keys: listed.map(keyOf), graph, shown } };
  } catch (error) {
    // A database's message quotes the statement, which may have lost a join.
    return { seen: { error: error.constructor.name, detail: error.code ?? error.message.replace(/\(#\d+\)/, '') } };
  }
}

/** For each row that the read's condition leaves, the place of the first row that its order ties it with. */
async function placesOf(oracle, entity, read) {
  const sorted = async (tiebreak) => {
    const [where, { limit, offset, ...options }] = argumentsOf(read, tiebreak);
    const bare = read.method === 'findOneBare' ? {} : options;
    return (await oracle.em.fork({ schema: read.schema }).find(entity, where, bare)).map(keyOf);
  };
  const [up, down] = [await sorted('asc'), await sorted('desc')];
  const places = new Map();
  // The two orders have each run of tied rows the other way round.
  for (let start = 0; start < up.length; ) {
    const end = Math.max(start, up.indexOf(down[start])) + 1;
    for (const key of up.slice(start, end)) places.set(key, start);
    start = end;
  }
  return places;
}

const PLAIN_FINDS = ['find', 'findAndCount', 'findOne', 'findOneOrFail'];

/** Where ties leave a choice, each row must be one that SQL could have given in its place. */
async function checkOrder(oracle, entity, read, { expected, actual }, label) {
  if (read.total || !PLAIN_FINDS.includes(read.method) || String(expected.order) === String(actual.order)) return;
  // Without its page, a read that joins a collection is another statement.
  const places = await placesOf(oracle, entity, read).catch(() => undefined);
  const placed = ({ order }) => order.map((key) => places?.get(key));
  const unpaged = placed(expected).toSorted((a, b) => a - b);
  if (String(unpaged) === String(placed(expected)) && !/min\(/.test(label)) {
    expect(placed(actual), label).toEqual(placed(expected));
  }
}

function normalised(read) {
  if (read.method === 'findOneBare') return { ...read, options: {}, partly: {}, total: false, order: undefined };
  // A cursor is only as sure as its order. A stream merges only those rows of an owner that come in a row.
  return ['findByCursor', 'stream'].includes(read.method) ? { ...read, total: true } : read;
}

/** In hydration, or in a query that only some rows' relations need. */
const failsOnRow = ({ options }, { error }) =>
  error === 'TypeError' || (error === 'DriverException' && !!options.populateWhere);

const WEIGHTS = { Order: 6, Gauge: 6, Country: 5, Topic: 5, Tag: 3, Customer: 2, Region: 2, Town: 2 };

/**
 * Compares random reads with an uncached ORM's. Of the reads of cached tables alone with no refresh or raw SQL, it
 * returns the shares that sent nothing at once and when `repeated`; of the owners' joins, the shares that were
 * `unjoined`, and that `spared` the columns of cached tables.
 */
export async function checkReads({ numRuns, database = 'postgres', table, cache, orm: ormOptions, seed = 20261221 }) {
  const schemas = database === 'postgres';
  // MikroORM ties a class to the ORM that discovered it last, so the oracle has its own.
  const [model, twin] = [catalogEntities({ schemas, table, database }), catalogEntities({ schemas, database })];
  // MikroORM leaves the tables that every tenant has to the application.
  const before = schemas ? 'create table label (id int primary key, name varchar(255) not null)' : undefined;
  const entities = { entities: model.entities, oracleEntities: twin.entities };
  const world = await createWorld({ ...entities, database, cache, before, orm: ormOptions });
  const { orm, oracle, log, oracleLog } = world;
  await seedCatalog(oracle, twin, database);
  if (schemas) {
    await world.sql(`create schema acme; create table acme.label as select id, name || '!' as name from label`);
  }
  await world.cache.warm();

  const values = catalogValues(model, database);
  const arbitrary = weighted(
    ...Object.entries(model.classes).map(([name, entity]) => [
      WEIGHTS[name] ?? 1,
      reads(name, values, orm.getMetadata().get(entity).primaryKeys, schemas),
    ]),
  );
  const tally = { cached: 0, atOnce: 0, again: 0, joining: 0, fewerJoins: 0, fewerColumns: 0, errors: 0 };
  const count = (statements, pattern) => statements.join().split(pattern).length - 1;

  const compare = async (read) => {
    // MikroORM 6 never finishes this, with or without the cache.
    const { populate, refresh } = read.options;
    if (MAJOR === 6 && populate?.[0] === '*' && refresh) return;
    const [entity, same] = [model.classes[read.name], twin.classes[read.name]];
    const isOne = read.method.startsWith('findOne');
    const several = isOne && (await outcome(oracle, same, { ...read, method: 'count' })).seen.count !== 1;
    log.length = 0;
    oracleLog.length = 0;
    const expected = await outcome(oracle, same, read, several);
    const actual = await outcome(orm, entity, read, several);
    // MikroORM can fail on one row and not on another, and filters a page across a collection after cutting it.
    // Such a read is only comparable with its ties broken.
    const cutFirst = oracleLog.join().includes('min(') && expected.seen.size !== actual.seen.size;
    const flushFailed = [...oracleLog, ...log].includes('rollback');
    const byRow = cutFirst || flushFailed || [expected, actual].some(({ seen }) => failsOnRow(read, seen));
    if (byRow && !read.total && read.method !== 'findOneBare') return compare({ ...read, total: true });
    const [uncached, sent] = [[...oracleLog], log.splice(0)];
    // Before 6.6, a join on a composite key leaves changes that nobody made. Memory leaves fewer.
    if (VERSION < 6.6 && actual.seen.changes < expected.seen.changes) expected.seen.changes = actual.seen.changes;
    const label = [inspect(read, { depth: 12, compact: true, breakLength: Infinity }), ...uncached, '--', ...sent].join(
      '\n',
    );
    expect(actual.seen, label).toEqual(expected.seen);
    await checkOrder(oracle, same, read, { expected, actual }, label);

    if (expected.seen.error) tally.errors++;
    else if (UNCACHED.includes(read.name)) {
      tally.joining += +(count(uncached, ' join ') > 0);
      tally.fewerJoins += +(count(sent, ' join ') < count(uncached, ' join '));
      tally.fewerColumns += +(count(sent, '__') < count(uncached, '__'));
    } else if (!read.raw && !read.options.refresh && !/\b(?:customer|orders)\b/.test(uncached.join())) {
      const again = await outcome(orm, entity, read, several);
      expect(again.seen, label).toEqual(actual.seen);
      // Memory breaks ties the same way each time.
      if (sent.length + log.length === 0) expect(again.order, label).toEqual(actual.order);
      tally.cached++;
      tally.atOnce += +(sent.length === 0);
      tally.again += +(log.length === 0);
    }
  };
  for (const read of await fc.sample(arbitrary, { seed, numRuns, unbiased: true })) await compare(normalised(read));
  const { cached, atOnce, again, joining, fewerJoins, fewerColumns, errors } = tally;
  const owners = { unjoined: fewerJoins / joining, spared: fewerColumns / joining };
  return { cached, errors, served: atOnce / cached, repeated: again / cached, ...owners };
}
