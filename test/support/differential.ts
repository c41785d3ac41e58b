import { inspect } from 'node:util';
import { helper, Reference, raw, Utils } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { expect } from 'vitest';
import { catalogEntities, catalogValues, POPULATE_PATHS, seedCatalog } from './catalog.ts';
import { MAJOR, VERSION } from './version.ts';
import { createWorld, json } from './world.ts';

const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const rarely = (arbitrary, odds = 6) => weighted([odds, fc.constant(undefined)], [1, arbitrary]);
const nest = (path, value) => (path ? path.split('.').reduceRight((inner, name) => ({ [name]: inner }), value) : value);
const METHODS = 'find find findOne findOneBare findOneOrFail count findAndCount populate load'.split(' ');
const UNCACHED = ['Customer', 'Order'];

function conditions(values) {
  const term = fc.constantFrom(...Object.keys(values)).chain((path) => {
    const value = fc.constantFrom(...values[path]);
    const list = fc.array(value, { maxLength: 4 });
    const test = weighted(
      [8, value],
      [2, value.map(($eq) => ({ $eq }))],
      [4, list.map(($in) => ({ $in }))],
      [2, list],
      [1, fc.tuple(fc.constantFrom('$ne', '$gt'), value).map(([operator, v]) => ({ [operator]: v }))],
    );
    return (path ? test : fc.oneof(value, list)).map((t) => nest(path, t));
  });
  const terms = fc.array(
    term.filter((t) => !Array.isArray(t)),
    { minLength: 2, maxLength: 3 },
  );
  return weighted(
    [3, fc.constant({})],
    [8, term],
    [2, terms.map((all) => Object.assign({}, ...all))],
    [2, terms.map(($and) => ({ $and }))],
    [1, terms.map(($or) => ({ $or }))],
  );
}

function reads(name, values, primaryKeys, schemas) {
  const direction = fc.constantFrom('asc', 'desc', 'ASC', -1, 'asc nulls first', 'DESC NULLS LAST');
  const sortable = Object.keys(values).filter(
    (path) => path && !['extra', 'region', 'holder', 'hours.opensAt'].includes(path),
  );
  const paths = POPULATE_PATHS[name];
  const populate = paths && fc.uniqueArray(fc.constantFrom(...paths), { minLength: 1, maxLength: 3 });
  return fc.record({
    name: fc.constant(name),
    primaryKeys: fc.constant(primaryKeys),
    method: fc.constantFrom(...METHODS),
    where: conditions(values),
    order: rarely(
      fc.uniqueArray(fc.tuple(fc.constantFrom(...sortable), direction), {
        minLength: 1,
        maxLength: 2,
        selector: ([p]) => p,
      }),
      2,
    ),
    total: fc.boolean(),
    schema: schemas ? rarely(fc.constant('acme'), name === 'Label' ? 1 : 30) : fc.constant(undefined),
    twice: rarely(fc.constant(true)),
    raw: rarely(fc.constant(true), 40),
    options: fc.record({
      limit: rarely(fc.integer({ min: 1, max: 5 }), 4),
      offset: rarely(fc.integer({ min: 0, max: 3 })),
      populate: populate
        ? weighted([3, fc.constant(undefined)], [6, populate], [1, fc.constant(['*'])])
        : fc.constant(undefined),
      strategy: fc.constantFrom(undefined, 'joined', 'select-in', 'balanced'),
      filters: rarely(
        fc.constantFrom(false, { live: false }, { live: false, shown: true }, ['sure'], { tenant: { tenant: 1 } }),
        1,
      ),
      populateWhere: rarely(
        fc.constantFrom(
          'infer',
          'all',
          { nothing: 1 },
          ...(paths?.includes('country') ? [{ country: { active: true } }] : []),
        ),
      ),
      populateOrderBy: rarely(fc.constantFrom({ [primaryKeys[0]]: 'desc' }, { nothing: 'asc' }), 30),
      fields: rarely(fc.constant(primaryKeys), 40),
      refresh: rarely(fc.constant(true), 40),
      disableIdentityMap: rarely(fc.constant(true), 20),
    }),
  });
}

const keyOf = (entity) => `${entity.constructor.name}:${helper(entity).getSerializedPrimaryKey()}`;

