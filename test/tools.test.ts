import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';

const OLD_NODE = `data:text/javascript,Object.defineProperty(process.versions, 'node', { value: '22.17.1' })`;

/** Notes its arguments, and installs a `node` that prints 'fetched'. HOOK is run halfway. */
const MICROMAMBA = `#!/bin/sh
[ "$1" = --version ] && exit
PATH=/usr/bin:/bin
echo "$*" >&2
mkdir -p "$5/bin"
eval "$HOOK"
printf '#!/bin/sh\\necho fetched\\n' > "$5/bin/node"
chmod +x "$5/bin/node"
`;

/** A host with nothing on its PATH but this Node, and perhaps the micromamba above. */
function host({ old = true, micromamba = true } = {}) {
  const home = mkdtempSync(join(tmpdir(), 'finder-cache-tools-'));
  onTestFinished(() => rmSync(home, { recursive: true }));
  const bin = join(home, 'bin');
  mkdirSync(bin);
  symlinkSync(process.execPath, join(bin, 'node'));
  if (micromamba) writeFileSync(join(bin, 'micromamba'), MICROMAMBA, { mode: 0o755 });
  const env = { PATH: bin, TOOLS_CACHE: join(home, 'cache') };
  const wrapper = [...(old ? ['--import', OLD_NODE] : []), 'scripts/with-node.mjs', 'node'];
  return {
    home,
    kept: join(env.TOOLS_CACHE, 'nodejs-24'),
    start: (...args) => spawn(process.execPath, [...wrapper, ...args], { env }),
    run: (args = [], HOOK = '') =>
      new Promise((resolve) =>
        execFile(process.execPath, [...wrapper, ...args], { env: { ...env, HOOK } }, (error, out, err) =>
          resolve({ ended: error?.signal ?? error?.code ?? 0, out, err }),
        ),
      ),
  };
}

// The runs on older versions of MikroORM have no copy of the scripts.
describe.skipIf(process.env.EXPECT_MIKRO_ORM)('the Node of the checkout', () => {
  test("is the host's where that is new enough, with the arguments and the exit code as they are", async () => {
    const program = 'console.log(JSON.stringify(process.argv.slice(1))); process.exit(7)';
    const result = await host({ old: false }).run(['--eval', program, 'a b', '$c', '']);
    expect(result).toEqual({ ended: 7, out: '["a b","$c",""]\n', err: '' });
  });

  test('gets the signal that the script gets, and the script ends as it does', async () => {
    const program = `process.once('SIGTERM', () => process.kill(process.pid, 'SIGHUP')); setTimeout(() => {}, 30_000); console.log()`;
    const script = host({ old: false }).start('--eval', program);
    await once(script.stdout, 'data');
    script.kill('SIGTERM');
    expect(await once(script, 'exit')).toEqual([null, 'SIGHUP']);
  });

  test('is named as what to install where there is no micromamba', async () => {
    const result = await host({ micromamba: false }).run();
    expect(result).toMatchObject({ ended: 1, err: expect.stringMatching(/22\.18.*nodejs\.org.*micromamba/) });
  });

  test('comes from conda-forge alone, and only once, after a download that failed', async () => {
    const { run, kept } = host();
    const failed = await run([], 'exit 1');
    expect(failed).toMatchObject({ ended: 1, out: '' });
    expect(failed.err).toContain('--override-channels --channel conda-forge nodejs=24');
    expect(readdirSync(kept)).toEqual([]);
    expect(await run()).toMatchObject({ ended: 0, out: 'fetched\n' });
    expect(await run([], 'exit 1')).toEqual({ ended: 0, out: 'fetched\n', err: '' });
  });

  test('is fetched anew after a download that was killed, of which nothing stays', async () => {
    const { run, kept } = host();
    expect(await run([], 'kill -9 $PPID; exit')).toMatchObject({ ended: 'SIGKILL' });
    const [broken] = readdirSync(kept);
    expect(await run()).toMatchObject({ ended: 0, out: 'fetched\n' });
    expect(readdirSync(kept)).toEqual([expect.not.stringMatching(broken), 'ready']);
  });

  test('is one copy for two commands that fetch it at once', async () => {
    const { run, kept, home } = host();
    const meet = (me, other) => run([], `touch "${home}/${me}"; until [ -e "${home}/${other}" ]; do sleep 0.01; done`);
    const ran = { ended: 0, out: 'fetched\n' };
    expect(await Promise.all([meet('a', 'b'), meet('b', 'a')])).toMatchObject([ran, ran]);
    expect(readdirSync(kept)).toHaveLength(2);
  });

  test('can be read by other users, whatever the umask', async () => {
    const { start, kept } = host();
    const umask = process.umask(0o077);
    const script = start();
    process.umask(umask);
    await once(script, 'exit');
    for (const path of [kept, `${kept}/ready/..`, `${kept}/ready/bin/node`]) {
      expect(statSync(path).mode & 0o777, path).toBe(0o755);
    }
  });
});
