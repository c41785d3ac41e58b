import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { EntitySchema, RequestContext, Utils } from '@mikro-orm/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import * as derived from '../../../src/derived.ts';
import * as ours from '../../../src/index.ts';
import { TESTED_VERSIONS } from '../../../src/mikro-orm/supported-versions.ts';
import { columns, countryModule, database, schemaNamed, secondCopy, table } from '../../support/bare-orms.ts';
import { failure } from '../../support/failure.ts';
import { addFilter } from '../../support/version.ts';

const { FinderCache } = ours;

describe('declaring from the config', () => {
  test('takes classes, schemas and names, each with or without options', async () => {
    class Country {}
    const [Currency, Plan, Tax] = ['Currency', 'Plan', 'Tax'].map(schemaNamed);
    const cache = new FinderCache({
      entities: [Country, 'Currency', [Plan, { where: { tenant: 2 }, dependsOn: ['Tax'] }], ['Tax', { mode: 'rows' }]],
    });
    const early = cache.finder('Currency', 'code');
    const { start } = await database();
    const { sent, fork } = await start(
      [new EntitySchema({ class: Country, properties: columns() }), Currency, Plan, Tax],
      cache,
    );
    await cache.warm();
    const statements = await sent(async () => {
      expect(await cache.finder(Country, 'code').find('a')).toBeInstanceOf(Country);
      expect(await early.find('b')).toBe(await cache.finder(Currency).find(2));
      expect(await cache.finder(Plan).all()).toHaveLength(1);
      expect(await fork().count(Currency)).toBe(2);
    });
    expect(statements).toEqual([]);
    await expect(cache.finder(Tax).all()).rejects.toEqual(failure('UNSUPPORTED', "mode: 'rows'"));
    expect(await sent(() => ours.disable(Currency, () => early.find('b')))).toHaveLength(1);
    await cache.invalidate('Tax');
    expect([cache.finder(Plan).loaded, early.loaded]).toEqual([false, true]);
  });

  test("its options win over the entity's own, one by one", async () => {
    const Plan = ours.cached(schemaNamed('Plan'), { orderBy: { id: 'desc' }, where: { tenant: 1 } });
    const { start } = await database();
    await start([Plan], new FinderCache({ entities: [['Plan', { where: {} }]] }));
    expect((await Plan.finderCache().all()).map(({ id }) => id)).toEqual([2, 1]);
  });

  test('an ORM that starts with no entities takes them up as it discovers them', async () => {
    const cache = new FinderCache({ entities: ['Plan', 'Tax'] });
    const { orm } = await (await database()).start([], cache, { discovery: { warnWhenNoEntities: false } });
    for (const name of ['Plan', 'Tax']) orm.discoverEntity(schemaNamed(name));
    expect([(await cache.finder('Plan').find(1)).code, Object.keys(cache.stats())]).toEqual(['a', ['Plan', 'Tax']]);
  });

  test('a bad entry is an error that names it', async () => {
    for (const [entities, text] of [
      ['Plan', "Option 'entities'"],
      [[undefined], 'holds undefined'],
      [[''], "holds ''"],
      [[['Plan', { tll: 1 }]], "Plan: new FinderCache() has no option 'tll'"],
      [[['Plan', 'Tax']], "got 'Tax'"],
    ]) {
      expect(() => new FinderCache({ entities })).toThrow(failure('INVALID_OPTION', text));
    }
    const { start } = await database();
    const starting = (...entities) => start([schemaNamed('Plan')], new FinderCache({ entities }), { connect: false });
    await expect(starting('Plna')).rejects.toEqual(failure('NOT_REGISTERED', "names 'Plna'"));
    await expect(starting('Plan', ['Plan', {}])).rejects.toEqual(failure('INVALID_OPTION', 'twice'));
  });
});

