// Draws reports for `calculate`, each with a hand-written query that answers it. That query always runs on PostgreSQL,
// over a copy of the rows, since only that database is sure to know the time zones.
import { BigIntType, EntitySchema, raw, Type } from '@mikro-orm/core';
import { DateTime } from 'luxon';

export class Coupon {
  constructor(code) {
    this.code = code;
  }
}

class CouponType extends Type {
  convertToDatabaseValue = (value) => (value instanceof Coupon ? `c-${value.code}` : value);
  convertToJSValue = (value) => (typeof value === 'string' ? new Coupon(value.slice(2)) : value);
  getColumnType = () => 'varchar(20)';
}

const STATES = ['new', 'sent', 'done', 'lost'];

export function reportEntities() {
  const maybe = (type, more) => ({ type, nullable: true, ...more });
  const Buyer = new EntitySchema({
    name: 'Buyer',
    properties: { id: { type: new BigIntType(), primary: true, autoincrement: false }, town: maybe('string') },
  });
  const Shelf = new EntitySchema({
    name: 'Shelf',
    properties: {
      site: { type: 'integer', primary: true, autoincrement: false },
      code: { type: 'string', primary: true, length: 9 },
    },
  });
  const Purchase = new EntitySchema({
    name: 'Purchase',
    properties: {
      id: { type: 'integer', primary: true, autoincrement: false },
      episode: { type: 'integer' },
      near: { type: 'boolean' },
      at: maybe('datetime', { length: 3 }),
      due: maybe('date'),
      state: maybe('string', { enum: true, items: STATES, customOrder: STATES }),
      coupon: maybe(new CouponType()),
      paid: { type: 'boolean' },
      units: maybe('integer'),
      total: { type: 'decimal', precision: 12, scale: 2 },
      points: { type: new BigIntType() },
      buyer: { kind: 'm:1', entity: () => Buyer, nullable: true },
      shelf: { kind: 'm:1', entity: () => Shelf, nullable: true },
    },
  });
  return { Buyer, Shelf, Purchase };
}

/** The rows gather round these times. Where the clocks moved by a part of an hour, that `cuts` the hour short. */
export const EPISODES = [
  { at: '2024-10-27T01:00:00Z', zone: 'Europe/Berlin' },
  { at: '2024-03-31T01:00:00Z', zone: 'Europe/Berlin' },
  { at: '2024-04-06T15:00:00Z', zone: 'Australia/Lord_Howe', cuts: true },
  { at: '2024-10-05T15:30:00Z', zone: 'Australia/Lord_Howe', cuts: true },
  { at: '2024-04-06T14:00:00Z', zone: 'Pacific/Chatham' },
  { at: '2024-11-03T04:30:00Z', zone: 'America/St_Johns' },
  { at: '2024-09-08T04:00:00Z', zone: 'America/Santiago' },
  { at: '1972-01-07T00:44:30Z', zone: 'Africa/Monrovia', cuts: true },
  { at: '1970-01-01T00:00:00Z', zone: 'Asia/Kathmandu' },
  { at: '1880-06-30T23:00:00Z', zone: 'America/New_York', unusual: true },
  { at: '2645-10-26T01:00:00Z', zone: 'Europe/Berlin', unusual: true },
];
const ZONES = ['UTC', 'Asia/Kathmandu', 'Europe/Berlin', 'Australia/Lord_Howe', 'America/St_Johns', 'Africa/Monrovia'];
const [MINUTE, DAY] = [60_000, 86_400_000];

/** A time within some hours of an episode if it is `near`, and else within some months. Many lie on a period's edge. */
function timeIn({ below, pick }, episode, near) {
  const minutes = near ? (below(21) - 10) * 15 + pick([0, 0, 1]) : (below(241) - 120) * 1440 + below(48) * 30;
  return new Date(Date.parse(EPISODES[episode].at) + minutes * MINUTE + pick([0, -1, 29_999, 59_600]));
}

