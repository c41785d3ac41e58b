import { expect, test } from 'vitest';
import { execute } from '../../src/cli/execute.ts';
import { config } from '../programs/counters-config.ts';
import { folder } from '../support/cli.ts';
import { unseen } from '../support/stall.ts';
import { STALL_ROWS, stallEntities } from '../support/stall-model.ts';
import { createWorld } from '../support/world.ts';

const CONFIG = new URL('../programs/counters-config.ts', import.meta.url);
const kinds = ({ findings }) => findings.map(({ level, check, subject }) => `${level} ${check} ${subject}`);

async function project() {
  const { sql, clientUrl, orm } = await createWorld({ entities: stallEntities().entities, seed: STALL_ROWS });
  const cliWith = (settings) =>
    folder({
      'mikro-orm.config.js': `import { config } from '${CONFIG}'; export default config(${JSON.stringify({ clientUrl, ...settings })});`,
    });
  return { sql, orm, clientUrl, cliWith, cli: cliWith() };
}

test('--online leaves the counting to fill, and --keep leaves the values', async () => {
  const { sql, cli } = await project();
  await sql((await cli('counters sql --online')).out);
  expect(await cli('counters verify')).toMatchObject({ code: 1, err: expect.stringContaining("'counters fill'") });
  expect(await cli('counters fill --json')).toMatchObject({ code: 0, owners: 5 });
  expect(await cli('counters verify')).toMatchObject({ code: 0 });
  await sql((await cli('counters sql --down --keep')).out);
  expect(await sql(`select relkind from pg_class where relname ~ 'finder_cache' and relkind in ('r', 'v')`)).toEqual([
    { relkind: 'r' },
  ]);
});

test('sql installs, verify finds drift, repair corrects it, and --down removes', async () => {
  const { sql, cli } = await project();
  expect(await cli('counters verify')).toMatchObject({ code: 1, err: expect.stringContaining("Run the 'up'") });
  await sql((await cli('counters sql')).out);
  await sql(unseen('delete from review where id = 3'));
  expect(await cli('counters verify')).toEqual({
    code: 1,
    out: "Category 2: reviewCount is 1, and should be 0.\nOwners checked: 5. Values wrong: 1. Run 'counters repair'.\n",
    err: '',
  });
  expect(await cli('counters verify tag --sample 1 --json')).toMatchObject({
    code: 0,
    ok: true,
    owners: 1,
    drifts: [],
  });
  expect(await cli('counters repair --json')).toMatchObject({
    code: 0,
    drifts: [{ entity: 'Category', owner: 2, name: 'reviewCount', stored: 1, actual: 0 }],
  });
  expect(await cli('counters verify')).toMatchObject({ code: 0 });
  await sql((await cli('counters sql --down')).out);
  expect(await sql(`select from pg_proc where proname ~ 'finder_cache'`)).toEqual([]);
});

test('check reports missing, outdated and stray triggers, with a cache or without', async () => {
  const { sql, cli, cliWith } = await project();
  expect(kinds(await cli('check --json'))).toEqual([
    'error counters Category',
    'error counters Tag',
    'error counters counters',
  ]);
  await sql((await cli('counters sql')).out);
  await sql('create table old_review () inherits (review)');
  const late = await cliWith({ cached: true })('check --json');
  expect(late).toMatchObject({ code: 0, entities: ['Tag', 'Category'] });
  expect(late.findings.map(({ message }) => message)).toEqual([
    expect.stringContaining('old_review came after'),
    expect.stringContaining('"product_tags" (tag_id), which has no index'),
  ]);
  const changed = await cliWith({ least: 1, manual: false })('check --json');
  expect([changed.code, kinds(changed)]).toEqual([
    1,
    ['error counters Category', 'warning index Tag', 'warning counters counters'],
  ]);
  expect(await cliWith({ least: 1 })('check Tag')).toMatchObject({ code: 0 });
});

test("--schema chooses a tenant's", async () => {
  const { sql, orm, cliWith } = await project();
  const cli = cliWith({ schema: '*' });
  await sql(
    `create schema acme; set search_path = acme; ${await orm.schema.getCreateSchemaSQL()}; insert into category (id) values (1)`,
  );
  await sql((await cli('counters sql --schema acme --json')).up);
  expect(await cli('counters verify --schema acme --json')).toMatchObject({ code: 0, owners: 1 });
});

test('progress is reported for each batch, and then cleared', async () => {
  const { sql, clientUrl } = await project();
  const [options, lines] = [config({ clientUrl }), []];
  await sql((await execute({ name: 'counters', action: 'sql', args: [] }, options)).text);
  await sql('insert into category (id) select generate_series(4, 1200)');
  await execute({ name: 'counters', action: 'repair', args: ['Category'] }, options, (line) => lines.push(line));
  expect(lines).toEqual([
    'Category: 1000 of 1200 owners, 0 wrong',
    'Category: 1200 of 1200 owners, 0 wrong',
    undefined,
  ]);
});

test('wrong arguments exit with 2', async () => {
  const { cli } = await project();
  for (const [args, text] of [
    ['counters', 'sql, fill, verify or repair'],
    ['counters verify --down', "'counters sql'"],
    ['counters verify --sample 0', '1 or more'],
    ['counters repair Plan', 'Category, Tag'],
  ]) {
    expect(await cli(args), args).toMatchObject({ code: 2, err: expect.stringContaining(text) });
  }
});
