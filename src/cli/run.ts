import { parseArgs } from 'node:util';
import type { MikroORM } from '@mikro-orm/core';
import { messageOf } from '../errors.ts';
import { triggerSql } from '../stores/trigger-sql.ts';
import { triggerTables } from '../triggers.ts';
import { check } from './check.ts';
import { bindingOf, type Outcome, requirePostgres, tablesNamed, UsageError } from './command.ts';
import { openProject } from './config.ts';
import { invalidate } from './invalidate.ts';
import { suggest } from './suggest.ts';

const HELP = `Usage: mikro-orm-finder-cache <command> [options]

Commands:
  suggest                      List the tables worth caching, from PostgreSQL's statistics
    --max-rows <n>             with at most this many rows (default 10000)
    --min-reads <n>            and read at least this often (default 1000)
  check [Entity[.key]...]      Verify the declarations against the database; a key is 'slug' or 'kind,slug'
  invalidate [Entity...]       Expire tables in every process
  triggers [Entity...]         Print the SQL that makes outside writers push
    --down                     or the SQL that undoes it

Options:
  --config <file>              The MikroORM config; by default it is found as MikroORM's command line finds it
  --contextName <name>         The config to use, of several in that file
  --json                       Print one JSON object
  -h, --help                   Print this

Exit codes: 0 success, 1 a check or the command failed, 2 wrong arguments or config.`;

const OPTIONS = {
  config: { type: 'string', multiple: true },
  contextName: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  'max-rows': { type: 'string' },
  'min-reads': { type: 'string' },
  down: { type: 'boolean' },
} as const;

function parse(args: string[]) {
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true });
  } catch (error) {
    throw new UsageError(`${messageOf(error).split('. ')[0]}. See --help.`);
  }
}

function wholeNumber(option: string, text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  throw new UsageError(`--${option} is '${text}'. Make it a whole number.`);
}

async function triggers(orm: MikroORM, names: string[], down = false): Promise<Outcome> {
  requirePostgres(orm, 'triggers');
  const sql = triggerSql(tablesNamed(bindingOf(orm), names).flatMap(triggerTables));
  return { ok: true, text: down ? sql.down : sql.up, data: sql };
}

/** Checks the arguments before anything is loaded. */
function commandFor({ positionals: [name, ...names], values }: ReturnType<typeof parse>) {
  for (const [option, owner] of Object.entries({ 'max-rows': 'suggest', 'min-reads': 'suggest', down: 'triggers' })) {
    if (option in values && name !== owner) throw new UsageError(`--${option} is an option of '${owner}'.`);
  }
  if (name === 'check') return (orm: MikroORM) => check(bindingOf(orm), names);
  if (name === 'invalidate') return (orm: MikroORM) => invalidate(bindingOf(orm), names);
  if (name === 'triggers') return (orm: MikroORM) => triggers(orm, names, values.down);
  if (name !== 'suggest') throw new UsageError(name ? `There is no command '${name}'. See --help.` : HELP);
  if (names.length > 0) throw new UsageError(`'suggest' takes no arguments, and got '${names[0]}'.`);
  const maxRows = wholeNumber('max-rows', values['max-rows'] ?? '10000');
  const minReads = wholeNumber('min-reads', values['min-reads'] ?? '1000');
  return (orm: MikroORM) => suggest(orm, maxRows, minReads);
}

export async function run(args: string[]): Promise<{ exitCode: number; out?: string; err?: string }> {
  const json = args.includes('--json');
  let orm: MikroORM | undefined;
  try {
    const parsed = parse(args);
    if (parsed.values.help) return { exitCode: 0, out: HELP };
    const command = commandFor(parsed);
    orm = await openProject(parsed.values.config, parsed.values.contextName);
    const { ok, text, data } = await command(orm);
    return { exitCode: ok ? 0 : 1, out: json ? JSON.stringify({ ok, ...data }, null, 2) : text };
  } catch (cause) {
    const [exitCode, error] = [cause instanceof UsageError ? 2 : 1, messageOf(cause)];
    return json ? { exitCode, out: JSON.stringify({ ok: false, error }, null, 2) } : { exitCode, err: error };
  } finally {
    await orm?.close(true).catch(() => {});
  }
}
