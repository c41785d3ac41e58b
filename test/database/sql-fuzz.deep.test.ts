import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { parseSqlEffects } from '../../src/database/sql/statement-parser.ts';
import { cached, disable, memoryStore } from '../../src/index.ts';
import { isMissing } from '../support/databases.ts';
import { diceFrom } from '../support/random.ts';
import { sqlWriter, TABLES } from '../support/sql-grammar.ts';
import { createWorld } from '../support/world.ts';

const SEED = Number(process.env.FUZZ_SEED ?? 20261221);
const TEXTS = Number(process.env.FUZZ_TEXTS ?? 700);

const BUMP = 'update plain set n = n + 1';
const ROUTINES = {
  postgres: `create function bump() returns int language sql as '${BUMP}; select 1';
    create function fire() returns trigger language plpgsql as 'begin ${BUMP}; return null; end';
    create trigger t after insert on side for each row execute function fire()`,
  mariadb: `create function bump() returns int begin ${BUMP}; return 1; end;
    create trigger t after insert on side for each row ${BUMP}`,
  sqlite: `create trigger t after insert on side begin ${BUMP}; end`,
};

for (const database of ['postgres', 'mariadb', 'sqlite']) {
  // On a store of tokens with a clock that stands still, nothing but reading the SQL can expire a table.
  test.skipIf(isMissing(database))(
    `after any SQL, memory holds what ${database} does`,
    async () => {
      const properties = { id: { type: 'integer', primary: true, autoincrement: false }, n: { type: 'integer' } };
      const entities = TABLES.map((tableName, i) => cached(new EntitySchema({ name: `T${i}`, tableName, properties })));
      const quote = database === 'mariadb' ? '`' : '"';
      const seed = [
        'create table side (id int)',
        'create table owner (id int primary key)',
        ...['side', 'owner'].map((name) => `insert into ${name} values (1), (2)`),
        ...TABLES.map((name) => `insert into ${quote}${name}${quote} values (1, 0), (2, 0)`),
        ROUTINES[database],
      ].join(';\n');
      // With one connection, an uncached read sees what that connection's transaction does.
      const orm = { pool: { min: 0, max: 1 } };
      const world = await createWorld({ database, entities, seed, orm, cache: { store: memoryStore() } });
      const read = async (entity) => (await entity.finderCache().all()).map(({ id, n }) => `${id}=${n}`).sort();
      const state = () => Promise.all(entities.map(read));
      const sent = [];
      const execute = (sql) => sent.push(sql) && world.orm.em.fork().execute(sql, [], 'run');
      const write = sqlWriter(database, diceFrom(SEED));

      const counts = { ran: 0, changed: 0, kept: 0 };
      let before = await state();
      for (let i = 0; i < TEXTS; i++) {
        await execute(write()).then(
          () => counts.ran++,
          () => {},
        );
        // A transaction that has failed can only be ended.
        let actual = await disable(state).catch(() => undefined);
        if (!actual || i % 3 === 0) {
          await execute(actual && i % 2 ? 'commit' : 'rollback').catch(() => {});
          actual = await disable(state);
        }
        for (const entity of entities) if ((await world.sent(() => read(entity))).length === 0) counts.kept++;
        expect(await state(), sent.slice(-6).join('\n----\n')).toEqual(actual);
        if (String(actual) !== String(before)) counts.changed++;
        before = actual;
      }
      // Or the comparison would hold because nothing ran, or because nothing was cached.
      expect(counts.ran).toBeGreaterThan(TEXTS * 0.5);
      expect(counts.changed).toBeGreaterThan(TEXTS * 0.25);
      expect(counts.kept).toBeGreaterThan(TEXTS * 1.2);
      if (process.env.FUZZ_TEXTS) console.log(database, counts);
    },
    300_000 + TEXTS * 50,
  );
}

test('text that is cut off anywhere is read to its end, with no failure to fall back from', () => {
  const dice = diceFrom(SEED);
  for (const [database, syntax] of Object.entries({ postgres: 'postgres', mariadb: 'mysql', sqlite: 'sqlite' })) {
    const write = sqlWriter(database, dice);
    for (let i = 0; i < 5000; i++) {
      const sql = write();
      const piece = sql.slice(dice.chance(0.5) ? 0 : dice.below(sql.length), dice.below(sql.length));
      const reasons = parseSqlEffects(piece, syntax).map((effect) => effect.access?.notUnderstood);
      expect(reasons, piece).not.toContain('SQL that could not be read');
    }
  }
});
