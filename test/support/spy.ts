import { onTestFinished, vi } from 'vitest';

/** A spy that is removed when the test ends, as test files share a process. */
export function spy(target, name) {
  const mock = vi.spyOn(target, name);
  onTestFinished(() => mock.mockRestore());
  return mock;
}
