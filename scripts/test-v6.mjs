// Runs the test suite on MikroORM 6. A copy of it goes under compat/, where imports find that version first.
import { execSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, rmSync } from 'node:fs';

const COPY = 'compat/copy';
if (!existsSync('compat/node_modules')) execSync('npm ci --ignore-scripts', { cwd: 'compat', stdio: 'inherit' });
rmSync(COPY, { recursive: true, force: true });
for (const name of ['src', 'test', 'examples/opentelemetry', 'vitest.config.ts', 'tsconfig.json']) {
  cpSync(name, `${COPY}/${name}`, { recursive: true });
}
const { status } = spawnSync('vitest', ['run', ...process.argv.slice(2)], {
  cwd: COPY,
  stdio: 'inherit',
  env: { ...process.env, EXPECT_MIKRO_ORM: '6' },
});
rmSync(COPY, { recursive: true });
process.exitCode = status ?? 1;
