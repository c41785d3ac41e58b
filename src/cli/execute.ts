import { DatabaseDriver, MikroORM, type Options } from '@mikro-orm/core';
import { FinderCache } from '../cache.ts';
import { triggerSql } from '../freshness/stores/trigger-sql.ts';
import { runCheck } from './check.ts';
import {
  type CommandOutcome,
  cachedOrmOf,
  requirePostgres,
  type ShowProgress,
  tablesNamed,
  throwConfigError,
} from './command.ts';
import { type CountersCommand, runCounters } from './counters.ts';
import { runInvalidate } from './invalidate.ts';
import { type RowsCommand, runRows } from './rows.ts';
import { runSuggest, type SuggestCommand } from './suggest.ts';
import { type DatabaseAddress, finishRedirect, redirectConfig } from './url.ts';

export type Command =
  | CountersCommand
  | { readonly name: 'check' | 'invalidate'; readonly args: readonly string[] }
  | { readonly name: 'triggers'; readonly args: readonly string[]; readonly down: boolean }
  | RowsCommand
  | SuggestCommand;

/** Whether a config was made with the same copies of this package and of MikroORM that this module imports. */
export function isOwnConfig({ driver, extensions = [] }: Options): boolean {
  const caches = extensions.filter(({ constructor: { name } }) => name === FinderCache.name);
  return (
    (!driver || driver.prototype instanceof DatabaseDriver) && caches.every((cache) => cache instanceof FinderCache)
  );
}

async function perform(orm: MikroORM, command: Command, progress: ShowProgress | undefined): Promise<CommandOutcome> {
  if (command.name === 'counters') return runCounters(orm, command, progress);
  if (command.name === 'rows') return runRows(orm, command);
  if (command.name === 'suggest') return runSuggest(orm, command, progress);
  if (command.name === 'check') return runCheck(orm, command.args);
  if (command.name !== 'triggers') return runInvalidate(cachedOrmOf(orm), command.args);
  requirePostgres(orm, 'triggers');
  const tables = tablesNamed(cachedOrmOf(orm), command.args);
  const sql = triggerSql(tables.flatMap((table) => table.triggerTables));
  return { ok: true, text: command.down ? sql.down : sql.up, data: sql };
}

/** Starts the project's ORM and runs the command. Starting is not allowed to change the database or to log. */
export async function execute(
  command: Command,
  config: Options,
  progress?: ShowProgress,
  address?: DatabaseAddress,
): Promise<CommandOutcome> {
  const options = address ? redirectConfig(config, address) : config;
  const quiet = { connect: false, ensureDatabase: false, ensureIndexes: false, debug: false, logger() {} };
  const orm = await MikroORM.init({ ...options, ...quiet, allowGlobalContext: true }).catch(throwConfigError);
  try {
    if (address) finishRedirect(orm, address);
    return await perform(orm, command, progress);
  } finally {
    await orm.close(true).catch(() => {});
  }
}
