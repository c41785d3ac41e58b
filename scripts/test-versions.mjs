// Runs tests on the older MikroORM versions that have a folder under compat/. A copy of the suite goes into that
// folder, where imports find its version first. Arguments: versions (default: all), then any for Vitest,
// which replace the choice of tests below.
import { execSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';

/** The tests that lean most on MikroORM's internals. */
const CORE_TESTS = [
  'extension/entity-manager/',
  'extension/explain/',
  'extension/hooks/schema-diff.',
  'extension/lifecycle/',
  'finder/query.',
  'freshness/writes/writes.',
  'measures/aggregates/contexts.',
  'measures/aggregates/differential.test.',
  'measures/counters/mappings.',
  'measures/counters/migration.',
  'measures/counters/reading.',
  'measures/counters/schema/',
  'measures/reading.',
  'mikro-orm/',
  'named-rows/',
  'tables/invalidation/',
  'tables/shared-rows/',
  'tables/snapshot/row-writes.',
];
/** Where another patch of the minor version runs every quick test, the first needs few. Other folders run the core. */
const TESTS = { 6.6: [''], '6.6.0': ['mikro-orm/'], '7.2.0': ['mikro-orm/'] };

const all = readdirSync('compat').filter((name) => existsSync(`compat/${name}/package.json`));
const args = process.argv.slice(2);
const chosen = args.filter((arg) => all.includes(arg));
const vitestArgs = args.filter((arg) => !all.includes(arg));

/** In place of the deep suites, every version runs test/mikro-orm/older-versions.test.ts. */
const usualTests = (version) => ['--mode=quick', ...(TESTS[version] ?? CORE_TESTS).map((name) => `test/${name}`)];

function passesOn(version) {
  const home = `compat/${version}`;
  const copy = `${home}/copy`;
  if (!existsSync(`${home}/node_modules`)) execSync('npm ci --ignore-scripts', { cwd: home, stdio: 'inherit' });
  rmSync(copy, { recursive: true, force: true });
  for (const name of ['src', 'test', 'examples/opentelemetry', 'vitest.config.ts', 'tsconfig.json']) {
    cpSync(name, `${copy}/${name}`, { recursive: true });
  }
  const tests = vitestArgs.length > 0 ? vitestArgs : usualTests(version);
  const { dependencies } = JSON.parse(readFileSync(`${home}/package.json`, 'utf8'));
  const env = { ...process.env, EXPECT_MIKRO_ORM: version, ORM_PACKAGES: Object.keys(dependencies).join() };
  console.log(`\nMikroORM ${dependencies['@mikro-orm/core']}`);
  const { status } = spawnSync('vitest', ['run', ...tests], { cwd: copy, stdio: 'inherit', env });
  rmSync(copy, { recursive: true });
  return status === 0;
}

const failed = (chosen.length > 0 ? chosen : all).filter((version) => !passesOn(version));
if (failed.length > 0) console.error(`Tests failed on MikroORM ${failed.join(', ')}.`);
process.exitCode = failed.length > 0 ? 1 : 0;
