import { existsSync, readFileSync } from 'node:fs';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { postgresStore } from '../../src/index.ts';
import { redisStore } from '../../src/redis.ts';
import { cliEntities } from '../programs/cli-config.ts';
import { folder } from '../support/cli.ts';
import { isMissing } from '../support/databases.ts';
import { freePort } from '../support/ports.ts';
import { hasRedis, startStandalone, until } from '../support/redis.ts';
import { createWorld, nextEvent } from '../support/world.ts';

const CONFIG = new URL('../programs/cli-config.ts', import.meta.url);
const SEED = `insert into plan (id, code, tier) values (1, 'free', 1), (2, 'team', 1)`;

const source = (settings, exported = 'made') =>
  `import { config } from '${CONFIG}'; const made = await config(${JSON.stringify(settings)}); export default ${exported};`;

async function project({ cache, database, ...settings } = {}) {
  const { Plan, entities } = cliEntities(settings.table);
  const world = await createWorld({ entities, seed: SEED, cache, database });
  const { host, port, user, dbName } = world.orm.config.getAll();
  const connection = world.clientUrl ? { clientUrl: world.clientUrl } : { host, port, user, dbName };
  return { ...world, Plan, cli: folder({ 'mikro-orm.config.js': source({ database, connection, ...settings }) }) };
}

const kinds = ({ findings }) => findings.map(({ level, check }) => `${level} ${check}`);
const offline = async () => ({ connection: { clientUrl: `postgresql://nobody@127.0.0.1:${await freePort()}/none` } });

test('wrong arguments and a missing config exit with 2, and say what to do', async () => {
  const cli = folder({});
  expect(await cli('--help')).toMatchObject({ code: 0, out: expect.stringContaining('Exit codes') });
  for (const [args, text] of [
    ['', 'Usage'],
    ['warm', "no command 'warm'"],
    ['check --down', "an option of 'triggers'"],
    ['suggest --max-rows many', 'whole number'],
    ['check', '--config'],
  ]) {
    expect(await cli(args)).toMatchObject({ code: 2, out: '', err: expect.stringContaining(text) });
  }
  expect(await cli('check --what --json')).toMatchObject({
    code: 2,
    ok: false,
    error: expect.stringContaining('--what'),
  });
});

// The copy that runs on an older MikroORM has no manifest.
test.runIf(existsSync('package.json'))('--version needs no config', async () => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
  const cli = folder({});
  for (const flag of ['--version', '-v', '-V'])
    expect(await cli(flag)).toEqual({ code: 0, out: `${version}\n`, err: '' });
  expect(await cli('--version --json')).toMatchObject({ ok: true, version });
});

test('the config is found as MikroORM finds it, and triggers needs no database', async () => {
  const settings = await offline();
  const several = source(settings, `[{ contextName: 'other' }, (name) => name === 'mine' ? made : undefined]`);
  const listed = JSON.stringify({ type: 'module', 'mikro-orm': { configPaths: ['none.js', 'db/a.js'] } });
  for (const [files, args, env] of [
    [{ 'src/mikro-orm.config.ts': source(settings) }, ''],
    [{ 'dist/mikro-orm.config.js': source(settings), 'src/mikro-orm.config.ts': 'enum NeedsALoader {}' }, ''],
    [{ 'package.json': listed, 'db/a.js': source(settings) }, ''],
    [{ 'a.js': several }, '--contextName mine', { MIKRO_ORM_CLI_CONFIG: 'a.js' }],
    [{ 'a.js': several }, '--config a.js --context mine'],
    [{ 'a.js': several }, '--config a.js', { MIKRO_ORM_CONTEXT_NAME: 'mine' }],
  ]) {
    expect(await folder(files)(`triggers ${args}`, env)).toMatchObject({
      code: 0,
      out: expect.stringContaining('on "plan"'),
    });
  }
  const cli = folder({ 'mikro-orm.config.js': source(settings) });
  expect(await cli('triggers Post')).toMatchObject({ code: 2, err: expect.stringContaining('Use one of: Plan') });
  expect(await cli('suggest')).toMatchObject({ code: 1, err: expect.stringContaining('ECONNREFUSED') });
  expect(kinds(await cli('check --json'))).toEqual(['error load']);
});

