import { EntitySchema } from '@mikro-orm/core';
import { Redis } from 'ioredis';
import { cached, FinderCache, postgresStore } from '../../src/index.ts';
import { redisStore } from '../../src/redis.ts';

export function cliEntities(table) {
  class Status {}
  const id = { type: 'integer', primary: true };
  const properties = { id, code: { type: 'string', unique: true }, tier: { type: 'integer' } };
  const Plan = cached(new EntitySchema({ name: 'Plan', properties }), table);
  const others = ['Unit', 'Post', 'Event'].map((name) => new EntitySchema({ name, properties: { id } }));
  return { Plan, entities: [Plan, new EntitySchema({ class: Status, properties: { id } }), ...others] };
}

export async function config({ database = 'postgresql', connection, table, listen, redis }) {
  const { defineConfig } = await import(`@mikro-orm/${database}`);
  const store = redis ? redisStore(new Redis(redis).on('error', () => {})) : listen && postgresStore({ listen });
  const { entities } = cliEntities(table);
  return defineConfig({ ...connection, entities, debug: true, extensions: [new FinderCache({ store })] });
}
