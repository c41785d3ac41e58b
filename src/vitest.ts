// For Vitest's `setupFiles`: runs every test, with its `beforeEach` and `afterEach` hooks, inside `testing()`.
import * as vitest from 'vitest';
import { FinderCacheError } from './base/errors.ts';
import { testing } from './tables/context/scopes.ts';

if (typeof vitest.aroundEach !== 'function') {
  const message = 'This Vitest has no aroundEach(). Upgrade it, or wrap each test in testing().';
  throw new FinderCacheError('UNSUPPORTED', message);
}
vitest.aroundEach((runTest) => testing(runTest, { processWide: true }));
