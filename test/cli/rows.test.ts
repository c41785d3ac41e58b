import { expect, test } from 'vitest';
import { billing } from '../support/billing.ts';
import { folder } from '../support/cli.ts';

const CONFIG = new URL('../programs/rows-config.ts', import.meta.url);

async function project(options) {
  const world = await billing(options);
  const cliWith = (settings) => {
    const all = JSON.stringify({ clientUrl: world.clientUrl, schema: options?.schema, ...settings });
    return folder({ 'mikro-orm.config.js': `import { config } from '${CONFIG}'; export default config(${all});` });
  };
  return { ...world, cliWith, cli: cliWith() };
}

const lines = (...all) => `${all.join('\n')}\n`;

test('diff exits with 1 until sync has run, and an unlisted row is no failure', async () => {
  const { cli } = await project({ seed: `insert into status (code, label) values ('paid', 'PAID'), ('old', 'Old')` });
  expect(await cli('rows diff')).toEqual({
    code: 1,
    out: lines(
      "Stage 'closed' is missing.",
      "Status 'draft' is missing.",
      "Status 'paid': label is 'PAID', and should be 'Paid'.",
      "Status 'paid': stage is null, and should be 'closed'.",
      "Status 'old' is unlisted.",
      "Rows missing: 2. Different: 1. Unlisted: 1. Run 'rows sync'.",
    ),
    err: '',
  });
  expect(await cli('rows sync stage --json')).toMatchObject({
    code: 0,
    differences: [{ entity: 'Stage', name: 'closed', kind: 'missing' }],
  });
  expect(await cli('rows sync')).toMatchObject({
    code: 0,
    out: lines(
      "Status 'draft' is inserted.",
      "Status 'paid': label was 'PAID', and is now 'Paid'.",
      "Status 'paid': stage was null, and is now 'closed'.",
      'Rows inserted: 1. Mended: 1.',
    ),
  });
  expect(await cli('rows diff --json')).toMatchObject({
    code: 0,
    ok: true,
    differences: [{ entity: 'Status', name: 'old', kind: 'unlisted' }],
  });
});

test("--schema chooses a tenant's tables", async () => {
  const { cli, sql, oracle } = await project({ schema: '*' });
  await sql(await oracle.schema.getCreateSchemaSQL({ schema: 'acme' }));
  expect(await cli('rows sync --schema acme')).toMatchObject({ code: 0 });
  expect(await sql('select code from acme.status order by id')).toEqual([{ code: 'draft' }, { code: 'paid' }]);
});

test('a bad row exits with 1, and wrong arguments or no declaration with 2', async () => {
  const { cli, cliWith, stored } = await project();
  const fails = (code, text) => ({ code, out: '', err: expect.stringContaining(text) });
  expect(await cliWith({ label: 'x'.repeat(21) })('rows sync')).toEqual(fails(1, "The row 'paid' is refused"));
  expect(await stored('code')).toEqual([]);
  expect(await cli('rows')).toEqual(fails(2, "'rows' takes diff or sync."));
  expect(await cli('rows diff Purchase')).toEqual(fails(2, "'Purchase' has no named rows"));
  expect(await cliWith({ declared: false })('rows diff')).toEqual(fails(2, 'import the module that calls namedRows()'));
});