export function randomRows(dice) {
  const { below, chance, pick } = dice;
  const maybe = (value) => (chance(0.15) ? null : value);
  const buyers = ['ayr', "o'ban", 'what?', 'ayr', null].map((town, i) => ({ id: BigInt(i + 1), town }));
  const shelves = [1, 2].flatMap((site) => ['a', 'b'].map((code) => ({ site, code })));
  const purchases = Array.from({ length: EPISODES.length * 36 }, (_, id) => {
    const [episode, near] = [id % EPISODES.length, chance(0.65)];
    const at = timeIn(dice, episode, near);
    return {
      ...{ id: id + 1, episode, near, at: maybe(at), due: maybe(at.toISOString().slice(0, 10)) },
      ...{ state: maybe(pick(STATES)), coupon: maybe(new Coupon(pick(['x', 'y', 'z']))), paid: chance(0.5) },
      ...{ units: maybe(below(6) - 1), total: (below(9) / 10).toFixed(2), points: BigInt(below(4)) * 2n ** 50n + 1n },
      ...{ buyer: maybe(pick(buyers).id), shelf: maybe(Object.values(pick(shelves))) },
    };
  });
  return { buyers, shelves, purchases };
}

const quoted = (value) => (value === null ? 'null' : `'${String(value).replaceAll("'", "''")}'`);
const inMilliseconds = (time) => `round(extract(epoch from ${time}) * 1000)::bigint`;

// A field's `sql` gives a number or text. `operand` turns that into what a user would write.
const asNumber = (value, { pick }) => pick([Number, String])(value);
const asTime = (value, { pick }) => pick([new Date(Number(value)), new Date(Number(value)).toISOString()]);

const GROUPS = [
  { given: 'paid', sql: 'paid::int', operand: Boolean },
  { given: 'units', sql: 'units', operand: asNumber },
  { given: 'total', sql: 'total', operand: asNumber },
  { given: 'due', sql: 'due::text', operand: String },
  { given: 'buyer', sql: 'buyer_id', operand: (id, { pick }) => pick([BigInt, Number, String])(id) },
  { given: 'buyer.town', sql: 'town collate "C"', operand: String },
  { given: 'coupon', sql: 'substr(coupon, 3)', operand: (code) => new Coupon(code) },
  {
    given: 'state',
    sql: 'state',
    operand: String,
    rank: (name) => `array_position(array['new', 'sent', 'done', 'lost'], ${name})`,
  },
  {
    given: 'shelf',
    sql: "shelf_site || ',' || shelf_code",
    operand: ([site, , code], { pick }) => pick([[Number(site), code], { site: Number(site), code }]),
  },
];

/** `empty` is the value for no rows. */
const VALUES = [
  { given: { count: '*' }, sql: 'count(*)', empty: '0' },
  { given: { count: '*', where: { paid: true } }, sql: 'count(*) filter (where paid)', empty: '0' },
  { given: { count: 'units', default: null }, sql: 'nullif(count(units), 0)' },
  { given: { count: 'buyer', distinct: true }, sql: 'count(distinct buyer_id)', empty: '0' },
  {
    given: { count: ['units', 'episode'], distinct: true },
    sql: '(select count(distinct v) from unnest(array_agg(units) || array_agg(episode)) v)',
    empty: '0',
  },
  { given: { sum: 'units' }, sql: 'sum(units)', empty: '0' },
  { given: { sum: 'units', default: 2 }, sql: 'sum(units)', empty: '2' },
  {
    given: { sum: 'total', where: { buyer: { town: 'ayr' } } },
    sql: "sum(total) filter (where town = 'ayr')",
    empty: '0',
  },
  { given: { sum: 'points' }, sql: 'sum(points)', empty: '0', operand: (sum, { pick }) => pick([BigInt, String])(sum) },
  { given: { avg: 'units' }, sql: 'sum(units)::float8 / count(units)' },
  { given: { avg: 'units', default: 1.5 }, sql: 'sum(units)::float8 / count(units)', empty: '1.5' },
  // The databases differ in an average's last digits, so it is compared with short numbers only.
  { given: { avg: 'total' }, sql: 'round(avg(total), 14)', isOperand: (mean) => /\.\d{0,4}0*$/.test(mean) },
  { given: { max: 'at' }, sql: inMilliseconds('max(at)'), operand: asTime },
  {
    given: { min: 'buyer.town', default: 'nowhere' },
    sql: 'min(town collate "C")',
    empty: "'nowhere'",
    operand: String,
  },
  { given: { sql: raw('max(units) - min(units)') }, sql: 'max(units) - min(units)', operand: Number },
  {
    given: { sql: raw('max(units) * 2'), where: { paid: false }, default: 3 },
    sql: 'max(units) filter (where not paid) * 2',
    empty: '3',
    operand: Number,
  },
].map((value) => ({ operand: asNumber, ...value }));

