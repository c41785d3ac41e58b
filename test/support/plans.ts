import { EntitySchema } from '@mikro-orm/core';
import pg from 'pg';
import { onTestFinished } from 'vitest';
import { cached } from '../../src/index.ts';
import { startProxy } from './proxy.ts';
import { until } from './redis.ts';
import { MAJOR } from './version.ts';
import { createWorld } from './world.ts';

export const TTL = 60_000;
export const id = { type: 'integer', primary: true, autoincrement: false };
export const text = { type: 'string' };

/** The ORM's options for these options of a `pg` client. */
export const pgOptions = (options) => ({ driverOptions: MAJOR === 6 ? { connection: options } : options });

const SEED = `insert into plan (id, code) values (1, 'free'), (2, 'team');
insert into country (id, code) values (1, 'no')`;

/** Two cached tables, `plan` and `country`, and `event`, which is not cached. */
export async function plans({ table, properties, schema, seed = '', entities = [], ...rest } = {}) {
  const Plan = cached(
    new EntitySchema({ name: 'Plan', properties: { id, code: text, ...properties }, ...schema }),
    table,
  );
  const Country = cached(new EntitySchema({ name: 'Country', properties: { id, code: text } }));
  const Event = new EntitySchema({
    name: 'Event',
    properties: { id, note: { ...text, type: 'text', nullable: true } },
  });
  const world = await createWorld({
    entities: [Plan, Country, Event, ...entities],
    seed: `${SEED};\n${seed}`,
    ...rest,
  });
  const readers = (one) => ({
    ...one,
    codes: async (em) => {
      const finder = one.cache.finder(Plan);
      return (await (em ? finder.using(em) : finder).all()).map(({ code }) => code).sort();
    },
    code: async (key = 1) => (await one.cache.finder(Plan).find(key))?.code,
    country: async () => (await one.cache.finder(Country).find(1))?.code,
    execute: (sql, params) => one.orm.em.fork().execute(sql, params, 'run'),
  });
  const another = async (options, ormOptions) => readers(await world.spawn(options, ormOptions));
  return {
    ...readers(world),
    Plan,
    Country,
    Event,
    another,
    /** Another process, whose connections pass through a proxy. */
    async proxied(options, ormOptions) {
      const proxy = await startProxy();
      const other = await another(options, { clientUrl: proxy.through(world.clientUrl), ...ormOptions });
      onTestFinished(proxy.cut);
      return { ...other, proxy };
    },
    /** A connection that no ORM knows of, which stays open. */
    async outsider(sql) {
      const client = new pg.Client(world.clientUrl);
      await client.connect();
      onTestFinished(() => client.end());
      await client.query(sql);
      return client;
    },
    /** Resolves once exactly this many statements wait for a lock. */
    blocked: (count = 1) =>
      until(async () => (await world.sql(`${BACKENDS} and wait_event_type = 'Lock'`)).length === count),
    inTransaction: () => world.sql(`${BACKENDS} and state like 'idle in%'`),
  };
}

const BACKENDS = 'select query from pg_stat_activity where datname = current_database()';
