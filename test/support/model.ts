import { EntitySchema, IsolationLevel } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { expect } from 'vitest';
import { cached } from '../../src/index.ts';
import { createWorld, json } from './world.ts';

const TTL = 1000;
const CODES = ['a', 'b', 'c', 'd'];

const id = fc.integer({ min: 1, max: 4 });
const write = fc.record({
  how: fc.constantFrom('flush', 'upsert', 'nativeUpdate', 'nativeDelete', 'execute', 'cascade'),
  id,
  code: fc.constantFrom(...CODES),
  value: fc.integer({ min: 0, max: 99 }),
});
const read = fc.oneof(
  fc.record({ by: fc.constant('id'), keys: fc.array(id, { minLength: 1, maxLength: 3 }) }),
  fc.record({ by: fc.constant('code'), keys: fc.array(fc.constantFrom(...CODES), { minLength: 1, maxLength: 2 }) }),
);
const step = (type, fields, weight = 1) => ({ weight, arbitrary: fc.record({ type: fc.constant(type), ...fields }) });
const steps = fc.array(
  fc.oneof(
    step('read', { read }, 5),
    step('write', { write }, 2),
    step('outside', { write }),
    step('tick', { ms: fc.constantFrom(1, TTL / 2, TTL) }),
    step('transaction', { write, read, savepoint: fc.boolean(), commit: fc.boolean(), repeatableRead: fc.boolean() }),
    step('race', { write, read }),
  ),
  { minLength: 5, maxLength: 20, size: 'max' },
);

/**
 * The ids and codes for which a write in this process ends an earlier state, even in rows mode: each written row's id,
 * the code that the row had in that state, and a code that the write has given it.
 */
function keysWritten(earlier, before, after) {
  return [1, 2, 3, 4].flatMap((id) => {
    const [held, old, now] = [earlier, before, after].map((rows) => rows.find((row) => row.id === id));
    if (JSON.stringify(old) === JSON.stringify(now)) return [];
    return [id, held?.code, now?.code === old?.code ? undefined : now?.code];
  });
}

/**
 * Runs random writes, transactions, races, clock steps and lookups. Every answer must be what uncached MikroORM
 * gave at some moment that the staleness table allows. Returns how many lookups sent no SQL.
 */
export async function checkModel({ database, table, cache, numRuns, seesOutside = true }) {
  const integer = { type: 'integer' };
  const Group = new EntitySchema({
    name: 'Group',
    tableName: 'grp',
    properties: { id: { ...integer, primary: true } },
  });
  const group = { kind: 'm:1', entity: () => Group, deleteRule: 'cascade' };
  const properties = { id: { ...integer, primary: true }, code: { type: 'string' }, value: integer, group };
  const Item = cached(new EntitySchema({ name: 'Item', properties }), { ttl: TTL, expiresIn: 3 * TTL, ...table });
  const world = await createWorld({ entities: [Group, Item], cache, database });
  const { orm, oracle, clock } = world;
  const outsideBound = seesOutside ? TTL : 3 * TTL;

  const apply = async (em, { how, id, code, value }) => {
    const row = { id, code, value, group: 1 + (id % 2) };
    if (how === 'upsert') await em.upsert(Item, row, { disableIdentityMap: true });
    else if (how === 'nativeUpdate') await em.nativeUpdate(Item, { id }, { code, value });
    else if (how === 'nativeDelete') await em.nativeDelete(Item, { id });
    else if (how === 'execute') await em.execute('update item set value = ? where code = ?', [value, code]);
    else if (how === 'cascade') {
      await em.nativeDelete(Group, { id: row.group });
      await em.insert(Group, { id: row.group });
    } else {
      em.clear();
      const item = await em.findOne(Item, id, { refresh: true });
      if (item) Object.assign(item, { code, value });
      else em.create(Item, row);
      await em.flush();
    }
  };
  const byId = (rows) => json(rows).sort((a, b) => a.id - b.id);
  const lookUp = async (finder, { by, keys }) =>
    by === 'id'
      ? (await finder.findMany(keys)).map((row) => byId(row ? [row] : []))
      : Promise.all(keys.map(async (key) => byId(await finder.findAll(key))));

  let fromMemory = 0;
  const run = async (script) => {
    await oracle.em.fork().execute('delete from grp');
    await oracle.em.fork().execute('insert into grp values (1), (2)');
    await oracle.em
      .fork()
      .execute(`insert into item (id, code, value, group_id) values (1, 'a', 0, 2), (2, 'b', 0, 1)`);
    world.cache.reset();
    /** The states that may still be served, oldest first, each with the time at which it stops being allowed. */
    let states = [];
    const record = async (own) => {
      const rows = byId(await oracle.em.fork().findAll(Item));
      const changed = JSON.stringify(rows) !== JSON.stringify(states.at(-1)?.rows);
      const dropsAll = own && changed && table?.mode !== 'rows';
      for (const state of states) {
        state.until = Math.min(state.until, dropsAll ? 0 : clock() + outsideBound);
        if (own) state.dropped.push(...keysWritten(state.rows, states.at(-1).rows, rows));
      }
      states = [...states, { rows, until: Infinity, dropped: [] }];
    };
    const verify = async (query, finder = Item.finderCache(query.by)) => {
      const sent = world.log.length;
      const answers = await lookUp(finder, query);
      if (world.log.length === sent) fromMemory++;
      query.keys.forEach((key, i) => {
        const allowed = states
          .filter(({ until, dropped }) => clock() < until && !dropped.includes(key))
          .map(({ rows }) => rows.filter((row) => row[query.by] === key));
        expect(allowed).toContainEqual(answers[i]);
      });
    };
    await record(true);

    for (const { type, read, write, ms, savepoint, commit, repeatableRead } of script) {
      if (type === 'read') await verify(read);
      else if (type === 'tick') clock.advance(ms);
      else if (type === 'write' || type === 'outside') {
        await apply((type === 'write' ? orm : oracle).em.fork(), write);
        await record(type === 'write');
      } else if (type === 'race') {
        world.cache.reset();
        const pause = world.pauseAfter(/^select .i0.\.\* from .item./);
        const early = lookUp(Item.finderCache(read.by), read);
        await pause.reached;
        await apply(orm.em.fork(), write);
        await record(true);
        pause.resume();
        await early;
        await verify(read);
      } else {
        const em = orm.em.fork();
        await em.begin(
          repeatableRead && database !== 'sqlite' ? { isolationLevel: IsolationLevel.REPEATABLE_READ } : {},
        );
        try {
          await (savepoint ? em.transactional((inner) => apply(inner, write)) : apply(em, write));
          const own = byId(await em.qb(Item).execute());
          const answers = await lookUp(Item.finderCache(read.by).using(em), read);
          if (JSON.stringify(own) !== JSON.stringify(states.at(-1).rows)) {
            expect(answers).toEqual(read.keys.map((key) => own.filter((row) => row[read.by] === key)));
          }
          // SQLite has one connection, and this transaction holds it.
          if (database !== 'sqlite') await verify(read);
        } finally {
          await (commit ? em.commit() : em.rollback());
        }
        await record(true);
        await verify(read);
      }
    }
  };
  await fc.assert(fc.asyncProperty(steps, run), { seed: 20261221, numRuns, endOnFailure: true });
  return fromMemory;
}
