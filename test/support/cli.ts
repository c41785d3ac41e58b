import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';

const MAIN = join(import.meta.dirname, '../../src/cli/main.ts');

/** A project folder with these files, and a function that runs the command line in it. */
export function folder(files) {
  const cwd = mkdtempSync(join(tmpdir(), 'finder-cache-cli-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const [name, text] of Object.entries({ 'package.json': '{ "type": "module" }', ...files })) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  return (args, env) =>
    new Promise((resolve) => {
      const options = { cwd, env: { ...process.env, ...env } };
      execFile(process.execPath, [MAIN, ...args.split(' ').filter(Boolean)], options, (error, out, err) =>
        resolve({ code: error?.code ?? 0, out, err, ...(args.includes('--json') && JSON.parse(out)) }),
      );
    });
}