const WEEKDAYS = ['monday', 'Tuesday', 'wednesday', 'THURSDAY', 'friday', 'saturday', 'sunday'];
const CYCLES = {
  hourOfDay: { unit: 'hour', part: 'hour', slots: '0, 23' },
  dayOfWeek: { unit: 'day', part: 'isodow', slots: '1, 7' },
  monthOfYear: { unit: 'month', part: 'month', slots: '1, 12' },
};
const PERIODS = ['minute', 'hour', 'hour', 'day', 'week', 'week', 'month', 'quarter', 'year', ...Object.keys(CYCLES)];

function startSql(time, unit, zone, firstDay) {
  if (unit === 'minute' || unit === 'hour') {
    const cuts = EPISODES.filter((one) => one.cuts && one.zone === zone);
    const passed = cuts.map(({ at }) => `, case when ${time} >= '${at}' then '${at}'::timestamptz end`);
    return `greatest(date_trunc('${unit}', ${time}, '${zone}')${passed.join('')})`;
  }
  const lead = `interval '${unit === 'week' ? firstDay - 1 : 0} days'`;
  return `((date_trunc('${unit}', (${time} at time zone '${zone}') - ${lead}) + ${lead}) at time zone '${zone}')`;
}

/** Draws `from` or `to` as a Date or as a bare day, with the SQL for the time that it means. */
function endOfRange({ chance }, time, zone, isLast) {
  if (chance(0.7)) return { given: time, sql: `'${time.toISOString()}'::timestamptz` };
  const day = DateTime.fromJSDate(time, { zone }).toISODate();
  const start = `(('${day}'::timestamp + interval '${Number(isLast)} days') at time zone '${zone}')`;
  return { given: day, sql: isLast ? `(${start} - interval '1 second')` : start };
}

function randomPeriod(dice, where, mayFill) {
  const { below, chance, pick } = dice;
  const period = pick(where.near ? PERIODS : PERIODS.slice(mayFill ? 3 : 0));
  const { unit = period, part, slots } = CYCLES[period] ?? {};
  const byClock = unit === 'minute' || unit === 'hour';
  const zone = where.episode !== undefined && chance(0.7) ? EPISODES[where.episode].zone : pick(ZONES);
  const firstDay = (period === 'week' || period === 'dayOfWeek') && chance(0.8) ? 1 + below(7) : undefined;
  const by = !byClock && chance(0.2) ? 'due' : 'at';
  const time = by === 'at' ? 'at' : `((due + time '12:00') at time zone '${zone}')`;
  const start = (of) => startSql(of, unit, zone, firstDay ?? 1);
  const group = {
    given: { by, period, timeZone: zone, weekStart: WEEKDAYS[firstDay - 1] },
    sql: part ? `extract(${part} from ${time} at time zone '${zone}')::int` : inMilliseconds(start(time)),
    operand: part ? asNumber : asTime,
    // A time inside a period is not equal to the period's value.
    nudge: part ? undefined : (value) => Number(value) + pick([0, 0, 0, 1, -1, 1_800_000, DAY]),
    rank: firstDay && part ? (name) => `(${name} + ${7 - firstDay}) % 7` : undefined,
  };
  if (!mayFill) return group;
  const near = period === 'minute' || period === 'hour' || chance(0.3);
  const times = [0, 1].map(() => timeIn(dice, where.episode, near)).sort((a, b) => a - b);
  const ends = times.map((one, i) => endOfRange(dice, one, zone, i === 1));
  const [from, to] = pick([ends, ends, [ends[0]], [undefined, ends[1]]]);
  const step = { minute: '30 seconds', hour: '15 minutes' }[unit] ?? '12 hours';
  const [low, high] = [
    from?.sql ?? `(select min(${time}) from chosen)`,
    to?.sql ?? `(select max(${time}) from chosen)`,
  ];
  const [first, last] = [`least(${low}, ${high})`, `greatest(${low}, ${high})`];
  return {
    ...group,
    given: { ...group.given, from: from?.given, to: to?.given },
    tests: [from && `${start(time)} >= ${start(from.sql)}`, to && `${start(time)} <= ${start(to.sql)}`].filter(Boolean),
    slots: slots
      ? `select generate_series(${slots})`
      : `select distinct ${inMilliseconds(start('t'))}
         from (select generate_series(${first}, ${last}, '${step}') union select ${last}) as times (t)`,
  };
}

