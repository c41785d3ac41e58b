// The SQL of the optional triggers that push every write to `postgresStore({ listen: true })`, whoever made it.
import type { TableName } from '../../base/sql-types.ts';
import { regclassName } from '../../database/postgres/quoting.ts';
import { MESSAGE_VERSION } from './message.ts';
import { NOTIFY_CHANNEL } from './postgres-listener.ts';

/** The name of the trigger function, and of the trigger on each table. See docs/formats.md. */
export const NOTIFY_TRIGGER = 'finder_cache_notify_v1';

/** The result of `notifyTriggerSql`, for the two directions of a migration. */
export interface TriggerSql {
  /** The SQL that creates the triggers, or replaces them. */
  readonly up: string;
  /** The SQL that removes the triggers. */
  readonly down: string;
}

const CREATE_FUNCTION = `create or replace function ${NOTIFY_TRIGGER}() returns trigger language plpgsql as $$
begin
  perform pg_notify('${NOTIFY_CHANNEL}', json_build_object('v', ${MESSAGE_VERSION}, 'tables', json_build_array(tg_table_name))::text);
  return null;
end
$$;`;

/** Leaves the function in place while another migration's triggers still use it. */
const DROP_FUNCTION = `do $$
begin
  drop function if exists ${NOTIFY_TRIGGER}();
exception when dependent_objects_still_exist then null;
end
$$;`;

export function triggerSql(tables: readonly TableName[]): TriggerSql {
  const names = [...new Set(tables.map(regclassName))];
  const drop = (name: string) => `drop trigger if exists ${NOTIFY_TRIGGER} on ${name};`;
  const create = (name: string) =>
    `create trigger ${NOTIFY_TRIGGER} after insert or update or delete or truncate on ${name}\n  for each statement execute function ${NOTIFY_TRIGGER}();`;
  return {
    up: [CREATE_FUNCTION, ...names.flatMap((name) => [drop(name), create(name)])].join('\n'),
    down: [...names.map(drop), DROP_FUNCTION].join('\n'),
  };
}
