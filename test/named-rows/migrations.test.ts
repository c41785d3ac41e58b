import { describe, expect, test } from 'vitest';
import { billing, DATABASES, STATUSES } from '../support/billing.ts';
import { lacksMigrator } from '../support/releases.ts';

/** Runs a migration that changes the schema, and then one that syncs, as one deployment does. */
async function deploy(database, rows) {
  const { Migration, Migrator } = await import('@mikro-orm/migrations');
  class Migration1 extends Migration {
    up() {
      this.addSql('create table other (id int)');
    }
  }
  class Migration2 extends Migration {
    async up() {
      await world.statuses.sync(this.getEntityManager());
    }
  }
  const migrations = { migrationsList: [Migration1, Migration2], silent: true, snapshot: false };
  const world = await billing({ database, rows, orm: { migrations } });
  Migrator.register(world.orm);
  return { ...world, migrating: world.orm.config.getExtension('@mikro-orm/migrator').up() };
}

describe.skipIf(lacksMigrator).each(DATABASES)('in a migration on %s', (database) => {
  test('sync writes the rows, and warm() then loads them', async () => {
    const { migrating, statuses, cache, stored } = await deploy(database, STATUSES);
    await migrating;
    await cache.warm();
    expect(await stored('id', 'code')).toContainEqual([statuses.rows.paid.id, 'paid']);
  });

  // On MariaDB, the first migration has ended the transaction that the second seems to be in.
  test('a bad row writes nothing, and is named', async () => {
    const { migrating, stored } = await deploy(database, { ...STATUSES, void: { label: 'Void', stage: 404 } });
    await expect(migrating).rejects.toThrow("The row 'void' is refused");
    expect(await stored('code')).toEqual([]);
  });
});
