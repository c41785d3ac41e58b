import { randomUUID } from 'node:crypto';
import { setImmediate as turn } from 'node:timers/promises';
import { DefaultLogger } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import pg from 'pg';
import { onTestFinished } from 'vitest';
import { InFlightCounter } from '../../src/database/in-flight-counter.ts';
import { ReadVerifier } from '../../src/extension/verification/read-verifier.ts';
import { FinderCache } from '../../src/index.ts';
import { otherDatabase } from './databases.ts';
import { createSharedDatabase } from './shared-server.ts';
import { declareKeysOnce } from './version.ts';

/** A promise with its own `open`, for scripting races. */
export function gate() {
  const { promise, resolve } = Promise.withResolvers();
  return Object.assign(promise, { open: resolve });
}

export function manualClock() {
  let time = 0;
  return Object.assign(() => time, {
    advance(ms) {
      time += ms;
    },
  });
}

async function withClient(clientUrl, work) {
  const client = new pg.Client(clientUrl);
  // When the server crashes, the statement rejects. Unheard, the same error would also fail the whole run.
  client.on('error', () => {});
  await client.connect();
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}

/** Runs SQL on a connection that no ORM knows of. */
export const plainSql = (clientUrl, sql, params) =>
  withClient(clientUrl, async (client) => (await client.query(sql, params)).rows);

export async function createDatabase(ownServerUrl) {
  const name = `t_${randomUUID().replaceAll('-', '')}`;
  if (!ownServerUrl) return createSharedDatabase(name);
  await plainSql(`${ownServerUrl}/postgres`, `create database ${name} strategy file_copy`);
  return `${ownServerUrl}/${name}`;
}

/** An ORM that records its statements and can be paused or failed at one of them. */
export async function openOrm({ MikroORM: Orm = MikroORM, ...options }, closeWith = onTestFinished) {
  const log = [];
  const warnings = [];
  class Recorder extends DefaultLogger {
    logQuery({ query }) {
      log.push(query);
    }
    warn(_namespace, message) {
      warnings.push(message);
    }
  }
  const orm = await Orm.init({
    loggerFactory: (settings) => new Recorder(settings),
    ensureDatabase: false,
    ...(Orm === MikroORM && { pool: { min: 0, max: 5 } }),
    ...options,
  });
  closeWith(() => orm.close(true));
  declareKeysOnce(orm);

  const traps = [];
  const running = new InFlightCounter();
  const connection = orm.em.getConnection('write');
  const { execute } = connection;
  connection.execute = async function (query, ...rest) {
    const at = traps.findIndex(({ pattern }) => pattern.test(String(query?.sql ?? query)));
    const [trap] = at === -1 ? [] : traps.splice(at, 1);
    if (trap?.error) throw trap.error;
    const result = await running.track(execute.call(this, query, ...rest));
    trap?.reached.open();
    await trap?.released;
    return result;
  };

  return {
    orm,
    log,
    warnings,
    /** The statements that `work` sends. */
    async sent(work) {
      const from = log.length;
      await work();
      return log.slice(from);
    },
    /** Resolves once no statement is under way. A call that sends two at once rejects as soon as one fails. */
    async idle() {
      do {
        await running.drained();
        // The call may go on with another statement.
        await turn();
      } while (running.count > 0);
    },
    /** Holds back the result of the next matching statement, after the database has answered it. */
    pauseAfter(pattern) {
      const trap = { pattern, reached: gate(), released: gate() };
      traps.push(trap);
      return { reached: trap.reached, resume: trap.released.open };
    },
    failNext(pattern, error = new Error('injected failure')) {
      traps.push({ pattern, error });
      return error;
    },
  };
}

/**
 * A new database with the entities' tables, an ORM with the cache on a manual clock, and an uncached ORM as the
 * oracle. `closeWith` registers clean-up; by default it runs when the test ends.
 */
export async function createWorld({
  entities,
  oracleEntities = entities,
  cache: cacheOptions,
  orm: ormOptions,
  before,
  seed,
  serverUrl,
  database = 'postgres',
  watchMismatches = true,
  closeWith = onTestFinished,
}) {
  const clientUrl = database === 'postgres' ? await createDatabase(serverUrl) : undefined;
  const shared = { entities, ...(clientUrl ? { clientUrl } : await otherDatabase(database, closeWith)), ...ormOptions };
  const reference = await openOrm({ ...shared, entities: oracleEntities }, closeWith);
  const sql = (text, params) =>
    clientUrl ? plainSql(clientUrl, text, params) : reference.orm.em.getConnection().execute(text, params, 'run');
  const runScripts = async (scripts, run) => {
    // SQLite takes one statement at a time.
    const texts = database === 'sqlite' ? scripts.flatMap((script) => script?.split(/;\s*\n/)) : scripts;
    for (const text of texts) if (text?.trim()) await run(text);
  };
  // On a connection of its own, as it may change the settings that later ones start with.
  await runScripts([before], sql);
  const scripts = [await reference.orm.schema.getCreateSchemaSQL(), seed];
  if (clientUrl) await withClient(clientUrl, (client) => runScripts(scripts, (text) => client.query(text)));
  else await runScripts(scripts, sql);

  const clock = manualClock();
  /** Another cache on the same database, as a second process would have. */
  const spawn = async (options, moreOrmOptions) => {
    const cache = new FinderCache({ clock, ...cacheOptions, ...options });
    const opened = await openOrm({ ...shared, ...moreOrmOptions, extensions: [cache] }, closeWith);
    // ORMs in one process would tell each other of their commits.
    cache.cachedOrm.peer.database = randomUUID();
    /** Resolves once the reads so far have been compared with SQL. */
    const compared = () => ReadVerifier.of(cache.cachedOrm.database).idle;
    const mismatches = [];
    if (watchMismatches) cache.on('mismatch', (mismatch) => mismatches.push(mismatch));
    return { cache, compared, mismatches, ...opened };
  };
  const oracle = { oracle: reference.orm, oracleLog: reference.log, oracleIdle: reference.idle };
  return { ...(await spawn()), ...oracle, clock, sql, clientUrl, spawn };
}

/** Resolves when the cache next emits `event`. */
export function nextEvent(cache, event, matches = () => true) {
  return new Promise((resolve) => {
    const off = cache.on(event, (payload) => {
      if (!matches(payload)) return;
      off();
      resolve(payload);
    });
  });
}

export const json = (value) =>
  JSON.parse(JSON.stringify(value, (_, v) => (typeof v === 'bigint' ? `${v}n` : v)) ?? 'null');
