// Queries that an application repeats, each in a request of its own, beside a result cache that hits every time.
import { FinderCache, finderCache } from 'mikro-orm-finder-cache';
import { createDirectory, createDirectoryTables, EVERYDAY_READS } from '../support/directory.ts';
import { openOrm } from '../support/model.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes } from '../support/report.ts';
import { inRequests } from '../support/requests.ts';

await createDirectoryTables();
const [model, plain] = [createDirectory(finderCache), createDirectory()];
const [orm, other] = [await openOrm(model, new FinderCache()), await openOrm(plain)];

const cases = {};
for (const [name, read] of Object.entries(EVERYDAY_READS)) {
  const caseOf = (owner, send) => inRequests(owner, async (n) => (await send(...read(n))).length > 0);
  cases[`${name}, result cache`] = caseOf(other, (entity, where, options) =>
    other.em.find(plain[entity], where, { ...options, cache: 3_600_000 }),
  );
  cases[`${name}, em.find`] = caseOf(orm, (entity, where, options) => orm.em.find(model[entity], where, options));
  cases[`${name}, query`] = caseOf(orm, (entity, where, options) => model[entity].finderCache().query(where, options));
}

const samples = await race(cases, { rounds: Number(process.env.ROUNDS ?? 41), ms: 40, warmUp: 10 });
printTimes('A repeated query, in a request', samples);
for (const name of Object.keys(EVERYDAY_READS)) {
  printRatio(samples, `${name}, em.find`, `${name}, result cache`, 1);
  printRatio(samples, `${name}, query`, `${name}, result cache`, 0.2);
}
await Promise.all([orm.close(), other.close()]);
