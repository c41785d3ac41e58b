import { inspect } from 'node:util';
import { DateTime } from 'luxon';
import { expect } from 'vitest';
import { aggregates, calculate } from '../../src/aggregates.ts';
import { marketWorld } from './market.ts';
import { compare, firstDayOf, idOf, MeasureOracle, plainly } from './measure-oracle.ts';
import { diceFrom } from './random.ts';
import { COUNTED, OWNERS, randomCalculation, randomCondition, randomMeasures } from './random-measures.ts';

const described = (value) => inspect(value, { depth: 9, breakLength: Infinity });
const nullsLast = (a, b, name) => (a === null || b === null ? (a === null) - (b === null) : compare(a, b, name));

/** Asks for some of the measures, and other ones for each owner. A cache is left with parts of their values. */
async function checkNames(world, dice, rank, { name, measures, owners, expected }) {
  const cache = dice.chance(0.25);
  const stats = aggregates(world[name], measures, { cache });
  const some = () => Object.keys(measures).filter(() => dice.chance(0.5));
  const [em, shared, each] = [cache ? world.fork(rank) : world.plain(rank), some(), owners.map(some)];
  const only = (values, names) => Object.fromEntries(names.map((one) => [one, values[one]]));
  const found = [
    await Promise.all(owners.map((owner, i) => stats.get(em, owner, each[i]))),
    await stats.load(em, owners, shared),
    await stats.load(em, owners),
  ];
  expect(plainly(found), described({ name, measures, rank, cache, shared, each })).toEqual(
    plainly([expected.map((one, i) => only(one, each[i])), expected.map((one) => only(one, shared)), expected]),
  );
}

async function checkLoad(world, dice, rank) {
  const name = dice.pick(OWNERS);
  const { measures, statements, exactly } = randomMeasures(dice, name);
  const oracle = world.oracleFor(rank);
  const owners = [...(await oracle.find(world[name])).values()].slice(0, 12);
  const expected = await Promise.all(owners.map((owner) => oracle.measure(world[name], [owner], measures)));
  const stats = aggregates(world[name], measures);
  const about = described({ name, measures, rank });
  const em = world.plain(rank);
  const read = dice.pick([
    () => stats.load(em, owners),
    () => Promise.all(owners.map((owner) => stats.get(em, owner))),
  ]);
  const sent = await world.sentPlainly(async () => expect(plainly(await read()), about).toEqual(plainly(expected)));
  expect(sent.length, about)[exactly ? 'toBe' : 'toBeLessThanOrEqual'](statements);
  if (dice.chance(0.5)) await checkNames(world, dice, rank, { name, measures, owners, expected });
}

/** Floats that are equal here may not be in SQL, and the reverse. */
const isExact = (measure) => !measure.avg && !/rating|weight/.test(measure.sum ?? measure.min ?? measure.max ?? '');

const COMPARISONS = Object.entries({ $gte: (sign) => sign >= 0, $lt: (sign) => sign < 0, $eq: (sign) => sign === 0 });

