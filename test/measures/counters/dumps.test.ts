import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { counters } from '../../../src/counters.ts';
import { findPostgres } from '../../support/postgres.ts';
import { stallWorld } from '../../support/stall.ts';
import { createDatabase, openOrm, plainSql } from '../../support/world.ts';

const program = (name, args, input) =>
  execFileSync(join(findPostgres().folder, name), args, { input, encoding: 'utf8', stdio: 'pipe' });
const copy = (from, to, ...options) =>
  program('psql', ['-X', '-v', 'ON_ERROR_STOP=1', to], program('pg_dump', [...options, from]));
const SALE = 'insert into sale (id, product_id, total) values (9, 1, 10)';

describe.each(['column', 'ledger'])('in a %s', (storage) => {
  test('a whole dump needs no comments, and counts on', async () => {
    const { clientUrl, entities, up, fork, Category } = await stallWorld({ storage, install: false });
    const old = { revenue: { sum: 'products.sales.total', storage }, visits: { manual: true } };
    const before = counters(Category, old);
    await up(before);
    await before.increment(fork(), 1, 'visits', 41);
    const target = await createDatabase();
    copy(clientUrl, target, '--no-comments');
    const { orm } = await openOrm({ clientUrl: target, entities });
    expect(await before.get(orm.em.fork(), 1)).toEqual({ revenue: '10.75', visits: 41 });
    const after = counters(Category, { ...old, units: { sum: 'products.stock', storage } });
    await plainSql(target, `${(await after.sql(orm)).up} ${SALE}`);
    expect(await after.get(orm.em.fork(), 1)).toEqual({ revenue: '20.75', units: 5, visits: 41 });
  });

  // A dump has the ledgers after the categories, and before the tags.
  test.each([[[]], [['--rows-per-insert=99']], [['--disable-triggers']]])(
    'its data goes into a migrated database: %j',
    async (options) => {
      const [source, target] = [await stallWorld({ storage }), await stallWorld({ storage, seed: '' })];
      const manual = ({ Category, Tag }) =>
        [Category, Tag, undefined].map((one) => counters(...(one ? [one] : []), { visits: { manual: true } }));
      const [from, to] = [manual(source), manual(target)];
      for (const [i, owner] of [[1], [1], []].entries()) {
        await Promise.all([source.up(from[i]), target.up(to[i])]);
        await from[i].increment(source.fork(), ...owner, 'visits', 41);
      }
      await source.sql(SALE);
      copy(source.clientUrl, target.clientUrl, '--data-only', ...options);
      const values = await Promise.all(to.map((one) => one.get(target.fork(), 1)));
      expect(values).toEqual(Array(3).fill({ visits: 41 }));
      const isDoubled = storage === 'ledger' && options[0] !== '--disable-triggers';
      for (const { own } of isDoubled ? target.sets : []) await own.repair(target.fork());
      await target.sql('update product set category_id = 3 where id = 1');
      await target.exact();
      expect(await target.tallies.get(target.fork(), 3)).toMatchObject({ revenue: '20.50' });
    },
  );
});

test.each([
  ['has row-level security', 'grant select on category to ROLE; alter table category enable row level security'],
  ['is not granted', ''],
])('default privileges show nothing of an owner that %s', async (_, policy) => {
  const { sql, up, clientUrl, Category, fork } = await stallWorld({ install: false });
  const role = `r${clientUrl.slice(-20)}`;
  await sql(
    `create role ROLE login; create role ROLE_backup login bypassrls; grant select on category to ROLE_backup; ${policy};
    alter default privileges grant all on tables to ROLE; alter default privileges grant all on functions to ROLE`.replaceAll(
      'ROLE',
      role,
    ),
  );
  const tallies = counters(Category, { units: { sum: 'products.stock' }, visits: { manual: true } });
  await up(tallies);
  await tallies.increment(fork(), 1, 'visits');
  const as = (name, text) => plainSql(clientUrl.replace('postgres@', `${name}@`), text);
  const [{ ledger }] = await sql(`select relname as ledger from pg_class where relname ~ 'ledger$'`);
  await expect(as(role, `select from ${ledger}`)).rejects.toThrow('permission denied');
  expect(await as(role, 'select from finder_cache_counters_v2_table_category').catch(() => [])).toEqual([]);
  expect(
    await as(
      role,
      `select from pg_proc where prosecdef and prorettype = 'trigger'::regtype and has_function_privilege(oid, 'execute')`,
    ),
  ).toEqual([]);
  expect(await as(`${role}_backup`, `select from ${ledger}`)).toHaveLength(1);
});
