// The time to import the package, in fresh processes that take turns.
import { execFileSync } from 'node:child_process';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';

/** A case whose one operation is a new process. That imports `loaded` first, and is timed only for `name`. */
const importing =
  (name, loaded = []) =>
  () => {
    const program = `
      for (const name of ${JSON.stringify(loaded)}) await import(name);
      const started = performance.now();
      await import('${name}');
      process.stdout.write(String(performance.now() - started));`;
    const options = { cwd: new URL('../..', import.meta.url), input: program };
    return { done: 1, elapsed: Number(execFileSync(process.execPath, ['--input-type=module'], options)) };
  };

const [ROOT, CORE, DRIVER] = ['mikro-orm-finder-cache', '@mikro-orm/core', '@mikro-orm/postgresql'];
const cases = {
  [DRIVER]: importing(DRIVER),
  'the root, after the core': importing(ROOT, [CORE]),
  'the root, after the driver': importing(ROOT, [DRIVER]),
  'counters, after the root': importing(`${ROOT}/counters`, [DRIVER, ROOT]),
};
const samples = await race(cases, { rounds: 31 });
printTimes('An import, with its dependencies', samples);
printRatio(samples, 'the root, after the core', DRIVER, 0.15);
printRatio(samples, 'the root, after the driver', DRIVER);
