import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { freePort } from './ports.ts';

export const hasRedis = !spawnSync('redis-server', ['--version']).error;
export const NO_REDIS =
  "There is no redis-server on the PATH. Install it with 'apt install redis-server' or 'brew install redis'.";

/** For a state that a server reaches by itself and announces to nobody. */
export async function until(reached, what = String(reached)) {
  const deadline = performance.now() + 45_000;
  while (!(await reached())) {
    if (performance.now() > deadline) throw new Error(`Never reached: ${what}`);
    await sleep(20);
  }
}

/** Starts a Redis of its own on a free loopback port. `settings` are lines of its configuration. */
export async function startRedis(settings = [], flags = []) {
  const home = mkdtempSync(join(tmpdir(), 'finder-cache-redis-'));
  const port = await freePort();
  const file = join(home, 'redis.conf');
  writeFileSync(file, [`port ${port}`, 'bind 127.0.0.1', `dir "${home}"`, ...settings].join('\n'));
  let server;
  let exited;

  const resume = async () => {
    server = spawn('redis-server', [file, ...flags], { stdio: ['ignore', 'pipe', 'inherit'] });
    exited = once(server, 'exit');
    let output = '';
    await new Promise((resolve, reject) => {
      server.stdout.on('data', (text) => {
        output += text;
        if (/Ready to accept|\+monitor/.test(output)) resolve();
      });
      exited.then(() => reject(new Error(`redis-server exited:\n${output}`)));
    });
  };
  const halt = async () => {
    server.kill('SIGKILL');
    await exited;
  };
  await resume();

  return {
    port,
    options: { host: '127.0.0.1', port },
    /** Runs one command on a connection of its own. */
    async call(...command) {
      const client = new Redis({ host: '127.0.0.1', port, protocol: 2, enableReadyCheck: false });
      try {
        return await client.call(...command);
      } finally {
        client.disconnect();
      }
    },
    halt,
    resume,
    /** Connections stay open, and nothing is answered. */
    stall: () => server.kill('SIGSTOP'),
    unstall: () => server.kill('SIGCONT'),
    async stop() {
      await halt();
      rmSync(home, { recursive: true, force: true });
    },
  };
}

const IN_MEMORY = ['save ""', 'repl-diskless-sync-delay 0'];
export const startStandalone = () => startRedis(IN_MEMORY);

/** A master, its replica and one sentinel. */
export async function startSentinel() {
  const master = await startStandalone();
  const replica = await startRedis([...IN_MEMORY, `replicaof 127.0.0.1 ${master.port}`]);
  await until(async () => (await master.call('info', 'replication')).includes('state=online'));
  const watch = [`sentinel monitor main 127.0.0.1 ${master.port} 1`, 'sentinel down-after-milliseconds main 500'];
  const sentinel = await startRedis([...watch, 'sentinel failover-timeout main 2000'], ['--sentinel']);
  await until(async () => (await sentinel.call('sentinel', 'replicas', 'main')).flat().includes('ok'));
  return {
    master,
    replica,
    options: { sentinels: [sentinel.options], name: 'main' },
    stop: () => Promise.all([sentinel, master, replica].map((server) => server.stop())),
  };
}

/** Three masters. */
export async function startCluster() {
  const nodes = [];
  for (const [first, last] of [
    [0, 5460],
    [5461, 10922],
    [10923, 16383],
  ]) {
    const bus = await freePort();
    const node = await startRedis([...IN_MEMORY, 'cluster-enabled yes', `cluster-port ${bus}`]);
    await node.call('cluster', 'addslotsrange', first, last);
    await node.call('cluster', 'set-config-epoch', nodes.length + 1);
    for (const other of nodes) await other.call('cluster', 'meet', '127.0.0.1', node.port, bus);
    nodes.push(node);
  }
  for (const node of nodes) await until(async () => (await node.call('cluster', 'info')).includes('cluster_state:ok'));
  return { nodes, addresses: nodes.map(({ options }) => options), stop: () => Promise.all(nodes.map((n) => n.stop())) };
}
