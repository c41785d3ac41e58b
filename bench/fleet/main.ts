import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { MikroORM } from '@mikro-orm/postgresql';
import { Country, entities } from '../../examples/demo/entities.ts';
import { seed } from '../../examples/demo/seed.ts';
import { startPostgres } from '../../test/support/postgres.ts';
import { hasRedis, NO_REDIS, startStandalone } from '../../test/support/redis.ts';
import { machine, percentile } from '../support/figures.ts';
import { printValue } from '../support/report.ts';

const READERS = Number(process.env.READERS ?? 8);
const TTL = 1000;
const IDLE_TTLS = 5;
const BARE = 'no library: LISTEN, then select *';

function start(settings) {
  const child = fork(new URL(settings.bare && settings.role === 'reader' ? 'bare.ts' : 'member.ts', import.meta.url), [
    JSON.stringify(settings),
  ]);
  const next = async (matches) => {
    for (;;) {
      const [message] = await once(child, 'message');
      if (matches(message)) return message;
    }
  };
  const call = async (command, argument) => {
    child.send({ command, argument });
    return (await next((message) => 'reply' in message)).reply;
  };
  return { child, next, call, started: next(() => true) };
}

async function measure(settings) {
  const writer = start({ ...settings, role: 'writer', ttl: TTL });
  const readers = Array.from({ length: READERS }, () => start({ ...settings, role: 'reader', ttl: TTL }));
  try {
    await Promise.all([writer, ...readers].map(({ started }) => started));
    const [warmUp, writes] = settings.push ? [100, 500] : [1, 20];
    const delays = [];
    let wrong = 0;
    for (let number = 1; number <= warmUp + writes; number++) {
      await sleep(settings.push ? 25 : Math.random() * TTL);
      const changes = Promise.all(readers.map(({ next }) => next((message) => 'number' in message)));
      const committedAt = await writer.call('write', number);
      const seen = await changes;
      // Wrong: a rolled-back or older value, or the old one for a lookup that began past the bound.
      wrong += seen.filter((change) => change.number !== number || change.lastOldAt > committedAt + TTL + 5).length;
      if (number > warmUp) delays.push(Math.max(...seen.map(({ at }) => at)) - committedAt);
    }
    const calls = async () =>
      (await Promise.all(readers.map(({ call }) => call('storeCalls')))).reduce((a, b) => a + b);
    await sleep(TTL);
    const before = await calls();
    await sleep(IDLE_TTLS * TTL);
    const ms = (p) => Number(percentile(delays, p).toFixed(1));
    const perTtl = Number((((await calls()) - before) / READERS / IDLE_TTLS).toFixed(2));
    return { writes, 'median ms': ms(50), 'p99 ms': ms(99), 'max ms': ms(100), 'store calls': perTtl, wrong };
  } finally {
    for (const { child } of [writer, ...readers]) child.kill();
  }
}

if (!hasRedis) throw new Error(NO_REDIS);
const [postgres, redis] = await Promise.all([startPostgres(), startStandalone()]);
const clientUrl = `${postgres.url}/postgres`;
const orm = await MikroORM.init({ entities, clientUrl });
try {
  await orm.schema.create();
  await seed(orm.em.fork());
  const stores = {
    'postgresStore({ listen: true })': { push: true },
    'redisStore(client)': { push: true, redis: redis.options },
    [BARE]: { push: true, bare: true },
    'postgresStore()': { push: false },
    'redisStore(client, { push: false })': { push: false, redis: redis.options },
  };
  const results = {};
  for (const [name, settings] of Object.entries(stores)) {
    if (process.argv[2] && !name.includes(process.argv[2])) continue;
    await orm.em.fork().nativeUpdate(Country, { code: 'NO' }, { name: '0' });
    results[name] = await measure({ clientUrl, ...settings });
  }
  console.log(
    `${machine()}\nFrom sending COMMIT until the last of ${READERS} readers has the new value, in a table of 249 rows.`,
  );
  console.log(`Store calls are per reader and ttl (${TTL} ms), with four tables in use and no writes.`);
  console.table(results);
  for (const [name, result] of Object.entries(results[BARE] ? results : {})) {
    if (name === BARE || !stores[name].push) continue;
    printValue(`${name} ÷ no library, median`, result['median ms'] / results[BARE]['median ms'], '×', 1.5);
  }
  if (Object.values(results).some(({ wrong }) => wrong > 0)) process.exitCode = 1;
} finally {
  await orm.close();
  await Promise.all([postgres.stop(), redis.stop()]);
}
