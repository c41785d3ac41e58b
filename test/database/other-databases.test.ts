import { EntitySchema, IsolationLevel } from '@mikro-orm/core';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { cached, postgresStore } from '../../src/index.ts';
import { redisStore } from '../../src/redis.ts';
import { isMissing, OTHER_DATABASES } from '../support/databases.ts';
import { hasRedis, startStandalone } from '../support/redis.ts';
import { createWorld, nextEvent } from '../support/world.ts';

const id = { type: 'integer', primary: true, autoincrement: false };
const plan = (properties, options) =>
  cached(new EntitySchema({ name: 'Plan', properties: { id, code: { type: 'string' }, ...properties } }), options);
const SEED = `insert into plan (id, code) values (1, 'free'), (2, 'team')`;

for (const database of OTHER_DATABASES) {
  describe.skipIf(isMissing(database))(database, () => {
    test('lookups send no SQL, and a write is seen at once', async () => {
      const Plan = plan({}, { caseInsensitive: ['code'] });
      const { orm, cache, sent } = await createWorld({ database, entities: [Plan], seed: SEED });
      await cache.warm();
      const statements = await sent(async () => {
        expect((await Plan.finderCache('code').find('TEAM')).id).toBe(2);
        expect((await Plan.finderCache().find('1')).code).toBe('free');
        expect(await Plan.finderCache().find('1abc')).toBeNull();
        expect((await orm.em.fork().findOne(Plan, { code: 'team' })).id).toBe(2);
      });
      expect(statements).toEqual([]);
      await orm.em.fork().execute('update `plan` set code = ? where id = 1', ['basic']);
      expect((await Plan.finderCache().find(1)).code).toBe('basic');
    });

    test.skipIf(!hasRedis)('a write reaches another cache through Redis', async () => {
      const server = await startStandalone();
      const redis = new Redis(server.options);
      onTestFinished(() => redis.quit().then(server.stop));
      const Plan = plan();
      const writer = await createWorld({ database, entities: [Plan], seed: SEED, cache: { store: redisStore(redis) } });
      const { cache } = await writer.spawn();
      await cache.warm();
      const pushed = nextEvent(cache, 'invalidate');
      await writer.orm.em.fork().nativeUpdate(Plan, 1, { code: 'basic' });
      await pushed;
      expect((await cache.finder(Plan).find(1)).code).toBe('basic');
    });

    test('the PostgreSQL store is refused at start-up', async () => {
      const world = createWorld({ database, entities: [plan()], cache: { store: postgresStore() } });
      await expect(world).rejects.toThrow('postgresStore() needs PostgreSQL');
    });

    test('a transaction reads from memory only at read committed', async () => {
      const Plan = plan();
      const { orm, cache, sent } = await createWorld({ database, entities: [Plan], seed: SEED });
      await cache.warm();
      const count = (options) => orm.em.fork().transactional(() => sent(() => Plan.finderCache().find(1)), options);
      expect(await count({})).toHaveLength(1);
      // SQLite has no such level.
      if (database === 'sqlite') return;
      expect(await count({ isolationLevel: IsolationLevel.READ_COMMITTED })).toHaveLength(0);
    });
  });
}
