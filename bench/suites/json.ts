import { Collection, EntitySchema, wrap } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { memo } from 'mikro-orm-finder-cache/derived';
import { heap } from '../support/figures.ts';
import { createModel } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';
import { inRequests } from '../support/requests.ts';

/** Each kind of row is a country with one more property. All are read from one table. */
function createKinds(declare) {
  const model = createModel(declare);
  const kinds = { 'four columns': { entity: model.Country } };
  const define = (name, more, { entity = class {}, populate, ...schema } = {}) => {
    const className = `Kind${model.schemas.length}`;
    Object.defineProperty(entity, 'name', { value: className });
    if (declare) entity.finderCache = declare({ populate });
    const text = { type: 'string' };
    const properties = { id: { type: 'integer', primary: true }, code: text, name: text, alpha3: text, ...more };
    model.schemas.push(new EntitySchema({ class: entity, tableName: 'territory', properties, ...schema }));
    kinds[name] = { entity, populate };
    return entity;
  };
  define('a Date', { since: { type: 'datetime' } });
  define('a JSON column', { settings: { type: 'json' } });
  const filters = { live: { cond: { deletedAt: null }, default: true } };
  define('soft delete', { deletedAt: { type: 'datetime', nullable: true } }, { filters });
  define(
    'a populated relation',
    { currency: { kind: 'm:1', entity: () => model.Currency } },
    { populate: ['currency'] },
  );
  class Labelled {
    get label() {
      return `${this.name} (${this.code})`;
    }
  }
  define('a getter', { label: { type: 'string', persist: false, getter: true } }, { entity: Labelled });
  class Linked {
    toJSON() {
      const output = wrap(this).toObject();
      output.href = `/countries/${this.code}`;
      return output;
    }
  }
  define('its own toJSON', {}, { entity: Linked });
  class Divided {
    places = new Collection(this);
  }
  class Place {}
  const places = { kind: '1:m', entity: () => Place, mappedBy: 'country' };
  define('a populated collection', { places }, { entity: Divided });
  Object.assign(kinds['a populated collection'], { populate: ['places'], dependsOn: [Divided, Place] });
  const country = { kind: 'm:1', entity: () => Divided };
  const properties = { id: { type: 'integer', primary: true }, name: { type: 'string' }, country };
  model.schemas.push(new EntitySchema({ class: Place, properties }));
  return { model, kinds };
}

const [ours, twin] = [createKinds(finderCache), createKinds()];
const cache = new FinderCache({ ttl: 3_600_000 });
const discovery = { checkDuplicateTableNames: false };
const open = ({ model }, ...extensions) =>
  MikroORM.init({ discovery, entities: model.schemas, clientUrl: process.env.BENCH_DATABASE, extensions });
const uncached = await open(twin);
await uncached.em.fork().execute(`
  create table territory as select *, timestamptz '2020-01-01Z' + id * interval '1 day' as since,
    jsonb_build_object('zones', jsonb_build_array('UTC', 'CET'), 'phone', jsonb_build_object('prefix', id)) as settings,
    null::timestamptz as deleted_at, 1 + id % 5 as currency_id from country;
  alter table territory add primary key (id);
  create table place as select id * 3 + i as id, 'Place ' || i as name, id as country_id
    from country, generate_series(0, 2) i;
  alter table place add primary key (id)`);
const orm = await open(ours, cache);

const read = (em, { entity, populate }) => em.findAll(entity, { populate, orderBy: { id: 'asc' } });
const sharedRows = (kind) =>
  kind.dependsOn ? memo({ dependsOn: kind.dependsOn }, (em) => read(em, kind))() : kind.entity.finderCache().all();

function stringifying(rows, { length }) {
  return (count) => {
    let done = 0;
    for (let i = 0; i < count; i++) if (JSON.stringify(rows).length === length) done++;
    return done;
  };
}

/** Returns a finished object. What this adds to a plain object is V8's price for calling any `toJSON`. */
class Ready {
  constructor(output) {
    this.output = output;
  }

  toJSON() {
    return this.output;
  }
}

// All kinds are serialised before any is timed, as in an application, where V8 sees many classes at each call site.
const races = [];
for (const [name, kind] of Object.entries(ours.kinds)) {
  const [rows, entities] = [await sharedRows(kind), await read(uncached.em.fork(), twin.kinds[name])];
  const text = JSON.stringify(entities);
  const plain = JSON.parse(text, (key, value) => (key === 'since' ? new Date(value) : value));
  const inRequest = (values) => inRequests(orm, () => JSON.stringify(values).length === text.length);
  const cases = {
    [`${name}, shared rows`]: stringifying(rows, text),
    [`${name}, in an array of your own`]: stringifying([...rows], text),
    [`${name}, plain objects`]: stringifying(plain, text),
    [`${name}, an empty toJSON`]: stringifying(
      plain.map((output) => new Ready(output)),
      text,
    ),
    [`${name}, uncached entities`]: stringifying(entities, text),
    [`${name}, in a request, shared rows`]: inRequest(rows),
    [`${name}, in a request, plain objects`]: inRequest(plain),
  };
  cases[`${name}, shared rows`](20);
  races.push([name, cases]);
}

for (const [name, cases] of races) {
  const samples = await race(cases, { rounds: 21, ms: 10 });
  if (Object.keys(samples).length > 0) printTimes(`JSON.stringify of 249 rows: ${name}`, samples);
  printRatio(samples, `${name}, shared rows`, `${name}, plain objects`, 1.5);
  printRatio(samples, `${name}, in a request, shared rows`, `${name}, in a request, plain objects`, 1.5);
  printRatio(samples, `${name}, in an array of your own`, `${name}, plain objects`);
  printRatio(samples, `${name}, an empty toJSON`, `${name}, plain objects`);
  printRatio(samples, `${name}, uncached entities`, `${name}, plain objects`);
}

const { Country, Sample } = ours.model;
const sample = await Sample.finderCache().all();
const before = await heap();
console.log('\nMemory');
for (const times of ['once', 'twice']) {
  JSON.stringify(sample);
  printValue(`more heap per row that has been serialised ${times}`, ((await heap()) - before) / sample.length, 'B');
}

const firstTime = (load) => async (count) => {
  const result = { done: 0, elapsed: 0 };
  for (; result.done < count; result.done++) {
    const rows = await load();
    const started = performance.now();
    JSON.stringify(rows);
    result.elapsed += performance.now() - started;
  }
  return result;
};
const first = await race(
  {
    'the first time, shared rows': firstTime(async () => {
      await Country.finderCache().invalidate();
      return Country.finderCache().all();
    }),
    'the first time, uncached entities': firstTime(() => uncached.em.fork().findAll(twin.model.Country)),
  },
  { rounds: 21, count: 3 },
);
printTimes('JSON.stringify of 249 rows that were just read', first);
printRatio(first, 'the first time, shared rows', 'the first time, uncached entities');

await uncached.em.fork().execute('drop table territory, place');
await Promise.all([orm.close(), uncached.close()]);