/** Every entity that the results reach, with all of its state that a program can see. */
function graphOf(roots) {
  const graph = {};
  const visit = (value, prop) => {
    if (Utils.isCollection(value)) {
      if (!value.isInitialized()) return 'not loaded';
      const items = value.getItems(false).map((item) => visit(item));
      // The other side of a relation can add items, and in the order that it is read.
      return prop.orderBy ? items.map((key) => graph[key].name) : items.sort();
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

async function perform(em, entity, read) {
  const { method, order = [], total, primaryKeys } = read;
  const tiebreak = total
    ? primaryKeys.filter((key) => !order.some(([path]) => path === key)).map((key) => [key, 'asc'])
    : [];
  const orderBy = [...order, ...tiebreak].map(([path, direction]) => nest(path, direction));
  const options = Utils.copy({ ...read.options, orderBy });
  for (const name of Object.keys(options)) if (options[name] === undefined) delete options[name];
  const plain = Array.isArray(read.where) || !read.raw;
  const where = plain ? read.where : { ...read.where, [raw('1')]: 1 };
  if (method === 'findOneBare') return { rows: [await em.findOne(entity, where)].filter(Boolean) };
  if (method.startsWith('findOne')) {
    const { limit, offset, ...rest } = options;
    return { rows: [await em[method](entity, where, rest)].filter(Boolean) };
  }
  if (method === 'count') return { rows: [], count: await em.count(entity, where, options) };
  if (method === 'find') return { rows: await em.find(entity, where, options) };
  if (method === 'findAndCount') {
    // With a fault in each of its two queries, either error may come first.
    const { populateOrderBy, ...rest } = options;
    const [rows, count] = await em.findAndCount(entity, where, rest);
    return { rows, count };
  }
  const { populate, disableIdentityMap, fields, ...rest } = options;
  const rows = await em.find(entity, where, rest);
  const { filters, strategy } = rest;
  if (method === 'populate') await em.populate(rows, populate ?? [], { filters, strategy });
  for (const row of method === 'load' ? rows.toSorted((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1)).slice(0, 2) : []) {
    for (const { name } of helper(row).__meta.relations) {
      const value = row[name];
      if (Utils.isCollection(value) || Reference.isReference(value)) await value.load({ filters });
      else if (value && !helper(value).isInitialized()) await helper(value).init({ filters });
    }
  }
  return { rows };
}

/** What a read gave, in as much detail as SQL makes certain. */
async function outcome(orm, entity, read, several) {
  const em = orm.em.fork({ schema: read.schema });
  try {
    if (read.twice) await em.findAll(entity, { filters: false });
    const { rows, count } = await perform(em, entity, read);
    em.getUnitOfWork().computeChangeSets();
    const changes = em.getUnitOfWork().getChangeSets().length;
    const cut = read.method.startsWith('findOne') ? several : read.options.limit || read.options.offset;
    if (cut && !read.total) return { count, size: rows.length };
    const listed = read.total ? rows : rows.toSorted((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1));
    // A lone column that every database sorts by its value shows the order even where rows tie.
    const [path] = read.order?.[0] ?? [];
    const sequence = ['id', 'rank', 'active', 'tenant', 'shown'].includes(path) ? rows.map((row) => row[path]) : [];
    // Where a cycle is cut short depends on the order of collections that have none.
    const shown = read.options.populate?.[0] === '*' ? [] : listed.map(serialised);
    return { count, changes, sequence, keys: listed.map(keyOf), graph: graphOf(listed), shown };
  } catch (error) {
    // A database's message quotes the statement, which may have lost a join.
    return { error: error.constructor.name, detail: error.code ?? error.message.replace(/\(#\d+\)/, '') };
  }
}

/** Compares random reads with an uncached ORM's. Returns the shares that needed no SQL, and that lost a join. */
export async function checkReads({ numRuns, database = 'postgres', table, cache, seed = 20261221 }) {
  const schemas = database === 'postgres';
  // MikroORM ties a class to the ORM that discovered it last, so the oracle has its own.
  const [model, twin] = [catalogEntities({ schemas, table }), catalogEntities({ schemas })];
  // MikroORM leaves the tables that every tenant has to the application.
  const before = schemas ? 'create table label (id int primary key, name varchar(255) not null)' : undefined;
  const world = await createWorld({ entities: model.entities, oracleEntities: twin.entities, database, cache, before });
  const { orm, oracle, log, oracleLog } = world;
  await seedCatalog(oracle, twin);
  if (schemas) {
    await world.sql(`create schema acme; create table acme.label as select id, name || '!' as name from label`);
  }
  await world.cache.warm();

  const values = catalogValues(model);
  const arbitrary = weighted(
    ...Object.entries(model.classes).map(([name, entity]) => [
      { Order: 5, Country: 4, Topic: 3, Customer: 2, Region: 2 }[name] ?? 1,
      reads(name, values[name], orm.getMetadata().get(entity).primaryKeys, schemas),
    ]),
  );
  const tally = { cached: 0, fromMemory: 0, joining: 0, fewerJoins: 0, errors: 0 };
  const joinsIn = (statements) => statements.join().split(' join ').length - 1;

  const compare = async (given) => {
    const read = given.method === 'findOneBare' ? { ...given, options: {}, total: false, order: undefined } : given;
    // MikroORM 6 never finishes this, with or without the cache.
    if (MAJOR === 6 && read.options.refresh && read.options.populate?.[0] === '*') return;
    const [entity, same] = [model.classes[read.name], twin.classes[read.name]];
    const several =
      read.method.startsWith('findOne') && (await outcome(oracle, same, { ...read, method: 'count' })).count !== 1;
    log.length = 0;
    oracleLog.length = 0;
    const [expected, actual] = [await outcome(oracle, same, read, several), await outcome(orm, entity, read, several)];
    // Before 6.6, a join on a composite key leaves changes that nobody made. Memory leaves fewer.
    if (VERSION < 6.6 && actual.changes < expected.changes) expected.changes = actual.changes;
    expect(actual, `${inspect(read, { depth: 8 })}\n${oracleLog.join('\n')}\n--\n${log.join('\n')}`).toEqual(expected);
    if (expected.error) tally.errors++;
    else if (!UNCACHED.includes(read.name)) {
      tally.cached++;
      if (log.length === 0) tally.fromMemory++;
    } else if (joinsIn(oracleLog) > 0) {
      tally.joining++;
      if (joinsIn(log) < joinsIn(oracleLog)) tally.fewerJoins++;
    }
  };
  for (const read of await fc.sample(arbitrary, { seed, numRuns, unbiased: true })) await compare(read);
  return { ...tally, served: tally.fromMemory / tally.cached, unjoined: tally.fewerJoins / tally.joining };
}
