import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { memo } from '../../../src/derived.ts';
import { deliverMessage } from '../../../src/freshness/stores/message.ts';
import { postgresStore } from '../../../src/index.ts';
import { redisStore } from '../../../src/redis.ts';
import { TTL } from '../../support/blog.ts';
import { edit, products } from '../../support/products.ts';
import { hasRedis, startStandalone } from '../../support/redis.ts';
import { nextEvent } from '../../support/world.ts';

const LOOKUPS = ['sku=k1', 'sku=k2', 'sku=new', 'shelf=b', 'shelf=c'];
const RENAMED = ['sku=k2', 'sku=new', 'shelf=b'];
const pushOf = (cache) =>
  nextEvent(cache, 'invalidate', ({ cause, tables }) => cause === 'push' && tables?.includes('product'));

/** A reader that holds the lookups, and a writer in another process. `heard` resolves once the reader has the push. */
async function pair(store, writerOptions, model) {
  const world = await products({ cache: { store }, ...model });
  const writer = await world.spawn(writerOptions);
  await writer.cache.warm();
  await world.cold(LOOKUPS);
  const heard = (write) => Promise.all([pushOf(world.cache), write(writer.orm.em.fork(), world.Product)]);
  return { ...world, writer, heard };
}

function testPush(openStore) {
  test('a flush drops the same keys in the other process', async () => {
    const { heard, cold } = await pair(await openStore());
    await heard((em, Product) => edit(em, Product, { 2: { sku: 'new' } }));
    expect(await cold(LOOKUPS)).toEqual(RENAMED);
  });

  test('a write that is not by key drops all there, and so does a commit with one such write', async () => {
    const { heard, cold } = await pair(await openStore());
    await heard((em, Product) =>
      em.transactional(async (tx) => {
        await tx.nativeUpdate(Product, 2, { sku: 'new' });
        await tx.nativeUpdate(Product, { shelf: 'a' }, { name: 'X' });
      }),
    );
    expect(await cold(LOOKUPS)).toEqual(LOOKUPS);
  });

  test('so does a commit in which another statement may have reached the table', async () => {
    const more = `create function touch() returns void language sql as $$ update product set name = 'X' where id = 1 $$`;
    const { heard, cold } = await pair(await openStore(), {}, { more });
    await heard((em, Product) =>
      em.transactional((tx) => tx.nativeUpdate(Product, 2, { sku: 'new' }).then(() => tx.execute('select touch()'))),
    );
    expect(await cold(LOOKUPS)).toEqual(LOOKUPS);
  });

  test('so do more keys than a message holds', async () => {
    const { heard, cold, writer } = await pair(await openStore());
    const rows = Array.from({ length: 9000 }, (_, i) => ({ sku: i ? `sku-${i}` : 'new', shelf: 'far' }));
    await heard((em, Product) => em.insertMany(Product, rows));
    expect([await cold(LOOKUPS), writer.warnings]).toEqual([LOOKUPS, []]);
  });

  test('what else depends on the table is expired whole', async () => {
    const { heard, cold, fork, Product } = await pair(await openStore());
    const count = memo({ dependsOn: [Product] }, (em) => em.count(Product));
    expect(await count.using(fork())()).toBe(4);
    await heard((em) => em.nativeDelete(Product, 2));
    expect([await count.using(fork())(), await cold(LOOKUPS)]).toEqual([3, ['sku=k2', 'shelf=b']]);
  });
}

describe('LISTEN/NOTIFY', () => testPush(() => postgresStore({ listen: true })));

