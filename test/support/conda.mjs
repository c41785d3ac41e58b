// Plain JavaScript, as it also fetches the Node that can run TypeScript.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** Root's home is closed to `nobody`, who runs PostgreSQL in root's place. */
const userCache = () =>
  process.getuid?.() === 0 ? '/var/cache' : process.env.XDG_CACHE_HOME || join(homedir(), '.cache');

function discard(folder) {
  try {
    rmSync(folder, { recursive: true, force: true });
  } catch {
    // Another process still writes to it, and will discard it itself.
  }
}

/**
 * An environment cannot be moved, so each attempt has a folder of its own, and the first to finish gets the link
 * `ready`. That needs no lock, and nothing half made is ever used.
 */
function install(spec, home, ready) {
  console.error(`Fetching ${spec} from conda-forge into ${home}`);
  mkdirSync(home, { recursive: true });
  const attempt = mkdtempSync(join(home, 'attempt-'));
  chmodSync(attempt, 0o755);
  const [prefix, downloads] = [join(attempt, 'env'), join(attempt, 'downloads')];
  const { status, stderr } = spawnSync(
    'micromamba',
    ['create', '--yes', '--quiet', '--prefix', prefix, '--override-channels', '--channel', 'conda-forge', spec],
    { encoding: 'utf8', env: { ...process.env, CONDA_PKGS_DIRS: downloads } },
  );
  try {
    if (status !== 0) throw new Error(stderr);
    symlinkSync(prefix, ready);
  } catch (error) {
    discard(attempt);
    throw error;
  }
  // The others were interrupted, or have come second.
  const others = readdirSync(home).map((name) => join(home, name));
  for (const folder of [downloads, ...others]) if (folder !== attempt && folder !== ready) discard(folder);
}

/** The folder with the programs of a conda-forge package, such as `nodejs=24`, or undefined if it cannot be had. */
export function fromConda(spec) {
  const home = resolve(process.env.TOOLS_CACHE || join(userCache(), 'mikro-orm-finder-cache'), spec.replace('=', '-'));
  const ready = join(home, 'ready');
  if (!existsSync(ready) && !spawnSync('micromamba', ['--version']).error) {
    // `nobody` must be able to read it all.
    const umask = process.umask(0o022);
    try {
      install(spec, home, ready);
    } catch (error) {
      if (!existsSync(ready)) console.error(`Could not install ${spec}: ${error.message}`);
    } finally {
      process.umask(umask);
    }
  }
  return existsSync(ready) ? join(ready, 'bin') : undefined;
}
