import { describe, expect, test } from 'vitest';
import { memo } from '../../src/derived.ts';
import { memoryStore } from '../../src/index.ts';
import { isMissing } from '../support/databases.ts';
import { pgOptions, plans, TTL } from '../support/plans.ts';
import { until } from '../support/redis.ts';
import { gate } from '../support/world.ts';

const ONE = { pool: { min: 0, max: 1 } };

/** Makes the connection of the next matching statement go silent. Resolves when it has. */
function silenceNext(proxy, pattern = /./) {
  const reached = gate();
  proxy.silences = (sql) => {
    if (!pattern.test(sql)) return undefined;
    proxy.silences = () => undefined;
    reached.open();
    return 'before';
  };
  return reached;
}

/** Whether `work` settles before any timer can fire. */
const isImmediate = (work) => Promise.race([work.then(() => true), new Promise(setImmediate).then(() => false)]);

describe("a read that passes pg's query_timeout leaves the pool sound", () => {
  const kinds = {
    'a cold load': { warm: false },
    'a reload': { expire: ({ cache }) => cache.reset() },
    'a check': { expire: ({ clock }) => clock.advance(TTL) },
    'a load in a transaction': {
      table: { finders: { paid: { by: 'code', where: { id: 2 } } } },
      expire: ({ cache }) => cache.reset(),
    },
  };
  for (const [name, { warm = true, table, expire }] of Object.entries(kinds)) {
    test(name, async () => {
      const world = await plans({ table });
      const reader = await world.another({}, { ...ONE, ...pgOptions({ query_timeout: 700 }) });
      if (warm) await reader.cache.warm();
      const outside = await world.outsider('begin; lock plan');
      expire?.({ ...world, ...reader });
      await expect(reader.code()).rejects.toThrow(/timeout/);
      // Its statement is cancelled, and not left in the lock's queue.
      await world.blocked(0);
      await outside.query('commit');
      await reader.execute(`update country set code = 'se'`);
      expect([await reader.country(), await reader.code(), await world.inTransaction()]).toEqual(['se', 'free', []]);
    });
  }

  test('a transaction whose end is never answered', async () => {
    const world = await plans({ table: { finders: { paid: { by: 'code', where: { id: 2 } } } } });
    const { code, execute, proxy } = await world.proxied({}, { ...ONE, ...pgOptions({ query_timeout: 700 }) });
    silenceNext(proxy, /^commit/i);
    await expect(code()).rejects.toThrow();
    await execute(`update plan set code = 'basic' where id = 1`);
    expect([await code(), await world.inTransaction()]).toEqual(['basic', []]);
  });
});