describe.skipIf(!hasRedis)('Redis', () => {
  async function openRedis(options) {
    const redis = await startStandalone();
    onTestFinished(() => redis.stop());
    if (options) await redis.call('acl', 'setuser', 'default', ...options);
    const client = new Redis(redis.options);
    onTestFinished(() => client.disconnect());
    return { client, store: (own) => redisStore(client, { timeout: 5000, ...own }) };
  }
  const channelOf = ({ orm }) => `finder-cache:v1:${orm.config.get('dbName')}`;

  /** Gives the messages that `write` publishes, as text. */
  async function overhear(client, world, count, write) {
    const spy = client.duplicate();
    onTestFinished(() => spy.disconnect());
    await spy.subscribe(channelOf(world));
    const texts = [];
    const all = new Promise((resolve) => spy.on('message', (_, text) => texts.push(text) === count && resolve()));
    await Promise.all([all, write()]);
    return texts;
  }

  testPush(async () => (await openRedis()).store());

  test('the rows outlast later checks, in the reader and in the writer', async () => {
    const world = await pair((await openRedis()).store());
    const inWriter = world.coldIn(world.writer);
    await inWriter(LOOKUPS);
    for (const name of ['a', 'b', 'c']) {
      await world.heard((em, Product) => em.nativeUpdate(Product, 4, { name }));
      world.clock.advance(TTL);
      // An absence lasts only until the next check.
      for (const cold of [world.cold, inWriter]) expect(await cold(LOOKUPS)).toEqual(['sku=new', 'shelf=c']);
    }
  });

  test('a lost message ends in dropping all at the next check, whatever arrives after it', async () => {
    const { store } = await openRedis();
    const { heard, cold, clock, spawn, Product } = await pair(store());
    const mute = await spawn({ store: store({ push: false }) });
    await heard((em) => em.nativeUpdate(Product, 4, { name: 'Before' }));
    await mute.orm.em.fork().nativeUpdate(Product, 1, { name: 'Lost' });
    await heard((em) => em.nativeUpdate(Product, 4, { name: 'After' }));
    clock.advance(TTL);
    expect(await cold(LOOKUPS)).toEqual(LOOKUPS);
  });

  /** A process that hears only what the test passes on, and the messages of three renames that it has missed. */
  async function relayed() {
    const { client, store } = await openRedis();
    const world = await pair(store());
    const relay = { afterRead() {} };
    const open = (host) => {
      const session = store({ push: false }).open(host);
      relay.deliver = (at) => deliverMessage(host, '', texts[at]);
      const read = (tables) => session.read(tables).finally(() => setImmediate(relay.afterRead));
      return { read, bump: (tables) => session.bump(tables), close: () => session.close() };
    };
    const cold = world.coldIn(await world.spawn({ store: { name: 'relayed', open } }));
    await cold(LOOKUPS);
    const texts = await overhear(client, world, 3, async () => {
      for (const sku of ['x', 'y', 'new']) await world.fork().nativeUpdate(world.Product, 2, { sku });
    });
    world.clock.advance(TTL);
    return { relay, cold };
  }

  test('messages may arrive in any order, or twice', async () => {
    const { relay, cold } = await relayed();
    for (const at of [2, 0, 1, 2]) relay.deliver(at);
    expect(await cold(LOOKUPS)).toEqual(RENAMED);
  });

  test('or just after the check that has read their token', async () => {
    const { relay, cold } = await relayed();
    relay.deliver(0);
    relay.afterRead = () => [1, 2].map(relay.deliver);
    expect(await cold(LOOKUPS)).toEqual(RENAMED);
  });

  test('the message is as documented, and has no value of a column that is no key', async () => {
    const { client, store } = await openRedis();
    const world = await pair(store());
    const token = () => client.hget(channelOf(world), 'product');
    const old = await token();
    const [text] = await overhear(client, world, 1, () =>
      edit(world.fork(), world.Product, { 2: { sku: 'new', name: 'Secret' } }),
    );
    const writes = [{ where: { id: 2 }, set: ['sku', 'name'], row: { id: 2, sku: 'new' } }];
    expect(JSON.parse(text)).toEqual({
      v: 1,
      from: expect.any(String),
      tables: ['product'],
      rows: { product: { writes, tokens: [old, await token()] } },
    });
  });

  test.each([
    '7',
    '{"product":null}',
    '{"product":{"writes":{}}}',
    '{"product":{"writes":[{}]}}',
    '{"product":{"writes":[{"where":{"id":[2]}}]}}',
    '{"product":{"writes":[{"where":{"id":2},"later":true}]}}',
    '{"product":{"writes":[{"where":{"id":"two"}}]}}',
    '{"brand":{"writes":[]}}',
  ])('rows that are not understood drop all: %s', async (rows) => {
    const { client, store } = await openRedis();
    const world = await pair(store());
    await world.heard(() => client.publish(channelOf(world), `{"v":1,"tables":["product"],"rows":${rows}}`));
    expect(await world.cold(LOOKUPS)).toEqual(LOOKUPS);
  });

  test('where MULTI is forbidden the token is still replaced, and the rows last until the next check', async () => {
    const { heard, cold, clock, writer } = await pair((await openRedis(['-multi', '-exec'])).store());
    await heard((em, Product) => em.nativeUpdate(Product, 2, { sku: 'new' }));
    expect(await cold(LOOKUPS)).toEqual(RENAMED);
    clock.advance(TTL);
    expect([await cold(LOOKUPS), writer.warnings]).toEqual([LOOKUPS, []]);
  });
});
