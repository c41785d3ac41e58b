import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { MikroORM } from '@mikro-orm/core';
import { systemClock, withDeadline } from './base/clock.ts';
import { type Query, quoteName } from './base/sql-types.ts';
import type { StoreSession, VersionStore } from './freshness/store.ts';
import type { PostgresStoreHost } from './freshness/stores/postgres.ts';
import { createSqlClient } from './mikro-orm/create-sql-client.ts';

/** Describes the store that `storeConformance` tests, and what it can do. */
export interface StoreUnderTest {
  /** Returns the store, once per case. Each process that the case simulates opens its own session on it. */
  store(): VersionStore | Promise<VersionStore>;
  /** Whether a session's `bump` is pushed to the other sessions. Default: false. */
  push?: boolean;
  /** Makes the store lose its versions, as a flush or an eviction does. Without it, the case for that is left out. */
  forget?(): Promise<unknown>;
  /** Needed by a store that computes versions from the tables. The cases create and drop their own tables. */
  orm?(): MikroORM | Promise<MikroORM>;
}

/** One test of the conformance suite. */
export interface ConformanceCase {
  /** The title to give the test runner. */
  readonly name: string;
  /**
   * Runs the case, and rejects if the store fails it.
   *
   * @example
   * ```ts
   * import { memoryStore } from 'mikro-orm-finder-cache';
   * import { storeConformance } from 'mikro-orm-finder-cache/conformance';
   *
   * for (const each of storeConformance({ store: () => memoryStore() })) await each.run();
   * ```
   */
  run(): Promise<void>;
}

interface SimulatedProcess {
  readonly session: StoreSession;
  read(...names: string[]): Promise<string[]>;
  /** Commits a change to each table, then bumps them. */
  write(...names: string[]): Promise<void>;
  /** Resolves once a change to this table has been pushed to this process. */
  pushed(name: string): Promise<void>;
}

interface CaseFixture {
  open(database?: string): Promise<SimulatedProcess>;
  table(suffix?: string): Promise<string>;
}

const PUSH_TIMEOUT_MS = 5000;

async function withFixture(subject: StoreUnderTest, body: (rig: CaseFixture) => Promise<void>): Promise<void> {
  const [store, orm] = [await subject.store(), await subject.orm?.()];
  const query: Query = async (sql, params) => {
    assert.ok(orm, "the store sent SQL; give storeConformance() an 'orm'");
    return createSqlClient(orm).query(sql, params);
  };
  const run = randomUUID().slice(0, 8);
  const sessions: StoreSession[] = [];
  const tables: string[] = [];
  const faults: unknown[] = [];

  const open = async (database = 'conformance'): Promise<SimulatedProcess> => {
    const waiting = new Map<string, () => void>();
    const host: PostgresStoreHost = {
      database: `${database}_${run}`,
      changed(names = []) {
        for (const name of names) waiting.get(name)?.();
      },
      failed: (error) => faults.push(error),
      createClient: (config) => createSqlClient(orm as MikroORM).createPgClient(config),
    };
    const session = store.open(host);
    sessions.push(session);
    await session.ready;
    return {
      session,
      read: (...names) =>
        session.read(
          names.map((name) => ({ name })),
          query,
        ),
      async write(...names) {
        for (const name of orm ? names : []) await query(`insert into ${quoteName(name)} values (1)`);
        await session.bump(names.map((name) => name.toLowerCase()));
      },
      pushed: (name) =>
        withDeadline(systemClock, PUSH_TIMEOUT_MS, new Promise((resolve) => waiting.set(name, resolve))),
    };
  };
  const table = async (suffix = '') => {
    const name = `conformance_${run}_${tables.length}${suffix}`;
    tables.push(name);
    if (orm) await query(`create table ${quoteName(name)} (n integer)`);
    return name;
  };
  try {
    await body({ open, table });
    assert.deepEqual(faults, [], 'the store reported faults');
  } finally {
    await Promise.all(sessions.map((session) => session.close()));
    for (const name of orm ? tables : []) await query(`drop table if exists ${quoteName(name)}`);
  }
}

