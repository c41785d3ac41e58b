import { expect, test } from 'vitest';
import { postgresStore } from '../../src/index.ts';
import { cliEntities } from '../programs/cli-config.ts';
import { folder } from '../support/cli.ts';
import { isMissing } from '../support/databases.ts';
import { freePort } from '../support/ports.ts';
import { MAJOR } from '../support/version.ts';
import { createWorld, nextEvent } from '../support/world.ts';

const CONFIG = new URL('../programs/cli-config.ts', import.meta.url);
const SECRET = 'hunter2';

/** A project in which every setting that can name a database names one that is not there. */
async function misdirected(database) {
  const login = { host: '127.0.0.1', port: await freePort(), user: 'nobody', password: 'wrong' };
  const clientUrl = `${database}://nobody@127.0.0.1:${login.port}/none`;
  const direct = { ...login, database: 'none' };
  const driverOptions = MAJOR === 6 ? { connection: direct } : direct;
  const connection = { ...login, clientUrl, dbName: 'none', driverOptions, replicas: [login], preferEnvVars: true };
  const settings = { database, connection, listen: database === 'postgresql' ? clientUrl : undefined };
  const cli = folder({
    'mikro-orm.config.js': `import { config } from '${CONFIG}'; export default await config(${JSON.stringify(settings)});`,
    '.env': 'MIKRO_ORM_USER=nobody',
  });
  const env = { MIKRO_ORM_CLIENT_URL: clientUrl, MIKRO_ORM_PORT: String(login.port), MIKRO_ORM_DB_NAME: 'none' };
  return { cli: (args) => cli(args, env), port: login.port };
}

test('--url wins over the config and the environment, for every command', async () => {
  const { clientUrl, cache } = await createWorld({
    entities: cliEntities().entities,
    seed: 'insert into unit values (1)',
    cache: { store: postgresStore({ listen: true }) },
  });
  const { cli } = await misdirected('postgresql');
  expect(await cli(`suggest --url ${clientUrl} --sample 1ms --min-reads 0 --json`)).toMatchObject({
    code: 0,
    sampleMs: 1,
  });
  expect((await cli(`check --url ${clientUrl} --json`)).findings).toMatchObject([{ check: 'triggers' }]);
  await cache.warm();
  const pushed = nextEvent(cache, 'invalidate');
  expect(await cli(`invalidate plan --url ${clientUrl}`)).toMatchObject({ code: 0, out: 'plan: expired.\n' });
  expect(await pushed).toEqual({ tables: ['plan'], cause: 'push' });
  // The tests' server has no TLS.
  expect((await cli(`suggest --url ${clientUrl}?sslmode=verify-full`)).err).toContain('does not support SSL');
});

test.skipIf(isMissing('mariadb'))('and on MariaDB', async () => {
  const { orm } = await createWorld({ entities: cliEntities().entities, database: 'mariadb' });
  const { host, port, user, dbName } = orm.config.getAll();
  const { cli } = await misdirected('mariadb');
  expect(await cli(`check --url mysql://${user}@${host}:${port}/${dbName}`)).toMatchObject({ code: 0 });
});

test('no error shows a password', async () => {
  const { cli, port } = await misdirected('postgresql');
  const rest = `@127.0.0.1:${port}`;
  for (const [args, code, text] of [
    [`--url postgresql://me:${SECRET}${rest}/shop`, 1, 'ECONNREFUSED'],
    [`--url postgresql://me:${SECRET}${rest}`, 2, 'not the URL of a database'],
    [`--url postgresql://me:${SECRET}%${rest}/shop`, 2, 'percent-encode'],
    [`--url postgresql://127.0.0.1:${port}/${SECRET}${rest}/shop`, 2, 'percent-encode'],
    [`--url mysql://me:${SECRET}${rest}/shop`, 2, 'another kind of database'],
    [`postgresql://me:${SECRET}${rest}/shop`, 2, 'takes no arguments'],
  ]) {
    const result = await cli(`suggest ${args}`);
    expect(result, args).toMatchObject({ code, err: expect.stringContaining(text) });
    expect(result.out + result.err).not.toContain(SECRET);
  }
});
