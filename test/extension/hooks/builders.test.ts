import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../../src/index.ts';
import { isMissing } from '../../support/databases.ts';
import { MAJOR } from '../../support/version.ts';
import { createWorld } from '../../support/world.ts';

const kysely = {
  of: (em) => em.getKysely(),
  variant: (em) => em.getKysely({ tableNamingStrategy: 'table' }).withoutPlugins(),
  rename: (db, code) => db.updateTable('plan').set({ code }).where('id', '=', 1).execute(),
  add: (db) => db.insertInto('plan').values({ id: 2, code: 'team' }).execute(),
  remove: (db) => db.deleteFrom('plan').where('id', '=', 1).execute(),
  transaction: (db, work) => db.transaction().execute(work),
};
const knex = {
  of: (em) => em.getTransactionContext() ?? em.getKnex(),
  variant: (em) => em.getKnex().withUserParams({ user: 1 }),
  rename: (db, code) => db('plan').update({ code }).where({ id: 1 }),
  add: (db) => db.raw(`insert into plan (id, code) values (?, ?)`, [2, 'team']),
  remove: (db) => db('plan').where({ id: 1 }).delete(),
  transaction: (db, work) => db.transaction(work),
};
const builder = MAJOR === 6 ? knex : kysely;

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  describe.skipIf(isMissing(database))(`writes through the query builder below MikroORM, on ${database}`, () => {
    async function warmPlans() {
      const properties = { id: { type: 'integer', primary: true }, code: { type: 'string' } };
      const Plan = cached(new EntitySchema({ name: 'Plan', properties }));
      const world = await createWorld({ database, entities: [Plan], seed: `insert into plan values (1, 'free')` });
      await world.cache.warm();
      const codes = async () => (await Plan.finderCache().all()).map(({ code }) => code).sort();
      return { ...world, codes, em: world.orm.em.fork() };
    }

    test('are seen at once', async () => {
      const { em, codes } = await warmPlans();
      await builder.rename(builder.of(em), 'basic');
      expect(await codes()).toEqual(['basic']);
      await builder.add(builder.variant(em));
      expect(await codes()).toEqual(['basic', 'team']);
      await builder.remove(builder.of(em));
      expect(await codes()).toEqual(['team']);
    });

    // MariaDB's updates return no rows, and knex streams on PostgreSQL only with another package.
    test.runIf(MAJOR > 6 && database === 'postgres')('are seen when their rows are streamed', async () => {
      const { em, codes } = await warmPlans();
      const rows = em.getKysely().updateTable('plan').set({ code: 'basic' }).returningAll().stream();
      expect(await Array.fromAsync(rows)).toHaveLength(1);
      expect(await codes()).toEqual(['basic']);
    });

    test("are seen after the commit of the builder's own transaction, and never after its rollback", async () => {
      const { em, codes, sent } = await warmPlans();
      await builder.transaction(builder.of(em), async (trx) => {
        await builder.rename(trx, 'basic');
        expect(await codes()).toEqual(['free']);
      });
      expect(await codes()).toEqual(['basic']);
      const failed = builder.transaction(builder.of(em), async (trx) => {
        await builder.rename(trx, 'never');
        throw new Error('undone');
      });
      await expect(failed).rejects.toThrow('undone');
      expect(await sent(async () => expect(await codes()).toEqual(['basic']))).toEqual([]);
    });

    test("are seen inside MikroORM's transaction, and by others after it", async () => {
      const { em, codes } = await warmPlans();
      await em.transactional(async (inner) => {
        await builder.rename(builder.of(inner), 'basic');
        expect(await codes()).toEqual(['basic']);
      });
      expect(await codes()).toEqual(['basic']);
    });
  });
}
