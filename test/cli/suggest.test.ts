import { EntitySchema } from '@mikro-orm/core';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { parseDuration } from '../../src/cli/duration.ts';
import { runSuggest } from '../../src/cli/suggest.ts';
import { findMetadata } from '../../src/mikro-orm/metadata.ts';
import { VERSION } from '../support/version.ts';
import { createWorld, json } from '../support/world.ts';

const entity = (name, properties, more) =>
  new EntitySchema({ name, properties: { id: { type: 'integer', primary: true }, ...properties }, ...more });
const relation = (kind, target, more) => ({ kind, entity: () => target, ...more });
const eager = (target) => relation('m:1', target, { eager: true, nullable: true });
const filtered = (cond) => ({ filters: { live: { name: 'live', cond, default: true } } });
const fill = (table, rows = 2) => `insert into ${table} (id) select generate_series(1, ${rows});`;
const scans = (table, times) => `select from ${table};`.repeat(times);
const updates = (table, times) => `update ${table} set id = id where id = 1;`.repeat(times);

/** Its `traffic` runs statements, and resolves once the statistics have them. */
async function suggestWorld(entities, seed, cache) {
  const world = await createWorld({ entities, cache });
  const client = new pg.Client(world.clientUrl);
  await client.connect();
  onTestFinished(() => client.end());
  const traffic = (text) => client.query(`${text}; select pg_stat_force_next_flush()`);
  await traffic(seed);
  const run = async (options, during) => {
    const command = { maxRows: 10, ...(during && { sample: 60_000 }), ...options };
    const { text, data } = await runSuggest(world.orm, command, undefined, during && (() => traffic(during)));
    const by = (field) => Object.fromEntries(data.suggestions.map((one) => [one.entity, one[field]]));
    return { text, ...data, by };
  };
  return { ...world, traffic, run };
}

// Before 6.6, a filter on a relation always goes to SQL.
test.skipIf(VERSION < 6.6)('just what is suggested takes a read off SQL, and no less does', async () => {
  const Currency = entity('Currency');
  const Zone = entity('Zone', { open: { type: 'boolean', default: true } });
  const Region = entity(
    'Region',
    { zone: relation('m:1', Zone) },
    filtered(() => ({ zone: { open: true } })),
  );
  const Language = entity('Language');
  const Continent = entity('Continent');
  const Country = entity('Country', {
    currency: eager(Currency),
    region: relation('m:1', Region),
    continent: relation('m:1', Continent, { nullable: true }),
    languages: relation('m:n', Language, { eager: true }),
    holidays: { kind: '1:m', entity: () => Holiday, mappedBy: 'country', eager: true },
    flag: { kind: '1:1', entity: () => Flag, mappedBy: 'country' },
  });
  const Calendar = entity('Calendar');
  const Holiday = entity('Holiday', { country: relation('m:1', Country), calendar: eager(Calendar) });
  const Flag = entity('Flag', { country: relation('1:1', Country, { owner: true }) });
  const entities = [Currency, Zone, Region, Language, Continent, Country, Calendar, Holiday, Flag];
  const seed = `${['currency', 'zone', 'language', 'continent'].map((table) => fill(table)).join('')}
    insert into region values (1, 1); insert into country values (1, 1, 1, 1); insert into holiday values (1, 1);
    insert into flag values (1, 1); insert into country_languages values (1, 1)`;
  const { run, spawn, oracle } = await suggestWorld(entities, seed);
  const { by, config, obstacles } = await run({}, scans('country', 20) + scans('currency', 20));
  const needed = (owner, why) => `Reads of ${owner} send SQL without it: ${why}.`;
  expect(by('reason')).toEqual({
    Country: 'It is read often and seldom written.',
    Currency: `It is read often and seldom written. ${needed('Country', 'Country.currency is eager')}`,
    Language: needed('Country', 'Country.languages is eager'),
    Holiday: needed('Country', 'Country.holidays is eager'),
    Calendar: needed('Holiday', 'Holiday.calendar is eager'),
    Region: needed('Country', "Country.region is joined for the filter 'live'"),
    Zone: needed('Region', "the filter 'live' of Region joins it"),
  });
  expect(obstacles).toEqual([]);

  const names = config.match(/(?<=')\w+(?=')/g);
  const read = async (orm) => json(await orm.em.fork().findOneOrFail(Country, 1));
  const statements = async (cached) => {
    const { orm, sent } = await spawn({ entities: cached });
    expect(await read(orm)).toEqual(await read(oracle));
    return (await sent(() => read(orm)).finally(() => orm.close())).length;
  };
  expect(await statements(names)).toBe(0);
  for (const left of names) expect(await statements(names.filter((name) => name !== left)), left).toBeGreaterThan(0);
});

