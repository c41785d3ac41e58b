import { globSync } from 'node:fs';
import { defineConfig } from 'vitest/config';

/** Long seeded runs, and fleets of processes. Without a mode, every test runs. */
const DEEP = 'test/**/*.deep.test.ts';

/** Each of these files gets a process of its own. */
const ALONE = [
  // A seed that fails must fail again when its file is run by itself.
  DEEP,
  // They test what happens first in a process, or change it for good.
  'test/base/opentelemetry.test.ts',
  'test/tables/context/scopes.test.ts',
  'test/extension/hooks/schema-diff.test.ts',
  'test/extension/lifecycle/*.test.ts',
];
/** Counters stay defined until the process ends, and the other tests must pass where none is. */
const COUNTERS = ['test/measures/counters/**/*.test.ts'];

export default defineConfig(({ mode }) => {
  const files = globSync(mode === 'deep' ? DEEP : 'test/**/*.test.ts', { exclude: mode === 'quick' ? [DEEP] : [] });
  const project = (name: string, patterns: string[], exclude: string[], isolate: boolean) => ({
    test: {
      name,
      include: globSync(patterns, { exclude }).filter((file) => files.includes(file)),
      // Files that share a process share its compiled code, which a new one takes seconds to build up.
      isolate,
      setupFiles: ['test/support/file-setup.ts'],
      fsModuleCache: true,
      // The seeded runs are bound by the processor, so a busy machine slows them many times over.
      testTimeout: mode === 'quick' ? 60_000 : 900_000,
      hookTimeout: 60_000,
    },
  });
  return {
    test: {
      globalSetup: ['test/support/global-setup.ts'],
      // One more than two cores, as each test also waits for the database.
      maxWorkers: 3,
      projects: [
        project('cache', ['test/**/*.test.ts'], [...ALONE, ...COUNTERS], false),
        project('counters', COUNTERS, ALONE, false),
        project('alone', ALONE, [], true),
      ],
    },
  };
});
