// Installs the package outside the checkout, as its users do, and runs the README, the guides and the examples
// there. Arguments name the parts to run.
import assert from 'node:assert/strict';
import { execSync } from 'node:child_process';
import { cpSync, existsSync, globSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import pg from 'pg';
import { startPostgres } from '../test/support/postgres.ts';
import { startStandalone } from '../test/support/redis.ts';
import { followGuide } from './guides.mjs';
import { deadLinks } from './links.mjs';

const { name, version, dependencies, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const home = mkdtempSync(join(tmpdir(), 'finder-cache-package-'));
const tarball = `${name}-${version}.tgz`;
const readme = readFileSync('README.md', 'utf8');
const firstBlock = (language) => new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'ms').exec(readme)[1];
// npm passes its own settings on to scripts, and some name this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([key]) => !/^npm_(package|lifecycle|config_local|config_loglevel)/.test(key)),
);
const server = await startPostgres();

/** A new database, and a function that runs a command in `cwd` against it. */
async function session(label, cwd, variables) {
  const admin = new pg.Client(`${server.url}/postgres`);
  await admin.connect();
  await admin.query(`create database "${label}"`).finally(() => admin.end());
  const options = { cwd, env: { ...env, ...variables, DATABASE_URL: `${server.url}/${label}` } };
  const run = (command) => {
    console.log(`${label}$ ${command.trim()}`);
    try {
      return String(execSync(command, { ...options, stdio: 'pipe', timeout: 900_000 }));
    } catch (error) {
      throw new Error(`${error.stdout}${error.message}`);
    }
  };
  return { ...options, run };
}

/** A session in a new folder, which has the tarball and a copy of `from`. */
function project(label, from) {
  const cwd = join(home, label);
  mkdirSync(cwd);
  if (from) cpSync(from, cwd, { recursive: true });
  cpSync(join(home, tarball), join(cwd, tarball));
  return session(label, cwd);
}

async function consume(label, install, node = 'node') {
  const { cwd, run } = await project(label);
  run(install);
  const pages = globSync(`node_modules/${name}/{*,docs/**/*}.md`, { cwd }).map((page) => join(cwd, page));
  assert.ok(pages.length > 1, 'the manual must ship');
  assert.deepEqual(pages.flatMap(deadLinks), [], 'what the manual links to must be in "files" of package.json');
  writeFileSync(join(cwd, 'app.mjs'), firstBlock('ts'));
  assert.equal(run(`${node} app.mjs`).match(/slug: 'funny'/g)?.length, 2);
  assert.ok(!existsSync(join(cwd, 'node_modules/ioredis')), 'the root entry point must run without ioredis');

  cpSync('test/consumer', cwd, { recursive: true });
  run(`${node} required.cjs`);
  run(`${node} built.mjs && ${node} --enable-source-maps built.mjs`);
  assert.match(run(`npx --no ${name} check`), /Entities checked: 1. Errors: 0/);
  run(`npm install --save-dev @types/node@${devDependencies['@types/node']}`);
  cpSync(join(cwd, 'typed.mts'), join(cwd, 'typed.cts'));
  const tsc = 'tsc --noEmit --declaration --strict --skipLibCheck --target es2023 --types node';
  run(`${tsc} --module nodenext typed.mts typed.cts`);
  run(`${tsc} --module preserve --moduleResolution bundler typed.mts`);
}

/** The guides that walk through an example, by its folder. */
const EXAMPLE_GUIDES = { nestjs: 'nestjs', testing: 'tests' };
/** The first makes the project that the others go on in. */
const OTHER_GUIDES = ['first-table', 'tenants', 'why-sql', 'several-processes', 'named-rows', 'counter'];

/** The guide installs the package. */
async function example(folder) {
  const { cwd, run } = await project(folder, `examples/${folder}`);
  await followGuide(EXAMPLE_GUIDES[folder], await session(`${folder}-guide`, cwd));
  run('npm test');
}