test('neighbours of cached and of busy entities are listed, and those that cannot be had are named', async () => {
  const plain = ['Unit', 'Brand', 'Vacant', 'Large', 'Hot', 'Idle', 'Keyed', 'Tag'].map((name) => entity(name));
  const [Unit, Brand, Vacant, Large, Hot, Idle, Keyed, Tag] = plain;
  const tags = relation('m:n', Tag, { eager: true });
  const Plan = entity('Plan', { unit: eager(Unit), large: eager(Large), hot: eager(Hot), keyed: eager(Keyed), tags });
  const Product = entity('Product', { brand: eager(Brand), vacant: eager(Vacant), large: eager(Large) });
  const Archive = entity('Archive', { idle: eager(Idle) });
  const seed = `${['unit', 'brand', 'hot', 'idle', 'plan', 'tag'].map((table) => fill(table)).join('')}
    ${['large', 'product', 'archive'].map((table) => fill(table, 11)).join('')}`;
  const { run } = await suggestWorld([...plain, Plan, Product, Archive], seed, {
    entities: [Plan, [Keyed, { mode: 'rows' }]],
  });
  const { by, obstacles, text } = await run(
    {},
    `${scans('product', 20)}${updates('hot', 3)} insert into plan_tags values (1, 1)`,
  );
  expect(by('reason')).toEqual({
    Unit: 'Reads of Plan send SQL without it: Plan.unit is eager.',
    Tag: 'Reads of Plan send SQL without it: Plan.tags is eager.',
    Brand: 'Busy Product loads it: Product.brand is eager.',
  });
  expect(obstacles.map(({ message }) => message.split(', and ')[1])).toEqual([
    'Large is too large: it has more than 10 rows.',
    'Hot is written too often: 3 writes.',
    "Keyed has mode: 'rows'.",
    expect.stringMatching(/^plan_?tags is written too often: 1 write\.$/i),
  ]);
  expect(text).toContain('Reads of Plan still send SQL. They need Large, as Plan.large is eager, and');
});

test('a subclass is listed by itself, and writes to the owner of a one-to-one count against its inverse', async () => {
  class Animal {}
  class Dog extends Animal {}
  const Breed = entity('Breed');
  const Desk = entity('Desk', { clerk: { kind: '1:1', entity: () => Clerk, mappedBy: 'desk' } });
  const Clerk = entity('Clerk', { desk: relation('1:1', Desk, { owner: true, nullable: true }) });
  const family = [
    entity('Animal', {}, { class: Animal, discriminatorColumn: 'kind' }),
    new EntitySchema({ class: Dog, extends: Animal, properties: { breed: eager(Breed) } }),
  ];
  const seed = `${fill('breed')}${fill('desk')}${fill('clerk')} insert into animal (id, kind, breed_id) values (1, 'dog', 1)`;
  const { run, spawn } = await suggestWorld([Breed, Desk, Clerk, ...family], seed);
  const { by } = await run({}, scans('animal', 20) + scans('desk', 20) + updates('clerk', 1));
  expect(Object.keys(by('rows'))).toEqual(['Animal', 'Dog', 'Breed']);
  const { orm, cache, sent } = await spawn({ entities: Object.keys(by('rows')) });
  await cache.warm();
  expect(await sent(() => Promise.all([Animal, Dog].map((one) => orm.em.fork().findAll(one))))).toEqual([]);
});

