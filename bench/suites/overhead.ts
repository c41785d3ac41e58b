// The extension wraps prototypes, so an ORM without it needs a process without it.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';

const WORK = ['findOne', 'findAll', 'flush'];
/** The compiler treats each process a little differently, so several pairs take part. */
const PAIRS = Number(process.env.PAIRS ?? 6);
const samples = {};

for (let pair = 0; pair < PAIRS; pair++) {
  const sides = ['with', 'without'].map((side) => [side, fork(new URL('overhead-side.ts', import.meta.url), [side])]);
  await Promise.all(sides.map(([, child]) => once(child, 'message')));
  for (const work of WORK) {
    const cases = sides.map(([side, child]) => [
      `${work} ${side}`,
      async (count) => {
        child.send({ work, count });
        return (await once(child, 'message'))[0];
      },
    ]);
    const times = await race(Object.fromEntries(cases), { rounds: 100, ms: 15, warmUp: 100 });
    for (const [name, values] of Object.entries(times)) samples[name] = [...(samples[name] ?? []), ...values];
  }
  for (const [, child] of sides) child.kill();
}

printTimes('A table that is not cached, with and without the extension', samples);
for (const work of WORK) printRatio(samples, `${work} with`, `${work} without`, 1.02);