describe('when one connection goes silent', () => {
  test('during a check, later lookups go to SQL, and then to memory again', async () => {
    const { Plan, proxied, clock } = await plans();
    const { code, cache, proxy } = await proxied();
    await code();
    clock.advance(TTL);
    const silent = silenceNext(proxy);
    const first = code();
    await silent;
    expect(await code()).toBe('free');
    expect(cache.stats().Plan.bypasses).toEqual({ unavailable: 1 });
    await until(async () => (await code()) && cache.finder(Plan).peek(1));
    expect(await first).toBe('free');
    await until(() => ![...proxy.links].some((link) => link.silent));
  });

  test('during a shared check, each table is checked by itself', async () => {
    const { proxied, clock } = await plans();
    const { code, country, cache, proxy } = await proxied();
    await cache.warm();
    clock.advance(TTL);
    silenceNext(proxy);
    expect(await Promise.all([code(), country()])).toEqual(['free', 'no']);
    expect(cache.stats().Plan.loads).toBe(1);
  });

  const work = {
    'a load': ({ cache }) => [() => cache.reset(), (Plan) => cache.finder(Plan).find(1)],
    'a miss': ({ cache }) => [() => {}, async (Plan) => (await cache.finder(Plan).find(9)) === null],
    'a miss in rows mode': ({ cache }) => [() => {}, (Plan) => cache.finder(Plan).find(1)],
    "a column's order": ({ orm }) => [() => {}, (Plan) => orm.em.fork().findAll(Plan, { orderBy: { code: 'asc' } })],
    warming: ({ cache }) => [() => cache.reset(), () => cache.warm().then(() => true)],
  };
  for (const [name, make] of Object.entries(work)) {
    test(`during ${name}, the next caller is answered`, async () => {
      const world = await plans({ table: name.includes('rows') ? { mode: 'rows' } : {} });
      const reader = await world.proxied();
      const [prepare, read] = make(reader);
      await reader.cache.warm();
      prepare();
      const silent = silenceNext(reader.proxy);
      read(world.Plan).catch(() => {});
      await silent;
      expect(await read(world.Plan)).toBeTruthy();
    });
  }

  test('during a computation, one of those who wait computes for all', async () => {
    const { Plan } = await plans();
    const [started, never] = [gate(), gate()];
    let runs = 0;
    const compute = async () => (++runs === 1 ? (started.open() ?? never) : 'second');
    const value = memo({ dependsOn: [Plan], store: memoryStore() }, compute);
    const first = value();
    await started;
    expect(await Promise.all([first, value(), value(), value()])).toEqual(Array(4).fill('second'));
    expect([await value(), runs]).toEqual(['second', 2]);
  });
});

for (const database of ['mariadb', 'mysql']) {
  test.skipIf(isMissing(database))(`on ${database}, a load that is given up frees its connection`, async () => {
    const { Plan, code, cache, oracle, orm } = await plans({ database });
    const waiting = async () => {
      const sql = `select id from information_schema.processlist where db = database() and state like 'Waiting%'`;
      return (await oracle.em.execute(sql)).map(({ id }) => id);
    };
    const outside = oracle.em.fork();
    await outside.begin();
    await outside.execute('lock tables plan write');
    const first = cache.finder(Plan).load();
    await until(async () => (await waiting()).length === 1);
    const [abandoned] = await waiting();
    const second = cache.finder(Plan).load();
    await until(async () => (await waiting()).every((id) => id !== abandoned));
    await outside.execute('unlock tables');
    await Promise.all([outside.rollback(), first, second]);
    await orm.em.fork().nativeUpdate(Plan, 1, { code: 'basic' });
    expect(await code()).toBe('basic');
  });
}

describe('with staleIfError, while every connection is silent', () => {
  const hanging = async (options) => {
    const world = await plans();
    const reader = await world.proxied({ staleIfError: 10 * TTL, ...options });
    await reader.cache.warm();
    return { ...world, ...reader, hang: () => Object.assign(reader.proxy, { silences: () => 'before' }) };
  };

  for (const [name, options] of Object.entries({ 'a check': {}, 'a reload': { expiresIn: TTL } })) {
    test(`${name} gives the last rows, and later callers do not wait again`, async () => {
      const { code, cache, clock, hang } = await hanging({ ...options });
      hang();
      clock.advance(TTL);
      expect(await Promise.all([code(), code()])).toEqual(['free', 'free']);
      expect(cache.stats().Plan.lastError).toMatchObject({ code: 'LOAD_FAILED' });
      clock.advance(TTL);
      expect(await isImmediate(code())).toBe(true);
    });
  }

  test('a miss is null, and later misses do not wait again', async () => {
    const { code, hang } = await hanging();
    hang();
    expect(await code(9)).toBeUndefined();
    expect(await isImmediate(code(9))).toBe(true);
    expect(await isImmediate(code(10))).toBe(true);
  });

  test('rows that this process may have overwritten are not served', async () => {
    const { code, execute, proxy } = await hanging();
    await execute(`do $$ begin update plan set code = 'basic'; end $$`);
    const silent = silenceNext(proxy);
    code().catch(() => {});
    await silent;
    expect(await code()).toBe('basic');
  });
});
