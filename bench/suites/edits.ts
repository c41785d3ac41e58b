// A table of a million rows in mode: 'rows' that is edited while it is read.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { RequestContext } from '@mikro-orm/core';
import { heap } from '../support/figures.ts';
import { CREATE_POSTCODES, MAX_ROWS, ROWS, zipfFrom } from '../support/postcodes.ts';
import { race } from '../support/race.ts';
import { printRatio, printTimes, printValue } from '../support/report.ts';
import { openSide } from './edits-side.ts';

const [READS, READS_PER_WRITE, READS_PER_REQUEST, CLIENTS] = [300_000, 100, 10, 8];

async function writerInAnotherProcess(store) {
  const child = fork(new URL('edits-side.ts', import.meta.url), [store]);
  await once(child, 'message');
  const waiting = [];
  child.on('message', (n) => waiting[n]());
  return {
    write: () => new Promise((resolve) => child.send(waiting.push(resolve) - 1)),
    close: () => child.disconnect(),
  };
}

/** The clock moves 1 ms at each read, so the default ttl passes every 60 000 reads on any machine. */
async function readBeside(side, time, write) {
  const nextId = zipfFrom(20261221);
  const byCode = side.cache.finder(side.Postcode, 'code');
  let started = 0;
  async function client() {
    while (started < READS) {
      started += READS_PER_REQUEST;
      time.now += READS_PER_REQUEST;
      const writing = started % READS_PER_WRITE === 0 && write?.();
      const request = () =>
        Promise.all(Array.from({ length: READS_PER_REQUEST }, () => byCode.findOrFail(`PC${nextId()}`)));
      await Promise.all([RequestContext.create(side.orm.em, request), writing]);
    }
  }
  await Promise.all(Array.from({ length: CLIENTS }, client));
}

async function hitRate(store, openWriter) {
  const time = { now: 0 };
  const side = await openSide(store, () => time.now);
  const writer = await openWriter?.(side);
  await readBeside(side, time, writer?.write);
  const { hits } = side.cache.stats().Postcode;
  await writer?.close?.();
  await side.close();
  return (100 * hits) / READS;
}

const uncached = await openSide();
await uncached.orm.em.execute(CREATE_POSTCODES);

console.log(`\nHits of ${READS} Zipf reads of ${ROWS} rows, maxRows ${MAX_ROWS}, with a write per ${READS_PER_WRITE}`);
for (const store of ['PostgreSQL', 'PostgreSQL with listen', 'Redis']) {
  const quiet = await hitRate(store);
  printValue(`${store}, no writes`, quiet, '%');
  const writers = {
    'this process': ({ write }) => ({ write }),
    ...(store !== 'PostgreSQL' && { 'another process': () => writerInAnotherProcess(store) }),
  };
  for (const [name, openWriter] of Object.entries(writers))
    printValue(
      `  share of those hits that is lost to writes by ${name}`,
      100 * (1 - (await hitRate(store, openWriter)) / quiet),
      '%',
      10,
    );
}

const time = { now: 0 };
const full = await openSide('PostgreSQL', () => 0);
await readBeside(full, time);
const before = await heap();
const repeat = (write) => async (count) => {
  for (let i = 0; i < count; i++) await write();
  return count;
};
const cases = { 'a write, uncached': repeat(uncached.write), 'a write, rows mode': repeat(full.write) };
const samples = await race(cases, { rounds: 21, ms: 100 });
printTimes(`With ${full.cache.stats().Postcode.rows} rows held`, samples);
printRatio(samples, 'a write, rows mode', 'a write, uncached');
printValue('heap that writes by two keys add', ((await heap()) - before) / 2 ** 20, 'MiB');

await uncached.orm.em.execute('drop table postcode');
await Promise.all([full.close(), uncached.close()]);
