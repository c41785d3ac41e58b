// Runs a command with a Node on the PATH that is new enough for the checkout: this one, or else conda-forge's.
import { spawn } from 'node:child_process';
import { constants } from 'node:os';
import { delimiter } from 'node:path';
import { fromConda } from '../test/support/conda.mjs';

const [major, minor] = process.versions.node.split('.').map(Number);
// Node runs .ts files from 22.18, unless it was built not to. MikroORM 7 needs 22.17, and Vitest leaves out 23.
const newEnough = process.features.typescript && (major >= 24 || (major === 22 && minor >= 18));

if (!newEnough) {
  const folder = fromConda('nodejs=24');
  if (!folder) {
    console.error(
      `This needs a Node that runs TypeScript (22.18 or a later 22, or 24 and up), and found ${process.version}. ` +
        'Install one from https://nodejs.org, or install micromamba, which then fetches one from conda-forge.',
    );
    process.exit(1);
  }
  process.env.PATH = [folder, process.env.PATH].join(delimiter);
}

const [command, ...args] = process.argv.slice(2);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT']) process.on(signal, () => child.kill(signal));
const child = spawn(command, args, { stdio: 'inherit' });
child.on('error', (error) => {
  console.error(`Could not run ${command}: ${error.code}. Has 'npm ci' been run?`);
  process.exit(127);
});
child.on('exit', (code, signal) => {
  process.exitCode = code ?? 128 + constants.signals[signal];
  // A shell stops its script only if the command died of the signal.
  if (signal) process.removeAllListeners(signal).kill(process.pid, signal);
});