/** Draws the rows, the groups and the values. `sql` gives every row of the report, the filled ones too. */
export function randomReport(dice) {
  const { below, chance, pick } = dice;
  const episode = chance(0.75) ? below(EPISODES.length) : undefined;
  const where = episode === undefined ? {} : { episode, ...(chance(0.6) && { near: true }) };
  const fills = episode !== undefined && chance(0.55);
  const groups = Array.from({ length: below(3) }, () => (chance(0.15) ? randomPeriod(dice, where) : pick(GROUPS)));
  if (fills || groups.length === 0 || chance(0.6))
    groups.splice(below(groups.length + 1), 0, randomPeriod(dice, where, fills));
  if (fills && groups.length === 1 && !/minute/.test(groups[0].given.period) && chance(0.3))
    groups.push(randomPeriod(dice, { episode }, true));
  const named = (list, letter) => list.map((one, i) => ({ ...one, name: letter + i }));
  const keys = named(groups, 'g');
  const values = named(
    Array.from({ length: 1 + below(3) }, () => pick(VALUES)),
    'v',
  );
  const tests = [
    ...Object.entries(where).map((entry) => entry.join(' = ')),
    ...keys.flatMap(({ tests }) => tests ?? []),
  ];
  const names = (list) => list.map(({ name }) => name).join(', ');
  const [filled, others] = [keys.filter(({ slots }) => slots), keys.filter(({ slots }) => !slots)];
  const grid = [
    ...filled.map(({ name, slots }) => `(${slots}) as ${name}_slots (${name})`),
    ...(others.length > 0 ? [`(select distinct ${names(others)} from grouped) as others`] : []),
  ];
  const missing = `union all
    select ${names(keys)}, ${values.map(() => 'null')}
    from (select ${names(keys)} from ${grid} except select ${names(keys)} from grouped) as gaps`;
  const sql = `
    with chosen as (
      select purchase.*, town from purchase left join buyer on buyer.id = buyer_id where ${tests.join(' and ') || 'true'}
    ), grouped as (
      select ${[...keys, ...values].map((one) => `${one.sql} as ${one.name}`)} from chosen group by ${names(keys)}
    ), report as (
      select ${names(keys)}, ${values.map(({ name, empty = 'null' }) => `coalesce(${name}, ${empty}) as ${name}`)}
      from (select * from grouped ${fills ? missing : ''}) as all_rows
    )
    select * from report`;
  const options = {
    where,
    groupBy: keys.map(({ name, given }) => ({ [name]: given })),
    values: Object.fromEntries(values.map(({ name, given }) => [name, given])),
  };
  return { options, sql, keys, values, fills };
}

const SIGNS = Object.entries({ $eq: '=', $ne: '<>', $gt: '>', $gte: '>=', $lt: '<', $lte: '<=' });