async function guides() {
  const listed = [...OTHER_GUIDES, ...Object.values(EXAMPLE_GUIDES)].map((guide) => `${guide}.md`);
  assert.deepEqual(globSync('*.md', { cwd: 'docs/guides' }).sort(), listed.sort(), 'every guide must be run');
  const { cwd } = await project('guides');
  const redis = await startStandalone();
  const variables = { REDIS_URL: `redis://127.0.0.1:${redis.port}` };
  try {
    for (const guide of OTHER_GUIDES) await followGuide(guide, await session(guide, cwd, variables));
  } finally {
    await redis.stop();
  }
}

/** Runs the command line on a TypeScript config, through each loader, in each kind of project. */
async function loaders(label, mikroOrm, names, packages) {
  const { cwd, run } = await project(label, 'test/loaders');
  const manifest = { private: true, allowScripts: { esbuild: true, '@swc/core': true } };
  writeFileSync(join(cwd, 'package.json'), JSON.stringify(manifest));
  run(`npm install ./${tarball} ${peers(mikroOrm)} @mikro-orm/cli@${mikroOrm} ${packages}`);
  const installed = JSON.parse(readFileSync(join(cwd, 'package.json'), 'utf8'));
  const configPath = join(cwd, 'src/mikro-orm.config.ts');
  const config = readFileSync(configPath, 'utf8');
  run('node create-table.cjs');
  for (const tsLoader of names) {
    // MikroORM's own command line cannot use tsimp outside ESM.
    for (const type of tsLoader === 'tsimp' ? ['module'] : ['module', 'commonjs', undefined]) {
      writeFileSync(join(cwd, 'package.json'), JSON.stringify({ ...installed, type, 'mikro-orm': { tsLoader } }));
      // CommonJS projects leave the extension out, and some loaders need them to.
      writeFileSync(configPath, type === 'module' ? config : config.replace('./plan.js', './plan'));
      console.log(`${tsLoader}, with the type ${type}`);
      assert.match(run(`npx --no ${name} check`), /Entities checked: 2. Errors: 0/);
    }
    // A loader may have its own copy of the package, and so of the list of declarations.
    assert.match(run(`npx --no ${name} rows sync`), /Rows inserted: [01]\. Mended: 0/);
    // It leaves a daemon running.
    if (tsLoader === 'tsimp') run('npx --no -- tsimp --stop');
  }
}

const peers = (range) => `@mikro-orm/core@${range} @mikro-orm/postgresql@${range}`;
// The Node that runs npm, which may be older than MikroORM 7 allows.
const onHostNode = `PATH="${dirname(process.env.npm_node_execpath ?? process.execPath)}:$PATH"`;
const LOADERS =
  '@oxc-node/core@1.0.3 @swc-node/register@1.12.1 @swc/core@1.16.31 tsx@4.23.16 jiti@2.7.0 tsimp@2.0.12 typescript@5 @types/node@24';
const parts = {
  async lint() {
    // So the tests run on the lowest version, and the other parts on the newest.
    const locked = JSON.parse(readFileSync('package-lock.json', 'utf8')).packages['node_modules/lru-cache'].version;
    assert.equal(locked, /[\d.]+/.exec(dependencies['lru-cache'])[0], 'the lock must hold the lowest lru-cache');
    const { run } = await project('lint');
    run(`publint run --strict ${tarball}`);
    // It is ESM, which Node and TypeScript let CommonJS require.
    run(`attw ${tarball} --profile node16 --ignore-rules cjs-resolves-to-esm`);
  },
  readme: () => consume('readme', firstBlock('sh')),
  git: () => consume('git', `${onHostNode} npm install "git+${pathToFileURL(resolve('.'))}" ${peers('7.2.5')}`),
  v6: () => consume('v6', `npm install ./${tarball} ${peers('6.6.16')}`, `${onHostNode} node`),
  loaders: () => loaders('loaders', '7.2.5', ['oxc', 'swc', 'tsx', 'jiti', 'tsimp'], LOADERS),
  'ts-node': () => loaders('ts_node', '6.6.16', ['ts-node'], 'ts-node@10.9.2 typescript@5'),
  guides,
  testing: () => example('testing'),
  nestjs: () => example('nestjs'),
};

try {
  execSync(`npm pack --silent --pack-destination "${home}"`, { stdio: 'inherit' });
  for (const part of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)) await parts[part]();
} finally {
  await server.stop();
  rmSync(home, { recursive: true, force: true });
}