describe('register() on an ORM that has started', () => {
  async function running() {
    const { start } = await database();
    const Plan = schemaNamed('Plan');
    const cache = new FinderCache({ entities: [Plan] });
    return { ...(await start([Plan])), Plan, cache, plans: cache.finder(Plan) };
  }

  test.each(['used', 'unused'])('caches, and follows writes, on one that is %s', async (state) => {
    const { orm, cache, plans, Plan, fork, sent } = await running();
    if (state === 'used') await fork().count(Plan);
    cache.register(orm);
    await cache.warm();
    expect(await sent(() => Promise.all([plans.find(1), fork().findOne(Plan, 2)]))).toEqual([]);
    await fork().getConnection().execute("update plan set code = 'z' where id = 1");
    expect((await plans.find(1)).code).toBe('z');
  });

  test('keeps to the filters and the schemas that EntityManagers already have', async () => {
    const { orm, cache, plans, Plan, fork } = await running();
    await fork()
      .getConnection()
      .execute(`create schema acme; ${table('acme.plan')} delete from acme.plan where id = 1`);
    const [filtered, acme] = [fork(), orm.em.fork({ schema: 'acme' })];
    addFilter(filtered, 'tenant', { tenant: 1 }, Plan);
    cache.register(orm);
    addFilter(acme, 'any', { id: [1, 2] }, Plan);
    const ids = async (em) => (await plans.using(em).all()).map(({ id }) => id);
    expect([await ids(fork()), await ids(filtered), await ids(filtered.fork()), await ids(acme)]).toEqual([
      [1, 2],
      [1],
      [1],
      [2],
    ]);
  });

  test('a transaction that was open reads from SQL, and its commit expires the tables', async () => {
    const { orm, cache, plans, Plan, fork } = await running();
    const em = fork();
    await em.begin();
    await em.nativeUpdate(Plan, 1, { code: 'z' });
    cache.register(orm);
    expect([(await plans.find(1)).code, (await plans.using(em).find(1)).code]).toEqual(['a', 'z']);
    await em.commit();
    expect((await plans.find(1)).code).toBe('z');
  });

  test('a bad declaration leaves the ORM as it was, for another try', async () => {
    const { orm, cache, plans, fork, Plan, sent } = await running();
    expect(() => new FinderCache({ entities: ['Plna'] }).register(orm)).toThrow(failure('NOT_REGISTERED', 'Plna'));
    cache.register(orm);
    await plans.load();
    await fork().getConnection().execute("insert into plan values (3, 'c', 1)");
    expect((await plans.find(3)).code).toBe('c');
    expect(await sent(() => fork().findAll(Plan))).toEqual([]);
  });

  test('refuses a second cache, and what is no ORM', async () => {
    const { orm, cache } = await running();
    cache.register(orm);
    cache.register(orm);
    expect(() => new FinderCache().register(orm)).toThrow(failure('INVALID_ARGUMENT', 'already has a FinderCache'));
    for (const other of [Promise.resolve(orm), orm.em, undefined]) {
      expect(() => new FinderCache().register(other)).toThrow(failure('INVALID_ARGUMENT', 'Pass the ORM'));
    }
  });
});

describe.each([
  ['alone', async () => ({ ...ours, ...derived })],
  ['with the package', secondCopy],
])('an entity that is evaluated again, %s', (way, load) => {
  async function reloaded() {
    const first = countryModule();
    const world = await (await database()).start(first.entities, new FinderCache());
    await world.cache.warm();
    const copy = await load();
    return { ...world, copy, first, ...countryModule(copy) };
  }

  test('has finders that work, as em.findOne does', async () => {
    const { Country, first, cache, fork, sent } = await reloaded();
    const [row, byCode] = [await first.Country.finderCache().find(1), Country.finderCache('code')];
    const statements = await sent(async () => {
      expect((await fork().findOne(Country, 1)).code).toBe('a');
      const found = [
        byCode.find('a'),
        byCode.findOrFail('a'),
        byCode.peek('a'),
        byCode.using(fork()).find('a'),
        cache.finder(Country).find(1),
      ];
      const lists = await Promise.all([byCode.findMany(['a']), byCode.findAll('a'), byCode.all(), byCode.query(1)]);
      expect(await byCode.count()).toBe(2);
      const rows = [...(await Promise.all(found)), ...lists.map(([one]) => one), (await byCode.snapshot()).get('a')];
      expect(new Set(rows)).toEqual(new Set([row]));
    });
    expect(statements).toEqual([]);
    await byCode.invalidate();
    expect(byCode.loaded).toBe(false);
    await byCode.load();
    expect(byCode.loaded).toBe(true);
  });

  test("keeps to scopes and to the request's transaction", async () => {
    const { Country, copy, orm, sent } = await reloaded();
    const find = () => Country.finderCache().find(1);
    expect(await sent(() => copy.disable(find))).toHaveLength(1);
    expect(await sent(() => copy.disable(Country, find))).toHaveLength(1);
    expect(await copy.testing(find)).not.toBe(await find());
    await RequestContext.create(orm.em, () =>
      orm.em.transactional(async (em) => {
        await em.nativeUpdate(Country, 1, { code: 'mine' });
        expect((await find()).code).toBe('mine');
      }),
    );
  });

  test('has memos that work, or an error that names the cause', async () => {
    const { Country, copy } = await reloaded();
    const size = copy.memo({ dependsOn: [Country] }, (em) => em.count(Country));
    if (way === 'alone') expect(await size()).toBe(2);
    else await expect(size()).rejects.toEqual(failure('NOT_REGISTERED', 'hot reload'));
  });

  test('can pass the same schema to cached() again, with the same options', async () => {
    const Plan = schemaNamed('Plan');
    const options = () => ({ ttl: 5, finders: { upper: { index: (plan) => plan.code.toUpperCase() } } });
    await (await database()).start([ours.cached(Plan, options())], new FinderCache());
    const { cached } = await load();
    expect((await cached(Plan, options()).finderCache('upper').find('B')).id).toBe(2);
    expect(() => cached(Plan, { ttl: 6 })).toThrow(failure('INVALID_ARGUMENT', 'hot reload'));
  });

  test('that was not cached before is an error that names the cause', async () => {
    await (await database()).start([schemaNamed('Country')], new FinderCache());
    const { Country } = countryModule(await load());
    await expect(Country.finderCache().find(1)).rejects.toEqual(failure('NOT_REGISTERED', 'evaluated again'));
  });
});

