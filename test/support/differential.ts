import { inspect, isDeepStrictEqual } from 'node:util';
import { helper, Reference, raw, Utils } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { expect } from 'vitest';
import { CATALOG } from './catalog.ts';
import { nest, reads, weighted } from './random-reads.ts';
import { scanOrderIn } from './scan-order.ts';
import { MAJOR, VERSION } from './version.ts';
import { createWorld, json } from './world.ts';

function keyOf(entity) {
  const { __meta: meta } = helper(entity);
  if (!meta.virtual) return `${meta.className}:${helper(entity).getSerializedPrimaryKey()}`;
  const values = meta.props.map(({ name, targetMeta }) =>
    targetMeta && entity[name] ? keyOf(entity[name]) : entity[name],
  );
  return `${meta.className}:${values}`;
}

/** Every entity that the results reach, with all of its state that a program can see, and each collection's order. */
function graphOf(roots, { ordered, certain }) {
  const [graph, collections] = [{}, []];
  const visit = (value, prop) => {
    if (Utils.isCollection(value)) {
      if (!value.isInitialized()) return 'not loaded';
      const items = value.getItems(false).map((item) => visit(item));
      collections.push(String(items));
      if (certain.collections) return items;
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
    // What counts as loaded decides what a later read fetches, and depends on the order of hydration.
    const loaded = meta.props.flatMap(({ name }) => (helper(value).__loadedProperties.has(name) ? name : [])).join();
    graph[key] = { initialized, managed, loaded: certain.order && loaded, schema: helper(value).getSchema() };
    const props = meta.props.filter((prop) => !prop.embedded);
    for (const prop of [...props.filter((p) => !p.targetMeta), ...props.filter((p) => p.targetMeta)]) {
      graph[key][prop.name] = visit(value[prop.name], prop);
    }
    return key;
  };
  for (const root of roots) visit(root);
  return { graph, collections };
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
export function argumentsOf(read, tiebreak) {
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
async function follow(method, rows, { filters, limit, strategy }, partly) {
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
      const below = (paths) => paths && Utils.extractChildElements(paths, name);
      const options = { filters, strategy };
      for (const option of ['fields', 'exclude'])
        if (below(partly[option])?.length) options[option] = below(partly[option]);
      if (isCollection || Reference.isReference(value)) await value.load(options);
      else if (value && !helper(value).isInitialized()) await helper(value).init(options);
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
  if (method === 'populate') await em.populate(rows, populate ?? [], { filters, strategy, ...Utils.copy(read.partly) });
  return { rows, count: await follow(method, rows, rest, read.partly) };
}

/** MikroORM leaves the columns of an empty nested join in its owner's snapshot, and can take them for a change. */
const hasJoinedColumns = ({ originalEntity }) => Object.keys(originalEntity ?? {}).some((name) => name.includes('__'));

/** Makes the read in a new EntityManager. `statements` are those of the read itself. */
export async function attempt({ orm, log, idle }, entity, read) {
  const em = orm.em.fork({ schema: read.schema });
  read.setUp?.(em);
  try {
    const orderBy = read.primaryKeys.map((key) => ({ [key]: 'asc' }));
    if (read.earlier) await em.findAll(entity, { filters: false, orderBy, ...Utils.copy(read.earlier) });
    const from = log.length;
    const result = await perform(em, entity, read);
    em.getUnitOfWork().computeChangeSets();
    const changeSets = em.getUnitOfWork().getChangeSets();
    const strays = changeSets.some(hasJoinedColumns);
    return { ...result, changes: changeSets.length, strays, statements: log.slice(from) };
  } catch (error) {
    // Or a statement that is still under way would be logged as the next read's.
    await idle();
    return { error };
  }
}

// A database's message quotes the statement, which may have lost a join.
const failed = (error) => ({
  seen: { error: error.constructor.name, detail: error.code ?? error.message.replace(/\(#\d+\)/, '') },
});

/** What a read gave, in as much detail as is `certain`. `order` is for `checkOrder`. */
export function outcome(read, { rows, count, changes, error }, certain) {
  if (error) return failed(error);
  try {
    const order = rows.map(keyOf);
    if (!certain.choice) return { order, seen: { count: Array.isArray(count) || count, size: rows.length } };
    const listed = certain.order ? rows : byKey(rows);
    // Written out, a graph of everything is too large.
    const shown = [read.options, read.earlier].some((options) => options?.populate?.[0] === '*')
      ? []
      : listed.map(serialised);
    // A cursor's order takes the place of those of joined collections.
    const { graph, collections } = graphOf(listed, {
      ordered: read.method !== 'findByCursor',
      certain,
    });
    return { order, collections, shown, seen: { count, changes, keys: listed.map(keyOf), graph } };
  } catch (thrown) {
    return failed(thrown);
  }
}

const isCut = ({ method, options }) => method.startsWith('findOne') || !!(options.limit || options.offset);

/**
 * What the oracle's answer makes certain: the `choice` of rows, their `order`, and that of their `collections`. Where
 * the read leaves that open, it is certain all the same if PostgreSQL has `scanned` the table plainly.
 */
async function certaintyOf(read, { rows = [], statements = [] }, { scanOrder, countMatches }) {
  const finds = statements.filter((sql) => !sql.startsWith('select count('));
  const isOpen = rows.length > 0 && finds.length > (read.total ? 1 : 0);
  const asks = scanOrder && isOpen && finds.every((sql) => sql.startsWith('select '));
  const first = asks ? await scanOrder(finds[0]) : {};
  let collections = first.all && !read.earlier;
  for (const sql of finds.slice(1)) collections &&= (await scanOrder(sql)).all;
  const order = read.total || !!first.rows;
  const choice = order || !isCut(read) || (read.method.startsWith('findOne') && (await countMatches()) === 1);
  return { choice, order, collections, scanned: !read.total && first.rows && (rows.length > 1 || isCut(read)) };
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

/** Most reads are equal, and their `label` would cost more than the comparison. */
export function expectEqual(actual, expected, label) {
  if (!isDeepStrictEqual(actual, expected)) expect(actual, label()).toEqual(expected);
}

export function expectSame(actual, expected, label) {
  expectEqual(actual.seen, expected.seen, label);
  // Where serialising cuts a cycle short depends on the order of collections, which may have none.
  if (isDeepStrictEqual(actual.collections, expected.collections)) expectEqual(actual.shown, expected.shown, label);
}

const PLAIN_FINDS = ['find', 'findAndCount', 'findOne', 'findOneOrFail'];

/** Where ties leave a choice, each row must be one that SQL could have given in its place. */
async function checkOrder(oracle, entity, read, { expected, actual }, label) {
  if (!PLAIN_FINDS.includes(read.method) || String(expected.order) === String(actual.order)) return;
  // Without its page, a read that joins a collection is another statement.
  const places = await placesOf(oracle, entity, read).catch(() => undefined);
  const placed = ({ order }) => order.map((key) => places?.get(key));
  const unpaged = placed(expected).toSorted((a, b) => a - b);
  if (String(unpaged) === String(placed(expected)) && !/min\(/.test(label())) {
    expectEqual(placed(actual), placed(expected), label);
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

/**
 * MikroORM can fail on one row and not on another. A page `shrinks` after it is cut, if it is one across a collection
 * or has rows with the same key. Such a read is only comparable with its ties broken.
 */
function dependsOnRows(read, { expected, actual }, shrinks) {
  if (shrinks && expected.seen.size !== actual.seen.size) return true;
  return [expected, actual].some(({ seen }) => failsOnRow(read, seen));
}

/** A seeded database with a cached and an uncached ORM, and the `arbitrary` from which their reads are drawn. */
export async function openModel({ model = CATALOG, database = 'postgres', table, cache, orm: ormOptions }) {
  const schemas = database === 'postgres';
  // MikroORM ties a class to the ORM that discovered it last, so the oracle has its own.
  const [own, twin] = [model.define({ schemas, table, database }), model.define({ schemas, database })];
  const entities = { entities: own.entities, oracleEntities: twin.entities };
  const before = schemas ? model.before : undefined;
  // MikroORM can see changes that nobody made. They are counted, and must not reach the tables.
  const world = await createWorld({
    ...entities,
    database,
    cache,
    before,
    orm: { flushMode: 'commit', ...model.orm, ...ormOptions },
  });
  const { orm, oracle, oracleLog } = world;
  const reference = { orm: oracle, log: oracleLog, idle: world.oracleIdle };
  await model.seed(oracle, twin, database);
  const pivots = [...oracle.getMetadata()].filter((meta) => meta.pivotTable).map((meta) => meta.tableName);
  // Rows mode keeps no table's order.
  const scanOrder =
    database === 'postgres' && table?.mode !== 'rows' ? await scanOrderIn(world.clientUrl, pivots) : undefined;
  // A statement can be explained only with its values.
  oracle.config.set('debug', ['query', 'query-params']);
  await world.cache.warm();

  const drawn = { ...model, values: model.values(own, database) };
  const arbitrary = weighted(
    ...Object.entries(own.classes).map(([name, entity]) => [
      model.weights[name] ?? 1,
      reads(orm.getMetadata().get(entity), drawn, !!before),
    ]),
  );
  return { world, reference, own, twin, scanOrder, arbitrary };
}

/**
 * Compares random reads of a `model` with an uncached ORM's. Of the reads of cached tables alone with no refresh or
 * raw SQL, it returns the shares that sent nothing at once and when `repeated`, and how many of them memory answered
 * that were `scanned`, and so compared with their ties; of the owners' joins, the shares that were `unjoined`, and
 * that `spared` the columns of cached tables.
 */
export async function checkReads({ numRuns, model = CATALOG, seed = 20261221, ...options }) {
  const { world, reference, own, twin, scanOrder, arbitrary } = await openModel({ model, ...options });
  const { oracle, log, oracleLog } = world;
  const counts = { cached: 0, atOnce: 0, again: 0, joining: 0, fewerJoins: 0, fewerColumns: 0, errors: 0, scanned: 0 };
  const count = (statements, pattern) => statements.join().split(pattern).length - 1;

  const compare = async (read) => {
    // With or without the cache, MikroORM 6 never finishes this, and 7 takes many seconds where cycles abound.
    const { populate, refresh } = read.options;
    if ((MAJOR === 6 || model.manyCycles) && populate?.[0] === '*' && refresh) return;
    const [entity, same] = [own.classes[read.name], twin.classes[read.name]];
    // About what a read takes. In no time at all, the checks of so many reads would cost more than they save.
    world.clock.advance(15);
    log.length = 0;
    oracleLog.length = 0;
    const results = [await attempt(reference, same, read), await attempt(world, entity, read)];
    await world.compared();
    const [uncached, sent] = [oracleLog.splice(0), log.splice(0)];
    const countMatches = async () => (await attempt(reference, same, { ...read, method: 'count' })).count;
    const certain = await certaintyOf(read, results[0], { scanOrder, countMatches });
    const [expected, actual] = results.map((result) => outcome(read, result, certain));
    const keyless = !!model.tiebreaks?.[read.name];
    if (
      dependsOnRows(read, { expected, actual }, keyless || uncached.join().includes('min(')) &&
      !read.total &&
      read.method !== 'findOneBare'
    )
      return compare({ ...read, total: true });
    // Stray columns, and before 6.6 a join on a composite key, leave changes that nobody made. Memory leaves fewer.
    const mayHaveFewer = results[0].strays || VERSION < 6.6;
    if (mayHaveFewer && actual.seen.changes < expected.seen.changes) expected.seen.changes = actual.seen.changes;
    const label = () =>
      [inspect(read, { depth: 12, compact: true, breakLength: Infinity }), ...uncached, '--', ...sent].join('\n');
    expectSame(actual, expected, label);
    const alarms = world.mismatches.filter(({ kind }) => kind !== 'order');
    expectEqual(alarms, [], () => `${label()}\n${inspect(alarms[0].values(), { depth: 6 })}`);
    if (!certain.order && !keyless) await checkOrder(oracle, same, read, { expected, actual }, label);

    if (expected.seen.error) counts.errors++;
    else if (model.uncached.entities.includes(read.name)) {
      counts.joining += +(count(uncached, ' join ') > 0);
      counts.fewerJoins += +(count(sent, ' join ') < count(uncached, ' join '));
      counts.fewerColumns += +(count(sent, '__') < count(uncached, '__'));
    } else if (!read.raw && !read.options.refresh && !model.uncached.tables.test(uncached.join())) {
      const again = outcome(read, await attempt(world, entity, read), certain);
      await world.compared();
      expectSame(again, actual, label);
      // Memory breaks ties the same way each time.
      if (sent.length + log.length === 0) expectEqual(again.order, actual.order, label);
      counts.cached++;
      counts.atOnce += +(sent.length === 0);
      counts.again += +(log.length === 0);
      counts.scanned += +(!!certain.scanned && sent.length === 0);
    }
  };
  for (const read of await fc.sample(arbitrary, { seed, numRuns, unbiased: true })) await compare(normalised(read));
  const { cached, atOnce, again, joining, fewerJoins, fewerColumns, errors, scanned } = counts;
  const owners = { unjoined: fewerJoins / joining, spared: fewerColumns / joining };
  const verified = Object.values(world.cache.stats()).reduce((sum, table) => sum + table.verified, 0);
  return { cached, verified, errors, scanned, served: atOnce / cached, repeated: again / cached, ...owners };
}
