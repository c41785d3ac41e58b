import { inspect } from 'node:util';
import { ReferenceKind } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { PreparedRead } from '../../src/extension/entity-manager/prepared-read.ts';
import { QueryMemo } from '../../src/finder/query-memo.ts';
import { CATALOG } from './catalog.ts';
import { argumentsOf, attempt, expectEqual, expectSame, openModel, outcome } from './differential.ts';
import { diceFrom } from './random.ts';
import { spy } from './spy.ts';
import { addFilter, VERSION } from './version.ts';
import { json } from './world.ts';

const STEPS = 14;
const CERTAIN = { choice: true, order: true, collections: false };

const isCopyable = (prop, meta) =>
  [ReferenceKind.SCALAR, ReferenceKind.MANY_TO_ONE].includes(prop.kind) &&
  !(prop.primary || prop.unique || prop.customType || prop.formula || prop.version || prop.embedded || prop.lazy) &&
  prop.persist !== false &&
  prop.name !== meta.root.discriminatorColumn;

/** Gives one row another's value of some column, in the read's table or one that it refers to. */
async function write({ orm, oracle }, meta, dice) {
  const target = dice.pick([meta, meta, ...meta.relations.map(({ targetMeta }) => targetMeta)]);
  const prop = dice.pick(target.props.filter((one) => isCopyable(one, target)));
  if (!prop || target.virtual || target.view || target.embeddable) return false;
  const rows = await oracle.em.fork().execute(`select * from ${tableOf(orm, target)}`);
  const [to, from] = [dice.pick(rows), dice.pick(rows)];
  const keys = target.getPrimaryProps().flatMap(({ fieldNames }) => fieldNames);
  const equal = (names) => names.map((name) => `${orm.em.getPlatform().quoteIdentifier(name)} = ?`);
  const sql = `update ${tableOf(orm, target)} set ${equal(prop.fieldNames)} where ${equal(keys).join(' and ')}`;
  const values = [...prop.fieldNames.map((name) => from[name]), ...keys.map((name) => to[name])];
  // The value may break a constraint.
  return orm.em
    .fork()
    .execute(sql, values, 'run')
    .then(Boolean, () => false);
}

function tableOf(orm, { root: { schema, tableName } }) {
  return orm.em.getPlatform().quoteIdentifier(schema && schema !== '*' ? `${schema}.${tableName}` : tableName);
}

/** Reads that share a shape or values with `read`, and so could be taken for it. */
function relativesOf(read, other, meta, dice) {
  const hider = dice.pick([meta, ...meta.relations.map(({ targetMeta }) => targetMeta)]);
  const hiding = (letter) => (em) => {
    if (!hider.properties.name || hider.embeddable) return;
    const entity = [...em.getMetadata()].find(({ className }) => className === hider.className).class;
    addFilter(em, 'drawn', ({ pattern }) => ({ name: { $like: pattern } }), entity);
    em.setFilterParams('drawn', { pattern: `%${letter}%` });
  };
  return [
    { ...read, where: other.where },
    { ...read, order: other.order, options: { ...read.options, limit: other.options.limit } },
    { ...read, options: { ...read.options, filters: other.options.filters } },
    { ...read, options: { ...read.options, populate: other.options.populate } },
    { ...read, earlier: other.earlier },
    { ...read, schema: other.schema },
    { ...read, setUp: hiding('a') },
    { ...read, setUp: hiding('e') },
  ];
}

/** The `em.find` that a finder's query stands for, with the table's own condition. */
function asFind(read, scope) {
  const { limit, offset, populate } = read.options;
  const where = scope ? { $and: [scope, read.where] } : read.where;
  return {
    ...read,
    method: 'find',
    where,
    raw: read.raw && typeof read.where === 'object' && !Array.isArray(read.where),
    earlier: undefined,
    partly: {},
    options: { limit, offset, populate },
  };
}

const settled = (work) => work().catch((error) => error.constructor.name);

/**
 * Makes a few related reads again and again, by the EntityManager and by a finder, with writes between them. Each is
 * compared with an uncached ORM's. Returns how often a kept answer was `reused`, a query's rows were `shared`, and a
 * table was `listed`.
 */