/** Draws a test of one field, with operands from the report's `rows`. It gives the user's form, and the SQL. */
function randomTest(dice, field, rows) {
  const { below, chance, pick } = dice;
  const { name, operand, nudge = (value) => value, isOperand = () => true } = field;
  const known = rows.map((row) => row[name]).filter((value) => value !== null && isOperand(value));
  const kind = known.length > 0 ? below(10) : 0;
  if (kind === 0) {
    const [isNull, isPresent] = [`${name} is null`, `${name} is not null`];
    return pick([
      [null, isNull],
      [{ $exists: false }, isNull],
      [{ $ne: null }, isPresent],
      [{ $exists: true }, isPresent],
    ]);
  }
  if (kind === 1) {
    const [given, sql] = randomTest(dice, field, rows);
    return [{ $not: given }, `not (${sql})`];
  }
  const [value, other] = [nudge(pick(known)), nudge(pick(known))];
  if (kind === 2) return [operand(value, dice), `${name} = ${quoted(value)}`];
  if (kind === 3)
    return [
      { $gte: operand(value, dice), $ne: operand(other, dice) },
      `${name} >= ${quoted(value)} and ${name} <> ${quoted(other)}`,
    ];
  if (kind < 6) {
    const list = [value, other, ...(chance(0.2) ? [null] : [])].slice(below(3));
    const given = list.map((one) => (one === null ? null : operand(one, dice)));
    const sql = list.length > 0 ? `${name} in (${list.map(quoted)})` : 'false';
    return pick([
      [given, sql],
      [{ $in: given }, sql],
      [{ $nin: given }, `not (${sql})`],
    ]);
  }
  const [operator, sign] = pick(SIGNS);
  return [{ [operator]: operand(value, dice) }, `${name} ${sign} ${quoted(value)}`];
}

function randomHaving(dice, fields, rows, depth = 0) {
  const inner = () => randomHaving(dice, fields, rows, depth + 1);
  const logic = depth < 2 && dice.pick([undefined, undefined, undefined, '$and', '$or', '$or', '$not']);
  if (!logic) {
    const field = dice.pick(fields);
    const [given, sql] = randomTest(dice, field, rows);
    return [{ [field.name]: given }, `(${sql})`];
  }
  const [[left, leftSql], [right, rightSql]] = [inner(), inner()];
  if (logic === '$not') return [{ $not: left }, `(not ${leftSql})`];
  const sql = `(${leftSql} ${logic.slice(1)} ${rightSql})`;
  const isApart = logic === '$and' && Object.keys(left).every((key) => !(key in right));
  return [isApart ? { ...left, ...right } : { [logic]: [left, right] }, sql];
}

const DIRECTIONS = [
  'asc',
  'desc',
  'DESC',
  1,
  -1,
  'asc nulls first',
  'asc nulls last',
  'desc nulls first',
  'DESC NULLS LAST',
];

/** Draws `having`, `orderBy`, `limit` and `offset`, and the clauses that mean the same on `database`. */
export function randomCriteria(dice, { keys, values }, rows, database) {
  const { below, chance, pick } = dice;
  const fields = [...keys, ...values];
  const [having, test] = chance(0.7) ? randomHaving(dice, fields, rows) : [undefined, 'true'];
  const terms = [...new Set(Array.from({ length: below(3) }, () => pick(fields)))].map((one) => [
    one,
    pick(DIRECTIONS),
  ]);
  const orderSql = ([{ name, rank }, direction]) => {
    const text = { 1: 'asc', '-1': 'desc' }[direction] ?? direction.toLowerCase();
    const nulls =
      database === 'postgres' || text.includes('nulls') ? '' : ` nulls ${text === 'asc' ? 'first' : 'last'}`;
    return `${rank?.(name) ?? name} ${text}${nulls}`;
  };
  const order = [...terms, ...keys.map((key) => [key, 'asc nulls last'])].map(orderSql);
  const parts = terms.map(([{ name }, direction]) => ({ [name]: direction }));
  const [limit, offset] = [
    pick([undefined, undefined, undefined, 0, 1, 3, '5', 20]),
    pick([undefined, undefined, 0, 1, '4']),
  ];
  return {
    options: { having, orderBy: chance(0.5) ? parts : Object.assign({}, ...parts), limit, offset },
    sql: `where ${test} order by ${order} limit ${limit ?? 'all'} offset ${offset ?? 0}`,
  };
}
