import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { id, TTL, text } from '../../support/plans.ts';
import { startProxy } from '../../support/proxy.ts';
import { createWorld } from '../../support/world.ts';

/** The reasons for which RDS Proxy's manual says that it pins a PostgreSQL connection, among those that could arise. */
const PINS = {
  setting: (sql) => /^\s*(?:set|reset|discard)\b|\bset_config\(/i.test(sql),
  cursor: (sql) => /^\s*declare\b/i.test(sql),
  length: (sql) => Buffer.byteLength(sql) > 16_000,
  other: (sql) => /^\s*(?:prepare|execute|listen|create temp)|pg_advisory_lock|nextval/i.test(sql),
};

/** Warms, checks, writes and reads thirty related tables, a large one and a view. Gives the reasons that it met. */
async function reasonsWith(options) {
  const small = (name, more) => cached(new EntitySchema({ name, properties: { id, code: text, ...more } }));
  const [Large, Listed] = [small('Large'), small('Listed')];
  const large = { kind: 'm:1', entity: () => Large };
  const entities = [Large, Listed, ...Array.from({ length: 30 }, (_, i) => small(`T${i}`, { large }))];
  const seed = `insert into large select i, repeat('x', 200) from generate_series(1, 6000) i;
    insert into t0 values (1, 'a', 1); drop table listed; create view listed as select id, code from t0`;
  const world = await createWorld({ entities, seed });
  const proxy = await startProxy();
  const { cache, orm, sent } = await world.spawn(options, { clientUrl: proxy.through(world.clientUrl) });
  const read = () => orm.em.fork().findOne(entities[2], { large: { code: { $like: 'x%' } } }, { populate: ['large'] });
  await cache.warm();
  expect(await sent(read)).toEqual([]);
  world.clock.advance(TTL);
  await cache.warm();
  await orm.em.fork().transactional((em) => em.nativeUpdate(entities[2], 1, { code: 'b' }));
  expect([(await read()).code, (await cache.finder(Listed).find(1)).code, await sent(read)]).toEqual(['b', 'b', []]);
  return Object.keys(PINS).filter((reason) => proxy.statements.some(PINS[reason]));
}

test('by default, some of its statements are of kinds that pin a connection to a proxy', async () => {
  expect(await reasonsWith({})).toEqual(['setting', 'cursor', 'length']);
});

test('with avoidPinning, none is', async () => {
  expect(await reasonsWith({ avoidPinning: true })).toEqual([]);
});
