// For Vitest's `setupFiles`: runs every test, with its `beforeEach` and `afterEach` hooks, inside `testing()`.
import { aroundEach } from 'vitest';
import { testing } from './scopes.ts';

aroundEach((runTest) => testing(runTest, { processWide: true }));