/**
 * Returns the test cases that every `VersionStore` must pass. Use it to test a store of your own, in any test runner.
 *
 * @example
 * ```ts
 * import { test } from 'node:test';
 * import { memoryStore } from 'mikro-orm-finder-cache';
 * import { storeConformance } from 'mikro-orm-finder-cache/conformance';
 *
 * for (const { name, run } of storeConformance({ store: () => memoryStore() })) test(name, run);
 * ```
 */
export function storeConformance(subject: StoreUnderTest): ConformanceCase[] {
  const cases: ConformanceCase[] = [];
  const check = (name: string, body: (rig: CaseFixture) => Promise<void>) =>
    cases.push({ name, run: () => withFixture(subject, body) });

  check('reading gives one string per table, in order, and changes nothing', async ({ open, table }) => {
    const [here, a, b] = [await open(), await table(), await table()];
    await here.write(b);
    const [first, second] = await here.read(a, b);
    assert.deepEqual([typeof first, typeof second], ['string', 'string']);
    assert.deepEqual(await here.read(b, a, b), [second, first, second]);
  });
  check('processes that first read at the same time agree', async ({ open, table }) => {
    const [fleet, name] = [[await open(), await open(), await open()], await table()];
    const versions = await Promise.all(fleet.map((process) => process.read(name)));
    assert.equal(new Set(versions.flat()).size, 1);
  });
  check('each write gives every process a version that it has not seen', async ({ open, table }) => {
    const [writer, reader, name] = [await open(), await open(), await table()];
    const seen = new Set(await reader.read(name));
    for (let writes = 1; writes <= 5; writes++) {
      await writer.write(name);
      const [version] = await reader.read(name);
      assert.deepEqual(await writer.read(name), [version]);
      assert.equal(seen.add(version).size, writes + 1);
    }
  });
  check('a write changes the tables that it names, and no other', async ({ open, table }) => {
    const [here, names] = [await open(), [await table(), await table(), await table()]];
    const before = await here.read(...names);
    await here.write(names[0], names[2]);
    const changed = (await here.read(...names)).map((version, i) => version !== before[i]);
    assert.deepEqual(changed, [true, false, true]);
  });
  check('a name is only text, and is bumped in lower case', async ({ open, table }) => {
    const here = await open();
    for (const suffix of ['Mixed', ` a:b {c} * "d" 'e' ø`]) {
      const name = await table(suffix);
      const before = await here.read(name);
      await here.write(name);
      assert.notDeepEqual(await here.read(name), before);
    }
  });
  check('closing one session leaves the others working', async ({ open, table }) => {
    const [gone, here, name] = [await open(), await open(), await table()];
    const before = await gone.read(name);
    await gone.session.close();
    await here.write(name);
    assert.notDeepEqual(await here.read(name), before);
  });
  if (!subject.orm) {
    check('databases are kept apart', async ({ open, table }) => {
      const [here, elsewhere, name] = [await open(), await open('other'), await table()];
      const before = await here.read(name);
      await elsewhere.write(name);
      assert.deepEqual(await here.read(name), before);
    });
  }
  if (subject.forget) {
    check('a version that was lost comes back as a new one', async ({ open, table }) => {
      const [here, name] = [await open(), await table()];
      const seen = new Set(await here.read(name));
      await here.write(name);
      seen.add((await here.read(name))[0]);
      await subject.forget?.();
      assert.equal(seen.add((await here.read(name))[0]).size, 3);
    });
  }
  if (subject.push) {
    check('a write to many tables is pushed to the other processes', async ({ open, table }) => {
      const [writer, reader, names] = [await open(), await open(), [] as string[]];
      while (names.length < 30) names.push(await table());
      await Promise.all([...names.map((name) => reader.pushed(name)), writer.write(...names)]);
    });
  }
  return cases;
}
