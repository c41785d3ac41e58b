import { describe, expect, test } from 'vitest';
import { FinderCache, notifyTriggerSql } from '../../../src/index.ts';
import { schemaNamed } from '../../support/bare-orms.ts';
import { VERSION } from '../../support/version.ts';
import { createDatabase, openOrm, plainSql } from '../../support/world.ts';

describe('our triggers and the schema diff', () => {
  async function withTriggers(cache) {
    const clientUrl = await createDatabase();
    const { orm } = await openOrm({ clientUrl, entities: [schemaNamed('Plan')], extensions: cache ? [cache] : [] });
    await plainSql(clientUrl, `${await orm.schema.getCreateSchemaSQL()};${notifyTriggerSql(['plan']).up}`);
    return { orm, clientUrl };
  }

  test('they stay, and no migration speaks of them', async () => {
    const { orm, clientUrl } = await withTriggers(new FinderCache());
    expect(await orm.schema.getUpdateSchemaMigrationSQL({ wrap: false })).toEqual({ up: '', down: '' });
    await plainSql(clientUrl, 'alter table plan drop code');
    const { up, down } = await orm.schema.getUpdateSchemaMigrationSQL({ wrap: false });
    expect([up, down]).toEqual([expect.stringContaining('add'), expect.not.stringContaining('finder_cache')]);
    await plainSql(clientUrl, `delete from plan; ${up}`);
    expect(await plainSql(clientUrl, 'select tgname from pg_trigger')).toEqual([{ tgname: 'finder_cache_notify_v1' }]);
  });

  test.skipIf(VERSION < 7.1)("the application's own are still diffed", async () => {
    const { orm, clientUrl } = await withTriggers(new FinderCache());
    await plainSql(clientUrl, 'create trigger audit after insert on plan execute function finder_cache_notify_v1()');
    const sql = await orm.schema.getUpdateSchemaSQL({ wrap: false });
    expect(sql.match(/drop trigger.*/g)).toEqual([expect.stringContaining('"audit"')]);
  });

  test.skipIf(VERSION < 7.1)('a snapshot that lists them makes no migration', async () => {
    const { orm } = await withTriggers();
    const { DatabaseSchema } = await import('@mikro-orm/postgresql');
    const fromSchema = await DatabaseSchema.create(orm.em.getConnection(), orm.em.getPlatform(), orm.config);
    const migration = () => orm.schema.getUpdateSchemaMigrationSQL({ wrap: false, fromSchema });
    expect((await migration()).up).toContain('drop trigger');
    new FinderCache().register(orm);
    expect(await migration()).toEqual({ up: '', down: '' });
  });
});
