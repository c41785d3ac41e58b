import { execFile, spawnSync } from 'node:child_process';
import { appendFileSync, chownSync, globSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { fromConda } from './conda.mjs';
import { freePort } from './ports.ts';
import { scratchFolder } from './scratch.ts';

const NOBODY = 65534;
/** The first version whose `initdb` takes an ICU locale. */
const OLDEST = 15;

/** PostgreSQL refuses to run as root. */
const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;

export const NO_POSTGRES =
  `There is no PostgreSQL ${OLDEST} or later. Install it with 'apt install postgresql' or 'brew install postgresql', ` +
  'set POSTGRES_BIN to the folder of its initdb, or install micromamba, which then fetches it from conda-forge.';

/** The major version of the server in `folder`, or 0 where there is none that its user can run. */
function versionIn(folder) {
  const { stdout } = spawnSync(join(folder, 'postgres'), ['--version'], { ...user, encoding: 'utf8' });
  return Number(stdout?.match(/\d+/)?.[0] ?? 0);
}

const newestIn = (folders) =>
  folders
    .map((folder) => ({ folder: resolve(folder), version: versionIn(folder) }))
    .sort((a, b) => b.version - a.version)
    .find(({ version }) => version >= OLDEST);

/** The server in the folder that `POSTGRES_BIN` names, or else the host's newest, or else conda-forge's, if any. */
export function findPostgres() {
  const { POSTGRES_BIN, PATH = '' } = process.env;
  if (POSTGRES_BIN) {
    const named = newestIn([POSTGRES_BIN]);
    if (named) return named;
    const usable = user ? " that the user 'nobody' can run" : '';
    throw new Error(`POSTGRES_BIN is ${POSTGRES_BIN}, which has no PostgreSQL ${OLDEST} or later${usable}.`);
  }
  // Debian keeps its servers off the PATH.
  const own = newestIn([...PATH.split(delimiter), ...globSync('/usr/lib/postgresql/*/bin')]);
  if (own) return own;
  const fetched = fromConda('postgresql=18');
  return fetched && newestIn([fetched]);
}

/** For a server whose data nobody will recover, and whose databases are too short-lived to vacuum. */
export const throwawaySettings = (version) => [
  'autovacuum = off',
  'full_page_writes = off',
  'shared_buffers = 32MB',
  ...(version >= 18 ? ['io_method = sync'] : []),
];

/** Starts a PostgreSQL of its own on a free loopback port. `settings` gives lines of its configuration. */
export async function startPostgres({ inMemory = false, settings = (_version) => [] } = {}) {
  const { folder: bin, version } = findPostgres() ?? {};
  if (!bin) throw new Error(NO_POSTGRES);
  const home = mkdtempSync(join(tmpdir(), 'finder-cache-pg-'));
  const data = inMemory ? scratchFolder('pg-data') : mkdtempSync(join(tmpdir(), 'finder-cache-pg-data-'));
  if (user) for (const folder of [home, data]) chownSync(folder, NOBODY, NOBODY);
  const run = (program, ...args) =>
    promisify(execFile)(join(bin, program), ['-D', data, ...args], { ...user, cwd: home });
  const control = (...args) => run('pg_ctl', '-w', '-l', join(home, 'log'), ...args);

  const port = await freePort();
  const locale = ['--encoding=UTF8', '--locale=C', '--locale-provider=icu', '--icu-locale=en-US'];
  await run('initdb', '--username=postgres', '--auth=trust', '--no-sync', ...locale);
  const basics = [`port = ${port}`, `listen_addresses = '127.0.0.1'`, `unix_socket_directories = ''`, 'fsync = off'];
  const lines = [...basics, 'max_connections = 200', ...settings(version)];
  appendFileSync(join(data, 'postgresql.conf'), `${lines.join('\n')}\n`);
  await control('start');

  return {
    port,
    url: `postgresql://postgres@127.0.0.1:${port}`,
    /** Stops the server and keeps its data, for `resume`. */
    halt: () => control('-m', 'fast', 'stop'),
    resume: () => control('start'),
    async stop() {
      await control('-m', 'immediate', 'stop').catch(() => {});
      for (const folder of [home, data]) rmSync(folder, { recursive: true, force: true });
    },
  };
}
