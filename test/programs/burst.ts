// Looks up as fast as it can across the end of a ttl, and prints what it saw. No timer fires meanwhile.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { EntitySchema } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { cached, FinderCache } from '../../src/index.ts';

const TTL = 1500;
const properties = { id: { type: 'integer', primary: true }, slug: { type: 'string' } };
const Category = cached(new EntitySchema({ name: 'Category', properties }), { ttl: TTL });
const cache = new FinderCache();
const orm = await MikroORM.init({ entities: [Category], clientUrl: process.argv[2], extensions: [cache] });
const finder = Category.finderCache();

let clockReads = 0;
const prototype = Object.getPrototypeOf(performance);
const now = prototype.now.bind(performance);
prototype.now = () => {
  clockReads++;
  return now();
};

/** Returns a moment by which the bound has passed, once lookups have stopped reading the clock. */
async function enterBurst() {
  for (;;) {
    await nextTurn();
    cache.reset();
    await finder.load();
    const bound = now() + TTL;
    for (let i = 0; i < 200_000; i++) finder.peek(1);
    const before = clockReads;
    for (let i = 0; i < 100; i++) finder.peek(1);
    if (clockReads === before) return bound;
  }
}

const seen = {};

let bound = await enterBurst();
Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, bound - now() + 1);
seen.afterBlocking = finder.peek(1) ?? null;

bound = await enterBurst();
seen.lateInLoop = 0;
for (let late = false; !late; ) {
  late = now() >= bound;
  if (finder.peek(1) && late) seen.lateInLoop++;
}

bound = await enterBurst();
const { checks } = cache.stats().Category;
while (now() < bound) await finder.find(1);
await finder.find(1);
seen.checksAmongPromises = cache.stats().Category.checks - checks;

await enterBurst();
cache.reset();
seen.afterReset = finder.peek(1) ?? null;

await enterBurst();
await nextTurn();
const before = clockReads;
finder.peek(1);
seen.readsClockNextTurn = clockReads > before;

console.log(JSON.stringify(seen));
await orm.close();