test('an entity of an ORM on another database is never taken for its namesake', async () => {
  const [cached, uncached] = [countryModule(), countryModule()];
  await (await database()).start(cached.entities, new FinderCache());
  await (await database()).start(uncached.entities);
  await expect(uncached.Country.finderCache().find(1)).rejects.toEqual(failure('NOT_REGISTERED', 'extensions'));
});

test('a second copy of @mikro-orm/core is refused at start-up', async () => {
  const entry = createRequire(import.meta.url).resolve('@mikro-orm/core');
  const folder = mkdtempSync(join(tmpdir(), 'linked-'));
  onTestFinished(() => {
    vi.doUnmock('@mikro-orm/core');
    rmSync(folder, { recursive: true });
  });
  const linked = join(folder, 'app/node_modules/core');
  cpSync(dirname(entry), linked, { recursive: true });
  symlinkSync(join(entry, '../../..'), join(folder, 'node_modules'));
  vi.doMock('@mikro-orm/core', () => ({ ...createRequire(import.meta.url)(join(linked, basename(entry))) }));
  const copy = await secondCopy();
  const starting = (await database()).start([schemaNamed('Plan')], new copy.FinderCache(), { connect: false });
  await expect(starting).rejects.toEqual(failure('UNSUPPORTED', 'different copies of @mikro-orm/core'));
});

test('a spy that is put on a prototype after start-up is called', async () => {
  const Plan = schemaNamed('Plan');
  const { orm, fork } = await (await database()).start([Plan], new FinderCache({ entities: [Plan] }));
  onTestFinished(() => vi.restoreAllMocks());
  const spyOn = (object, name) => {
    let prototype = Object.getPrototypeOf(object);
    while (!Object.hasOwn(prototype, name)) prototype = Object.getPrototypeOf(prototype);
    return vi.spyOn(prototype, name);
  };
  const connection = orm.driver.getConnection('write');
  const spies = [spyOn(connection, 'execute'), spyOn(connection, 'begin'), spyOn(orm.driver, 'find')];
  await fork().transactional((em) => em.find(Plan, { id: { $gt: 1 } }));
  expect(spies.map((spy) => spy.mock.calls.length > 0)).toEqual([true, true, true]);
});

describe('versions', () => {
  test.skipIf(process.env.EXPECT_MIKRO_ORM)('the peer range is what the tests run on', () => {
    const manifest = (folder) => JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const older = readdirSync('compat').map((name) => manifest(`compat/${name}`).dependencies);
    const { devDependencies, peerDependencies } = manifest('.');
    const installed = [...older, devDependencies].map((packages) => packages['@mikro-orm/core']);
    installed.sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
    const firstOfEach = installed.filter(
      (version, i) => Number.parseFloat(version) !== Number.parseFloat(installed[i - 1]),
    );
    expect(firstOfEach).toEqual(TESTED_VERSIONS);
    expect(peerDependencies['@mikro-orm/core']).toBe(TESTED_VERSIONS.map((version) => `~${version}`).join(' || '));
  });

  test.each([
    ['7.2.99', 0],
    ['7.2.0', 0],
    ['7.0.9', 1],
    ['7.3.0', 1],
    ['8.0.0-dev.1', 1],
  ])('with %s, the warnings number %i', async (version, count) => {
    const { start } = await database();
    const [first, second] = [await start([schemaNamed('Plan')]), await start([schemaNamed('Tax')])];
    onTestFinished(() => vi.restoreAllMocks());
    vi.spyOn(Utils, 'getORMVersion').mockReturnValue(version);
    for (const { orm } of [first, second]) new FinderCache().register(orm);
    expect([...first.warnings, ...second.warnings]).toEqual(
      Array(count).fill(expect.stringContaining(`${version} is not tested`)),
    );
  });
});
