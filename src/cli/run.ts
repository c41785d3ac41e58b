import { readFileSync } from 'node:fs';
import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { messageOf } from '../base/errors.ts';
import { type CommandOutcome, isUsageError, type ShowProgress, throwConfigError, UsageError } from './command.ts';
import { importProject, type LoadedProject } from './config.ts';
import { parseDuration } from './duration.ts';
import * as commands from './execute.ts';
import { parseDatabaseUrl, withoutPasswords } from './url.ts';

const HELP = `Usage: mikro-orm-finder-cache <command> [options]

Commands:
  suggest                      List the tables worth caching, from PostgreSQL's statistics
    --max-rows <n>             with at most this many rows (default 10000)
    --min-reads <n>            and read at least this often (default 1000; with --sample, 10 a minute)
    --sample <duration>        in a window from now, such as 60s or 2m, and not in all history
  check [Entity[.key]...]      Verify the declarations against the database; a key is 'slug' or 'kind,slug'
  invalidate [Entity...]       Expire tables in every process
  triggers [Entity...]         Print the SQL that makes outside writers push
    --down                     or the SQL that undoes it
  rows diff [Entity...]        List the named rows that are missing, different or unlisted
  rows sync [Entity...]        Insert the missing ones, and mend the different ones
    --schema <name>            For both: a tenant's schema
  counters sql [Entity...]     Print the SQL that installs the counters
    --online                   without counting, which 'counters fill' then does
    --down                     or the SQL that removes them
    --keep                     with --down: only their triggers, and no value
  counters fill [Entity...]    Fill in the values that an online installation has left
  counters verify [Entity...]  List the counters that differ from their measures
    --sample <n>               among this many owners of each entity
  counters repair [Entity...]  Mend them
    --schema <name>            For each of the four: a tenant's schema

An entity goes by its name or its table's, in any case.

Options:
  --config <file>              The MikroORM config; by default it is found as MikroORM's command line finds it
  --contextName <name>         The config to use, of several in that file
  --url <url>                  A database to use in place of the config's
  --json                       Print one JSON object
  -v, --version                Print this package's version
  -h, --help                   Print this

Exit codes: 0 success, 1 a check or the command failed, 2 wrong arguments or config.`;

const OPTIONS = {
  config: { type: 'string', multiple: true },
  contextName: { type: 'string' },
  context: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
  V: { type: 'boolean' },
  url: { type: 'string' },
  'max-rows': { type: 'string' },
  'min-reads': { type: 'string' },
  down: { type: 'boolean' },
  keep: { type: 'boolean' },
  online: { type: 'boolean' },
  sample: { type: 'string' },
  schema: { type: 'string' },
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

const OPTION_OWNERS = {
  'max-rows': ['suggest'],
  'min-reads': ['suggest'],
  down: ['triggers', 'counters sql'],
  keep: ['counters sql'],
  online: ['counters sql'],
  sample: ['suggest', 'counters verify', 'counters repair'],
  schema: ['counters', 'rows'],
};

function countersCommand([action, ...args]: string[], values: ReturnType<typeof parse>['values']): commands.Command {
  if (action !== 'sql' && action !== 'fill' && action !== 'verify' && action !== 'repair') {
    throw new UsageError(
      `'counters' takes sql, fill, verify or repair${action ? `, and got '${action}'` : ''}. See --help.`,
    );
  }
  const sample = values.sample === undefined ? undefined : wholeNumber('sample', values.sample);
  if (sample === 0) throw new UsageError("--sample is '0'. Make it 1 or more.");
  const { down = false, keep, online, schema } = values;
  return { name: 'counters', action, args, down, keep, online, sample, schema };
}

function rowsCommand([action, ...args]: string[], { schema }: ReturnType<typeof parse>['values']): commands.Command {
  if (action === 'diff' || action === 'sync') return { name: 'rows', action, args, schema };
  throw new UsageError(`'rows' takes diff or sync${action ? `, and got '${action}'` : ''}. See --help.`);
}

/** Validates the arguments and builds the command, before the project's config is loaded. */
function commandFor({ positionals: [name, ...names], values }: ReturnType<typeof parse>): commands.Command {
  for (const [option, owners] of Object.entries(OPTION_OWNERS)) {
    if (!(option in values) || owners.includes(name) || owners.includes(`${name} ${names[0]}`)) continue;
    throw new UsageError(`--${option} is an option of '${owners.join("' and '")}'.`);
  }
  if (name === 'counters') return countersCommand(names, values);
  if (name === 'rows') return rowsCommand(names, values);
  if (name === 'check' || name === 'invalidate') return { name, args: names };
  if (name === 'triggers') return { name, args: names, down: !!values.down };
  if (name === 'suggest') return suggestCommand(names, values);
  throw new UsageError(name ? `There is no command '${name}'. See --help.` : HELP);
}

function suggestCommand(names: string[], values: ReturnType<typeof parse>['values']): commands.Command {
  if (names.length > 0) throw new UsageError(`'suggest' takes no arguments, and got '${names[0]}'.`);
  const maxRows = wholeNumber('max-rows', values['max-rows'] ?? '10000');
  const minReads = values['min-reads'] === undefined ? undefined : wholeNumber('min-reads', values['min-reads']);
  const sample = values.sample === undefined ? undefined : parseDuration('sample', values.sample);
  return { name: 'suggest', maxRows, minReads, sample };
}

/** Returns the commands from the copy of this package that the config uses, which a loader may have imported anew. */
async function commandsFor({ options, load }: LoadedProject): Promise<typeof commands> {
  if (commands.isOwnConfig(options)) return commands;
  const path = fileURLToPath(new URL(`execute${extname(import.meta.url)}`, import.meta.url));
  const loaded = (await load(path)) as typeof commands;
  if (loaded.isOwnConfig(options)) return loaded;
  throw new UsageError("The config uses another copy of this package or of MikroORM. Run the project's own, with npx.");
}

function version(): CommandOutcome {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  return { ok: true, text: version, data: { version } };
}

async function perform(parsed: ReturnType<typeof parse>, progress: ShowProgress | undefined): Promise<CommandOutcome> {
  if (parsed.values.version || parsed.values.V) return version();
  const command = commandFor(parsed);
  const {
    url,
    config,
    context,
    contextName = context ?? process.env.MIKRO_ORM_CONTEXT_NAME ?? 'default',
  } = parsed.values;
  const address = url === undefined ? undefined : parseDatabaseUrl(url);
  const project = await importProject(config, contextName).catch(throwConfigError);
  const { execute } = await commandsFor(project).catch(throwConfigError);
  return execute(command, project.options, progress, address);
}

const bigintsAsText = (_: string, value: unknown) => (typeof value === 'bigint' ? String(value) : value);

/** Runs the command line. It returns the output and the exit code, and leaves printing to `main.ts`. */
export async function runCli(
  args: string[],
  progress?: ShowProgress,
): Promise<{ exitCode: number; out?: string; err?: string }> {
  const json = args.includes('--json');
  try {
    const parsed = parse(args);
    if (parsed.values.help) return { exitCode: 0, out: HELP };
    const { ok, text, data } = await perform(parsed, progress);
    return { exitCode: ok ? 0 : 1, out: json ? JSON.stringify({ ok, ...data }, bigintsAsText, 2) : text };
  } catch (cause) {
    const [exitCode, error] = [isUsageError(cause) ? 2 : 1, withoutPasswords(messageOf(cause))];
    return json ? { exitCode, out: JSON.stringify({ ok: false, error }, null, 2) } : { exitCode, err: error };
  }
}