test('suggest lists the small, often read, seldom written tables that are not cached', async () => {
  const { cli, sql } = await project();
  const reads = (table) => `select * from ${table};`.repeat(300);
  await sql(`insert into unit values (1), (2); insert into status values (1); insert into post values (1);
    insert into event select generate_series(1, 50); ${'update post set id = id;'.repeat(20)}
    ${['unit', 'status', 'status', 'post', 'event', 'plan'].map(reads).join('')}`);
  await until(async () => (await sql(`select 1 from pg_stat_user_tables where seq_scan >= 300`)).length === 5);
  expect((await cli('suggest --min-reads 300 --max-rows 10 --json')).suggestions).toMatchObject([
    { entity: 'Status', rows: 1, writes: 0, add: 'static finderCache = finderCache();' },
    { entity: 'Unit', rows: 2, add: 'cached(Unit)' },
  ]);
  const { out } = await cli('suggest --min-reads 300 --max-rows 10');
  expect(out).toContain("new FinderCache({ entities: ['Status', 'Unit'] })");
  expect(out).toContain('Foreign-key checks count as scans');
  expect(await cli('suggest')).toMatchObject({ code: 0, out: expect.stringContaining('No uncached table') });
});

describe('check', () => {
  test('passes a sound project, and fails one that the database contradicts', async () => {
    const { cli, sql, clientUrl } = await project({ table: { maxRows: 3, caseInsensitive: ['code'] } });
    expect(await cli('check')).toMatchObject({ code: 0, out: 'Entities checked: 1. Errors: 0. Warnings: 0.\n' });
    expect(await cli('check Plan.colour')).toMatchObject({ code: 2, err: expect.stringContaining('colour') });
    // Policies never apply to a superuser, so the command gets a role that is named like its database.
    const name = clientUrl.split('/').at(-1);
    await sql(`alter table plan drop constraint plan_code_unique, enable row level security;
      insert into plan values (3, 'FREE', 2), (4, 'other', 2); create policy open on plan using (true);
      create role ${name}; grant select on plan to ${name}; alter database ${name} set role = ${name}`);
    const result = await cli('check --json');
    expect(result).toMatchObject({ code: 1, ok: false });
    expect(kinds(result)).toEqual(['error row-level-security', 'error max-rows', 'warning unique', 'error duplicates']);
    expect(result.findings[3].message).toContain("'free'");
  });

  test('misses triggers until the SQL that triggers prints has run', async () => {
    const { cli, sql } = await project({ listen: true });
    expect(kinds(await cli('check --json'))).toEqual(['warning triggers']);
    await sql((await cli('triggers')).out);
    expect(kinds(await cli('check --json'))).toEqual([]);
    await sql((await cli('triggers --down')).out);
    expect(await sql('select 1 from pg_trigger where not tgisinternal')).toEqual([]);
  });

  for (const database of ['sqlite', 'mariadb']) {
    test.skipIf(isMissing(database))(
      `reads the constraints of ${database}, where invalidate reaches nobody`,
      async () => {
        const { cli } = await project({ database });
        const result = await cli('check Plan.tier Plan.tier,code --json');
        expect(kinds(result)).toEqual(['warning unique', 'error duplicates', 'warning store']);
        expect(await cli('invalidate')).toMatchObject({ code: 1, out: expect.stringContaining('no other process') });
      },
    );
  }
});

describe('invalidate', () => {
  async function expiresElsewhere(settings) {
    const { cli, cache, Plan } = await project(settings);
    await cache.warm();
    const pushed = nextEvent(cache, 'invalidate');
    expect(await cli('invalidate Plan')).toMatchObject({ code: 0, out: 'plan: expired.\n' });
    expect(await pushed).toEqual({ tables: ['plan'], cause: 'push' });
    expect(Plan.finderCache().loaded).toBe(false);
    return cli;
  }

  test('reaches listeners', () =>
    expiresElsewhere({ listen: true, cache: { store: postgresStore({ listen: true }) } }));

  test('says so where processes only poll', async () => {
    expect(await (await project()).cli('invalidate --json')).toMatchObject({
      code: 0,
      results: [{ status: 'polled' }],
    });
  });

  test.skipIf(!hasRedis)('reaches Redis, and fails with check when Redis is down', async () => {
    const server = await startStandalone();
    const client = new Redis(server.options).on('error', () => {});
    onTestFinished(() => server.stop().then(() => client.disconnect()));
    const cli = await expiresElsewhere({ redis: server.options, cache: { store: redisStore(client) } });
    await server.halt();
    expect(await cli('invalidate --json')).toMatchObject({ code: 1, results: [{ status: 'failed' }] });
    expect(kinds(await cli('check --json'))).toEqual(['error store']);
  });
});
