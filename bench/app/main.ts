// Loads four HTTP servers in turn, each a process of its own, and compares what they answer.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { text } from 'node:stream/consumers';
import { startPostgres } from '../../test/support/postgres.ts';
import { machine, percentile } from '../support/figures.ts';
import { ratio } from '../support/race.ts';
import { createShopTables } from '../support/shop.ts';

const CLIENTS = Number(process.env.CLIENTS ?? 8);
const [WARM_UP, ROUNDS, REQUESTS] = [4000, 15, 500];

async function start(way) {
  const child = fork(new URL('server.ts', import.meta.url), [way]);
  const [port] = await once(child, 'message');
  const agent = new Agent({ keepAlive: true });
  const page = (n) =>
    new Promise((resolve, reject) => {
      get({ host: '127.0.0.1', port, path: `/${n}`, agent }, (response) => resolve(text(response))).on('error', reject);
    });
  const statements = async () => child.send('count') && (await once(child, 'message'))[0];
  return { way, child, page, statements, rates: [], waits: [], sent: 0 };
}

/** Each client sends its next request as soon as it has an answer. */
async function load({ page }, from, count) {
  const [bodies, waits] = [[], []];
  let next = 0;
  const client = async () => {
    for (let i = next++; i < count; i = next++) {
      const sentAt = performance.now();
      bodies[i] = await page(from + i);
      waits.push(performance.now() - sentAt);
    }
  };
  const started = performance.now();
  await Promise.all(Array.from({ length: CLIENTS }, client));
  return { bodies, waits, rate: (1000 * count) / (performance.now() - started) };
}

async function round(servers, from) {
  const answers = new Set();
  for (const server of servers) {
    const before = await server.statements();
    const { bodies, waits, rate } = await load(server, from, REQUESTS);
    server.sent += (await server.statements()) - before;
    server.waits.push(...waits);
    server.rates.push(rate);
    answers.add(bodies.join('\n'));
  }
  if (answers.size > 1) throw new Error('the servers gave different pages');
}

const postgres = await startPostgres();
const servers = [];
try {
  process.env.BENCH_DATABASE = `${postgres.url}/postgres`;
  await createShopTables();
  for (const way of ['uncached', 'result cache', 'EntityManager', 'finders']) servers.push(await start(way));
  for (const server of servers) await load(server, 0, WARM_UP);
  for (let i = 0; i < ROUNDS; i++) await round(i % 2 ? servers.toReversed() : servers, WARM_UP + i * REQUESTS);

  const figures = ({ rates, waits, sent }) => ({
    'requests a second': Math.round(percentile(rates, 50)),
    '÷ uncached': Number(ratio(rates, servers[0].rates).median.toFixed(2)),
    '÷ result cache': Number(ratio(rates, servers[1].rates).median.toFixed(2)),
    'p99 ms': Number(percentile(waits, 99).toFixed(1)),
    'statements per request': Number((sent / (ROUNDS * REQUESTS)).toFixed(2)),
  });
  console.log(`${machine()}\nA product page over HTTP, for ${CLIENTS} clients: the median of ${ROUNDS} rounds.`);
  console.table(Object.fromEntries(servers.map((server) => [server.way, figures(server)])));
} finally {
  await Promise.all(servers.map(({ child }) => child.kill() && once(child, 'exit')));
  await postgres.stop();
}
