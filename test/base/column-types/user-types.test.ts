// Types whose name does not say how they compare.
import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { id, TTL } from '../../support/plans.ts';
import { VERSION } from '../../support/version.ts';
import { createWorld, json } from '../../support/world.ts';

const HIDDEN = 'create schema ext; create extension citext schema ext';
const NAMES = ['Team', 'team', 'alpha', 'Beta', 'TEAMS'];

async function labels({ before, columnType, rows = NAMES, entities = [], seed = '' }) {
  const Label = cached(new EntitySchema({ name: 'Label', properties: { id, name: { type: 'string', columnType } } }));
  const world = await createWorld({
    entities: [Label, ...entities],
    before,
    seed: `insert into label values ${rows.map((name, i) => `(${i + 1}, '${name}')`)}; ${seed}`,
  });
  await world.cache.warm();
  const outcome = (read, orm) => read(orm.em.fork()).then(json, () => 'refused');
  /** Checks `read` against the uncached ORM, and gives the statements that it sent. */
  const agrees = async (read) => {
    const expected = await outcome(read, world.oracle);
    return world.sent(async () => expect(await outcome(read, world.orm)).toEqual(expected));
  };
  const finds = (name) => agrees((em) => em.find(Label, { name }, { orderBy: { id: 1 } }));
  const byName = world.cache.finder(Label, 'name');
  return { ...world, Label, agrees, finds, byName };
}

const ids = (rows) => rows.map((row) => row.id);

describe.for([
  ['off the search path', HIDDEN, 'ext.citext', [2]],
  ['below a domain on the search path', `${HIDDEN}; create domain word as ext.citext`, 'word', [2]],
  [
    'below a domain off it',
    'create extension citext; create schema d; create domain d.word as citext',
    'd.word',
    [1, 2],
  ],
])('citext %s', ([, before, columnType, teams]) => {
  test('is compared, sorted and grouped as SQL does it', async () => {
    const { Label, agrees, finds, byName, sent } = await labels({ before, columnType });
    expect(await sent(async () => expect(ids(await byName.findAll('team'))).toEqual(teams))).toEqual([]);
    for (const name of [
      'team',
      'Team',
      { $ne: 'team' },
      { $in: ['team', 'Beta'] },
      { $like: 'te%' },
      { $ilike: 'te%' },
    ]) {
      expect(await finds(name)).toEqual([]);
    }
    await finds('beta');
    for (const name of [{ $gt: 'team' }, { $gte: 'Team' }, { $lte: 'team' }, { $ne: null }]) {
      await agrees((em) => em.find(Label, { name }, { orderBy: { name: 'asc', id: 'asc' } }));
    }
    if (VERSION >= 7.2) await agrees((em) => em.countBy(Label, 'name'));
  });
});

test('citext off the search path joins as text, though its foreign key ignores case', async () => {
  const code = { type: 'string', columnType: 'ext.citext', primary: true };
  const Club = cached(new EntitySchema({ name: 'Club', properties: { code, rank: { type: 'integer' } } }));
  const Fan = cached(new EntitySchema({ name: 'Fan', properties: { id, club: { kind: 'm:1', entity: () => Club } } }));
  const seed = `insert into club values ('Team', 1); insert into fan values (1, 'Team'), (2, 'team')`;
  const { agrees } = await labels({ before: HIDDEN, columnType: 'text', entities: [Club, Fan], seed });
  await agrees((em) => em.count(Club, { code: 'team' }));
  await agrees((em) => em.findOne(Club, 'team'));
  await agrees((em) => em.find(Fan, { club: { rank: 1 } }));
  for (const strategy of ['joined', 'select-in'])
    await agrees((em) => em.findAll(Fan, { populate: ['club'], strategy }));
});

test('citext follows its extension onto the search path, and a transaction that puts it there', async () => {
  const { Label, byName, orm, sql, clock } = await labels({
    before: HIDDEN,
    columnType: 'ext.citext',
    rows: ['Team', 'x'],
  });
  await orm.em.fork().transactional(async (em) => {
    await em.execute('set local search_path = public, ext');
    expect(ids(await byName.using(em).findMany(['team', 'x']))).toEqual([1, 2]);
  });
  await sql('alter extension citext set schema public');
  clock.advance(TTL);
  expect(await orm.em.fork().count(Label, { name: 'team' })).toBe(1);
});

test.for([
  ['a domain named citext', 'create domain citext as text', 'citext', NAMES],
  ['a composite named citext', 'create type citext as (word text)', 'citext', ['(Team)', '(team)']],
  ['a range named text', 'create schema s; create type s.text as range (subtype = int)', 's.text', ['[1,2)', '[1,3)']],
  ['a composite named uuid', 'create schema s; create type s.uuid as (n numeric)', 's.uuid', ['(1.0)', '(1)']],
  ['"char"', '', '"char"', ['t', 'T']],
  [
    'a domain with an equality of its own',
    `create domain word as text;
     create function same(word, word) returns bool immutable language sql as 'select lower($1) = lower($2)';
     create operator = (leftarg = word, rightarg = word, function = same)`,
    'word',
    NAMES,
  ],
])('%s is not taken for a type that it resembles', async ([, before, columnType, rows]) => {
  const { finds, byName, sql } = await labels({ before, columnType, rows });
  for (const name of [...rows, 'TEAM', 'team', '[1, 2)']) {
    await finds(name);
    await finds({ $like: name });
  }
  const expected = await sql(`select id from label where name = '${rows[1]}' order by id`).catch(() => undefined);
  if (expected) expect(ids(await byName.findAll(rows[1]))).toEqual(ids(expected));
});
