// Follows a page of docs/guides as its reader would. The page is the program:
//
// - A block of code that begins `// app.ts` is written to that file, and one that begins `// app.ts, continued` is
//   added to it. One that begins `// From app.ts` must be a part of a file that is there already.
// - Each line of an `sh` block is run, once the files before it have been type-checked. One that ends in
//   `# leave it running` is a server, which is ready when it prints. It gets a free port for the page's 3000.
// - The `text` blocks, joined, must be what the commands print, apart from `npm install` and `npm run`.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { freePort } from '../test/support/ports.ts';

const TSC = `tsc --ignoreConfig --noEmit --strict --skipLibCheck --erasableSyntaxOnly --verbatimModuleSyntax \
--allowImportingTsExtensions --target es2023 --module nodenext --types node --typeRoots "${resolve('node_modules/@types')}"`;

/** Leaves out colours, and the time in a migration's name. */
const comparable = (text) => stripVTControlCharacters(text).replace(/Migration\d{14}/g, 'Migration');

/** Rejects if the guide is wrong. Its blocks' files are removed afterwards, and what its commands made is kept. */
export async function followGuide(name, { cwd, env, run }) {
  const page = `docs/guides/${name}.md`;
  const text = readFileSync(page, 'utf8');
  const port = await freePort();
  const files = new Map();
  const servers = [];
  let unchecked = false;
  let shown = '';
  let printed = '';

  function save(code, place) {
    const [, from, file, continued] = /^\/\/ (From )?([\w./-]+\.\w+)(, continued)?\n/.exec(code) ?? [];
    assert.ok(file, `${place}: the block must begin with a comment that names its file`);
    const path = join(cwd, file);
    const body = code.slice(code.indexOf('\n') + 1);
    if (from) return assert.ok(readFileSync(path, 'utf8').includes(body), `${place}: this code is not in ${file}`);
    files.set(file, continued ? files.get(file) + code : code);
    writeFileSync(path, files.get(file));
    unchecked = true;
  }

  async function serve(command) {
    const options = { cwd, env: { ...env, PORT: port }, stdio: ['ignore', 'pipe', 'inherit'] };
    const server = spawn(`exec ${command}`, { ...options, shell: true });
    const exited = once(server, 'exit');
    servers.push(() => server.kill('SIGKILL') && exited);
    const failed = exited.then(() => assert.fail(`${page}: the server has exited`));
    return String(await Promise.race([once(server.stdout, 'data', { signal: AbortSignal.timeout(60_000) }), failed]));
  }

  async function execute(code) {
    if (unchecked) run(`${TSC} ${[...files.keys()].join(' ')}`);
    unchecked = false;
    for (const command of code.replaceAll(':3000', `:${port}`).trim().split('\n')) {
      const output = command.endsWith('# leave it running') ? await serve(command) : run(command);
      if (!/^npm (install|run) /.test(command)) printed += output.replace(/(?<=[^\n])$/, '\n');
    }
  }

  try {
    for (const { 1: language, 2: code, index } of text.matchAll(/^```(\w*)\n(.*?)^```$/gms)) {
      if (language === 'text') shown += code;
      else if (language === 'sh') await execute(code);
      else save(code, `${page}:${text.slice(0, index).split('\n').length}`);
    }
    assert.ok(!unchecked, `${page}: no command follows its last file`);
    const [actual, expected] = [printed.replaceAll(`:${port}`, ':3000'), shown].map(comparable);
    console.log(`${page}: comparing what was printed with the page`);
    assert.equal(actual, expected);
  } finally {
    await Promise.all(servers.map((stop) => stop()));
    for (const file of files.keys()) rmSync(join(cwd, file));
  }
}
