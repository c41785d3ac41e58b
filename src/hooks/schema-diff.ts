// MikroORM 7.1 and later drop the triggers that no entity declares.
import type { MikroORM } from '@mikro-orm/core';
import { allMetadata } from '../mikro-orm/metadata.ts';
import { TRIGGER } from '../stores/trigger-sql.ts';
import { wrapMethod } from './wrap.ts';

interface Trigger {
  readonly name: string;
}

/** Keeps our triggers out of the schema diff, and so out of migrations and their snapshots. */
export function hideTriggers(orm: MikroORM): void {
  const helper = orm.driver.getPlatform().getSchemaHelper() as object | undefined;
  if (!helper || !('getAllTriggers' in helper)) return;
  // One that an entity declares is MikroORM's to manage.
  const isDeclared = () => allMetadata(orm).some((meta) => meta.triggers?.some(({ name }) => name === TRIGGER));
  const isOurs = ({ name }: Trigger) => name === TRIGGER && !isDeclared();

  wrapMethod('SchemaHelper', helper, 'getAllTriggers', (original) => {
    return async function (...args) {
      const byTable: Record<string, Trigger[]> = await original.apply(this, args);
      for (const table in byTable) byTable[table] = byTable[table].filter((trigger) => !isOurs(trigger));
      return byTable;
    };
  });
  // A migration's snapshot that was taken without this may still list them.
  for (const name of ['dropTrigger', 'createTrigger']) {
    wrapMethod('SchemaHelper', helper, name, (original) => {
      return function (table, trigger: Trigger) {
        return isOurs(trigger) ? '' : original.call(this, table, trigger);
      };
    });
  }
}