export async function checkRepeats({ groups, model = CATALOG, seed = 20270102, ...options }) {
  const { world, reference, own, twin, arbitrary } = await openModel({ model, ...options });
  const { tables } = world.cache.cachedOrm;
  const reuse = spy(PreparedRead.prototype, 'reuse');
  const listing = spy(QueryMemo.prototype, 'keepListing');
  const dice = diceFrom(seed);
  const counts = { reads: 0, reused: 0, writes: 0, queries: 0, shared: 0 };

  const compare = async (read) => {
    world.clock.advance(15);
    const results = [
      await attempt(reference, twin.classes[read.name], read),
      await attempt(world, own.classes[read.name], read),
    ];
    await world.compared();
    const [expected, actual] = results.map((result) => outcome(read, result, CERTAIN));
    if ((results[0].strays || VERSION < 6.6) && actual.seen.changes < expected.seen.changes)
      expected.seen.changes = actual.seen.changes;
    const label = () =>
      [inspect(read, { depth: 12, breakLength: Infinity }), ...(results[0].statements ?? [])].join('\n');
    expectSame(actual, expected, label);
    const alarms = world.mismatches.filter(({ kind }) => kind !== 'order');
    expectEqual(alarms, [], label);
    counts.reads++;
    return { ...results[1], label };
  };

  const compareQuery = async (read, table) => {
    const find = asFind(read, table.options.where);
    const { rows, error, label } = await compare(find);
    const [em, same] = [world.orm.em.fork({ schema: read.schema }), world.oracle.em.fork({ schema: read.schema })];
    for (const manager of [em, same]) read.setUp?.(manager);
    const finder = world.cache.finder(own.classes[read.name]).using(em);
    const query = () => finder.query(...argumentsOf({ ...find, where: read.where }, 'asc'));
    const text = async (list) => JSON.stringify(json(await list));
    const expected = error ? error.constructor.name : await settled(() => text(rows));
    expectEqual(await settled(() => text(query())), expected, label);
    const count = await settled(() => same.count(twin.classes[read.name], argumentsOf(find)[0]));
    expectEqual(await settled(() => finder.count(argumentsOf({ ...find, where: read.where })[0])), count, label);
    expectEqual(em.getUnitOfWork().getIdentityMap().values(), [], label);
    if (error) return;
    counts.queries++;
    const [once, again] = [await query(), await query()];
    counts.shared += +(once === again);
  };

  // A graph of everything is too large to compare so often.
  const drawn = (await fc.sample(arbitrary, { seed, numRuns: groups * 8, unbiased: true }))
    .filter(({ options, earlier }) => ![options, earlier].some((one) => one?.populate?.[0] === '*'))
    .filter(({ name, method }) => tables.get(own.classes[name]) && method !== 'findOneBare')
    .map((read) => ({ ...read, total: true }));
  for (const [at, read] of drawn.slice(0, groups).entries()) {
    const table = tables.get(own.classes[read.name]);
    const other = drawn.slice(at + 1).find(({ name }) => name === read.name) ?? read;
    const relatives = relativesOf(read, other, table.meta, dice);
    const few = [read, dice.pick(relatives), ...(dice.chance(0.3) ? relatives.slice(-2) : [])];
    for (let step = 0; step < STEPS; step++) {
      if (step > 6 && dice.chance(0.25)) {
        counts.writes += +(await write(world, table.meta, dice));
        for (const one of tables.all) one.resetThrottles();
      }
      await (dice.chance(0.7) ? compare(dice.pick(few)) : compareQuery(dice.pick(few), table));
    }
    // New values for one shape, which a small table answers from a list of its rows.
    const listed = { ...read, options: { limit: read.options.limit, offset: read.options.offset } };
    for (const { where } of drawn.filter(({ name }) => name === read.name).slice(at % 5, (at % 5) + 6))
      await compareQuery({ ...listed, where }, table);
    counts.reused += reuse.mock.results.filter(({ value }) => value !== undefined).length;
    reuse.mockClear();
  }
  return { ...counts, listed: listing.mock.calls.length };
}