async function checkFind(world, dice, rank) {
  const name = dice.pick(OWNERS);
  const { measures, statements } = randomMeasures(dice, name);
  if (!isExact(measures.m0))
    measures.m0 = { count: [measures.m0.avg ?? measures.m0.sum ?? measures.m0.min ?? measures.m0.max].flat()[0] };
  const filters = dice.pick([undefined, undefined, false]);
  const oracle = world.oracleFor(rank, filters);
  const plain = dice.chance(0.5) ? randomCondition(dice, name) : {};
  const owners = [...(await oracle.find(world[name], plain)).values()];
  const all = await Promise.all(
    owners.map(async (owner) => ({
      key: await oracle.valueAt(owner, []),
      id: idOf(owner),
      values: await oracle.measure(world[name], [owner], measures),
    })),
  );

  const end = String(measures.m0.sum ?? measures.m0.min ?? measures.m0.max)
    .split('.')
    .at(-1);
  const pivot = dice.pick(all)?.values.m0 ?? null;
  // With no measure in the condition, MikroORM counts. On SQLite, version 6 cannot for a composite key.
  const [operator, holds] = dice.chance(0.25) && name !== 'Aisle' ? [] : dice.pick(COMPARISONS);
  const test = operator && (pivot === null ? null : { [operator]: pivot });
  const meets = ({ values: { m0 } }) =>
    !operator || (pivot === null ? m0 === null : m0 !== null && holds(compare(m0, pivot, end)));
  const sign = dice.pick([1, -1]);
  const byValue = ({ m0: a }, { m0: b }) => (a === null || b === null ? nullsLast(a, b) : sign * compare(a, b, end));
  const expected = all.filter(meets).sort((a, b) => byValue(a.values, b.values) || compare(a.key, b.key));
  const [limit, offset] = [dice.pick([undefined, 3]), dice.pick([undefined, 1])];

  const where = operator ? { ...plain, m0: test } : plain;
  const options = { orderBy: { m0: `${sign > 0 ? 'asc' : 'desc'} nulls last` }, limit, offset, filters };
  const about = described({ name, measures, where, options, rank });
  const sent = await world.sentPlainly(async () => {
    const [found, count] = await aggregates(world[name], measures).findAndCount(world.plain(rank), where, options);
    const shown = found.map((one) => [idOf(one), ...Object.keys(measures).map((measure) => one[measure])]);
    const page = expected.slice(offset).slice(0, limit);
    expect(plainly([shown, count]), about).toEqual(
      plainly([page.map(({ id, values }) => [id, ...Object.values(values)]), expected.length]),
    );
  });
  expect(sent.length, about).toBeLessThanOrEqual(statements + 5);
}

async function groupOf(oracle, row, { by, period, timeZone = 'UTC' }) {
  const value = await oracle.valueAt(row, by.split('.'));
  return period && value ? DateTime.fromISO(firstDayOf(value, period, timeZone), { zone: timeZone }).toJSDate() : value;
}

async function checkCalculate(world, dice, rank) {
  const name = dice.pick(COUNTED);
  const options = { ...randomCalculation(dice, name), filters: dice.pick([undefined, undefined, false]) };
  const oracle = world.oracleFor(rank, options.filters);
  const specs = options.groupBy?.map((one) => Object.values(one)[0]) ?? [];
  const groups = new Map(options.groupBy ? [] : [[described([]), { keys: [], rows: [] }]]);
  for (const row of (await oracle.find(world[name], options.where)).values()) {
    const keys = await Promise.all(specs.map((spec) => groupOf(oracle, row, spec)));
    const id = described(plainly(keys));
    groups.set(id, { keys, rows: [...(groups.get(id)?.rows ?? []), row] });
  }
  const order = (a, b) =>
    specs.map(({ by }, i) => nullsLast(a.keys[i], b.keys[i], by.split('.').at(-1))).find(Boolean) ?? 0;
  const expected = [];
  for (const { keys, rows } of [...groups.values()].sort(order)) {
    expected.push({
      ...Object.fromEntries(keys.map((key, i) => [`g${i}`, key])),
      ...(await oracle.measure(world[name], rows, options.values)),
    });
  }
  const about = described({ name, options, rank });
  const sent = await world.sentPlainly(async () => {
    const found = await calculate(world.plain(rank), world[name], options);
    expect(plainly(found), about).toEqual(plainly(options.groupBy ? expected : expected[0]));
  });
  expect(sent, about).toHaveLength(1);
}

/** Compares random aggregates with what loading the entities gives, and counts their statements. */
export async function compareMeasures({ database, seed, rounds }) {
  const market = await marketWorld({ database, seed });
  // Nothing is written here, so what the oracle has loaded stays true from round to round.
  const oracles = new Map();
  const oracleFor = (rank, filters) => {
    const key = `${rank} ${filters}`;
    if (!oracles.has(key)) oracles.set(key, new MeasureOracle(() => market.plain(rank), filters));
    return oracles.get(key);
  };
  const world = { ...market, oracleFor };
  const dice = diceFrom(seed);
  for (let round = 0; round < rounds; round++) {
    for (const check of [checkLoad, checkFind, checkCalculate]) await check(world, dice, dice.pick([2, 3, 4]));
  }
}