test('rows are counted, whatever the statistics say, and counting them is no read', async () => {
  const names = ['fresh', 'deleted', 'truncated', 'shrunk', 'grown', 'never', 'split'];
  const seed = `${fill('deleted')}${fill('truncated')}${fill('shrunk', 50)}${fill('grown')} analyze deleted, truncated, shrunk, grown;
    ${fill('fresh')} delete from deleted; truncate truncated; delete from shrunk where id > 3;
    insert into grown select generate_series(3, 50);
    drop table split; create table split (id int primary key) partition by range (id);
    create table low partition of split for values from (0) to (2); create table high partition of split default;
    ${fill('split', 4)}`;
  const entities = names.map((name) => entity(name));
  const { run, traffic, orm } = await suggestWorld(entities, seed);
  await traffic('select pg_stat_reset()');
  await traffic(names.map((name) => scans(name, 5)).join(''));
  expect((await run({ minReads: 5 })).by('rows')).toEqual({ fresh: 2, shrunk: 3, split: 4 });
  await orm.em.execute('select pg_stat_force_next_flush()');
  expect((await run({ minReads: 5 })).by('reads')).toEqual({ fresh: 5, shrunk: 5, split: 5 });
});

test("a table's name stays a name, and a formula on the clock rules its entity out", async () => {
  const Timed = entity('Timed', { age: { type: 'string', formula: 'now()' } });
  const Odd = entity('Odd', { timed: eager(Timed) });
  const { run, orm, traffic } = await suggestWorld(
    [Timed, Odd],
    `${fill('odd')} alter table odd rename to "it's ""odd""?"`,
  );
  findMetadata(orm, 'Odd').tableName = `it's "odd"?`;
  await traffic('select pg_stat_reset()');
  const { by, obstacles } = await run({ minReads: 0 });
  expect(by('rows')).toEqual({ Odd: 2 });
  expect(obstacles).toMatchObject([{ needs: 'Timed', message: expect.stringContaining('depends on the time') }]);
});

test('a table that is locked is assessed by its statistics', async () => {
  const { run, traffic } = await suggestWorld([entity('Unit')], fill('unit') + scans('unit', 5));
  await traffic('begin; lock unit');
  expect((await run({ minReads: 5 })).by('rows')).toEqual({ Unit: 2 });
});

test('a window counts only what happens in it', async () => {
  const entities = ['Once', 'Calmed', 'Filling'].map((name) => entity(name));
  const seed = fill('once') + fill('calmed') + scans('once', 1000) + updates('calmed', 50);
  const { run } = await suggestWorld(entities, seed);
  expect(Object.keys((await run()).by('reads'))).toEqual(['Once']);
  const during = scans('once', 9) + scans('calmed', 12) + scans('filling', 12) + fill('filling');
  expect(await run({}, during)).toMatchObject({
    suggestions: [{ entity: 'Calmed', table: 'calmed', rows: 2, reads: 12, writes: 0, add: 'cached(Calmed)' }],
    minReads: 10,
    note: expect.not.stringMatching(/reset|late/),
  });
  expect((await run({ sample: 500 }, 'select')).text).toMatch(/10 reads or more in 0.5 s.*10 s late/s);
  expect((await run({ sample: 600_000 }, 'select')).minReads).toBe(100);

  const afterReset = await run({}, `select pg_stat_reset(); ${scans('once', 15)}`);
  expect(afterReset.by('reads')).toEqual({ Once: 15 });
  expect(afterReset.note).toContain('reset during the window');
});

test('a duration is taken as people write it', () => {
  const parse = (text) => parseDuration('sample', text);
  const given = ['60s', '2m', '500ms', '1h', '90', '0.5', '1.5m', '1m30s', '2 MIN', '10 seconds'];
  expect(given.map(parse)).toEqual([60e3, 120e3, 500, 3600e3, 90e3, 500, 90e3, 90e3, 120e3, 10e3]);
  for (const text of ['', 's', '0', '0s', '-5s', 'soon', '5x', '1m30', '1.2.3', '1e3', '25h', '1,5m']) {
    expect(() => parse(text), text).toThrow(`--sample is '${text}'. Make it a duration`);
  }
});
