import { DatabaseDriver, MikroORM, type Options } from '@mikro-orm/core';
import { FinderCache } from '../cache.ts';
import { triggerSql } from '../freshness/stores/trigger-sql.ts';
import { check } from './check.ts';
import { cachedOrmOf, type Outcome, type Progress, requirePostgres, tablesNamed, unusable } from './command.ts';
import { type CountersCommand, counters } from './counters.ts';
import { invalidate } from './invalidate.ts';
import { type SuggestCommand, suggest } from './suggest.ts';
import { type Address, finishRedirect, redirected } from './url.ts';

export type Command =
  | CountersCommand
  | { readonly name: 'check' | 'invalidate'; readonly args: readonly string[] }
  | { readonly name: 'triggers'; readonly args: readonly string[]; readonly down: boolean }
  | SuggestCommand;

/** Whether a config was made with this copy of the package, and of MikroORM. */
export function isOwnConfig({ driver, extensions = [] }: Options): boolean {
  const caches = extensions.filter(({ constructor: { name } }) => name === FinderCache.name);
  return (
    (!driver || driver.prototype instanceof DatabaseDriver) && caches.every((cache) => cache instanceof FinderCache)
  );
}

async function perform(orm: MikroORM, command: Command, progress: Progress | undefined): Promise<Outcome> {
  if (command.name === 'counters') return counters(orm, command, progress);
  if (command.name === 'suggest') return suggest(orm, command, progress);
  if (command.name === 'check') return check(orm, command.args);
  if (command.name !== 'triggers') return invalidate(cachedOrmOf(orm), command.args);
  requirePostgres(orm, 'triggers');
  const tables = tablesNamed(cachedOrmOf(orm), command.args);
  const sql = triggerSql(tables.flatMap((table) => table.triggerTables));
  return { ok: true, text: command.down ? sql.down : sql.up, data: sql };
}

/** Starts the project's ORM, without letting its start change the database or print, and runs the command. */
export async function execute(
  command: Command,
  config: Options,
  progress?: Progress,
  address?: Address,
): Promise<Outcome> {
  const options = address ? redirected(config, address) : config;
  const quiet = { connect: false, ensureDatabase: false, ensureIndexes: false, debug: false, logger() {} };
  const orm = await MikroORM.init({ ...options, ...quiet, allowGlobalContext: true }).catch(unusable);
  try {
    if (address) finishRedirect(orm, address);
    return await perform(orm, command, progress);
  } finally {
    await orm.close(true).catch(() => {});
  }
}
