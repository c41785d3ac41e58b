// Hides this package's database objects from MikroORM's schema diff, which drops the tables that no entity declares,
// and from 7.1 such triggers and functions too.
import type { MikroORM } from '@mikro-orm/core';
import { isCounterObject } from '../../database/reserved-names.ts';
import { NOTIFY_TRIGGER } from '../../freshness/stores/trigger-sql.ts';
import { allMetadata } from '../../mikro-orm/metadata.ts';
import { oncePer, wrapMethod } from './wrap.ts';

interface Named {
  readonly name: string;
}

function hideTriggers(helper: object, isOurs: (trigger: Named) => boolean): void {
  if (!('getAllTriggers' in helper)) return;
  wrapMethod('SchemaHelper', helper, 'getAllTriggers', (original) => {
    return async function (...args) {
      const byTable: Record<string, Named[]> = await original.apply(this, args);
      for (const table in byTable) byTable[table] = byTable[table].filter((trigger) => !isOurs(trigger));
      return byTable;
    };
  });
  // A migration snapshot that was taken without this hook may still list our triggers.
  for (const name of ['dropTrigger', 'createTrigger']) {
    wrapMethod('SchemaHelper', helper, name, (original) => {
      return function (table, trigger: Named) {
        return isOurs(trigger) ? '' : original.call(this, table, trigger);
      };
    });
  }
}

/** Hides the counters' tables, views, functions and triggers from a schema helper. */
export const hideCounterObjects = oncePer((helper: object) => {
  hideTriggers(helper, ({ name }) => isCounterObject(name));
  wrapMethod('SchemaHelper', helper, 'loadInformationSchema', (original) => {
    return function (schema, connection, tables: { table_name: string }[], ...rest) {
      return original.call(
        this,
        schema,
        connection,
        tables.filter((one) => !isCounterObject(one.table_name)),
        ...rest,
      );
    };
  });
  // MikroORM 6 does not diff views.
  if ('loadViews' in helper) {
    wrapMethod('SchemaHelper', helper, 'loadViews', (original) => {
      return async function (schema, ...rest) {
        await original.call(this, schema, ...rest);
        schema.setViews(schema.getViews().filter(({ name }: Named) => !isCounterObject(name)));
      };
    });
  }
  if (!('getAllRoutines' in helper)) return;
  wrapMethod('SchemaHelper', helper, 'getAllRoutines', (original) => {
    return async function (...args) {
      return (await original.apply(this, args)).filter(({ name }: Named) => !isCounterObject(name));
    };
  });
});

/** Keeps the notify triggers and the counters' objects out of an ORM's schema diff, and so out of its migrations. */
export function hideFromDiff(orm: MikroORM): void {
  const helper = orm.driver.getPlatform().getSchemaHelper() as object | undefined;
  if (!helper) return;
  // If an entity declares the notify trigger, MikroORM manages it.
  const isDeclared = () => allMetadata(orm).some((meta) => meta.triggers?.some(({ name }) => name === NOTIFY_TRIGGER));
  hideTriggers(helper, ({ name }) => name === NOTIFY_TRIGGER && !isDeclared());
  hideCounterObjects(helper);
}
