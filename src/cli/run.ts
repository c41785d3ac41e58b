import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { messageOf } from '../base/errors.ts';
import { isUsageError, UsageError, unusable } from './command.ts';
import { importProject, type Project } from './config.ts';
import type { Progress } from './counters.ts';
import * as commands from './execute.ts';

const HELP = `Usage: mikro-orm-finder-cache <command> [options]

Commands:
  suggest                      List the tables worth caching, from PostgreSQL's statistics
    --max-rows <n>             with at most this many rows (default 10000)
    --min-reads <n>            and read at least this often (default 1000)
  check [Entity[.key]...]      Verify the declarations against the database; a key is 'slug' or 'kind,slug'
  invalidate [Entity...]       Expire tables in every process
  triggers [Entity...]         Print the SQL that makes outside writers push
    --down                     or the SQL that undoes it
  counters sql [Entity...]     Print the SQL that installs the counters
    --down                     or the SQL that removes them
  counters verify [Entity...]  List the counters that differ from their measures
    --sample <n>               among this many owners of each entity
  counters repair [Entity...]  Mend them
    --schema <name>            For each of the three: a tenant's schema

Options:
  --config <file>              The MikroORM config; by default it is found as MikroORM's command line finds it
  --contextName <name>         The config to use, of several in that file
  --json                       Print one JSON object
  -h, --help                   Print this

Exit codes: 0 success, 1 a check or the command failed, 2 wrong arguments or config.`;

const OPTIONS = {
  config: { type: 'string', multiple: true },
  contextName: { type: 'string' },
  context: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  'max-rows': { type: 'string' },
  'min-reads': { type: 'string' },
  down: { type: 'boolean' },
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
  sample: ['counters verify', 'counters repair'],
  schema: ['counters'],
};

function countersCommand([action, ...args]: string[], values: ReturnType<typeof parse>['values']): commands.Command {
  if (action !== 'sql' && action !== 'verify' && action !== 'repair') {
    throw new UsageError(`'counters' takes sql, verify or repair${action ? `, and got '${action}'` : ''}. See --help.`);
  }
  const sample = values.sample === undefined ? undefined : wholeNumber('sample', values.sample);
  if (sample === 0) throw new UsageError("--sample is '0'. Make it 1 or more.");
  return { name: 'counters', action, args, down: !!values.down, sample, schema: values.schema };
}

/** Checks the arguments before anything is loaded. */
function commandFor({ positionals: [name, ...names], values }: ReturnType<typeof parse>): commands.Command {
  for (const [option, owners] of Object.entries(OPTION_OWNERS)) {
    if (!(option in values) || owners.includes(name) || owners.includes(`${name} ${names[0]}`)) continue;
    throw new UsageError(`--${option} is an option of '${owners.join("' and '")}'.`);
  }
  if (name === 'counters') return countersCommand(names, values);
  if (name === 'check' || name === 'invalidate') return { name, args: names };
  if (name === 'triggers') return { name, args: names, down: !!values.down };
  if (name !== 'suggest') throw new UsageError(name ? `There is no command '${name}'. See --help.` : HELP);
  if (names.length > 0) throw new UsageError(`'suggest' takes no arguments, and got '${names[0]}'.`);
  const maxRows = wholeNumber('max-rows', values['max-rows'] ?? '10000');
  const minReads = wholeNumber('min-reads', values['min-reads'] ?? '1000');
  return { name, maxRows, minReads };
}

/** The commands, in the copy of this package that the config uses. */
async function commandsFor({ options, load }: Project): Promise<typeof commands> {
  if (commands.isOwnConfig(options)) return commands;
  const path = fileURLToPath(new URL(`execute${extname(import.meta.url)}`, import.meta.url));
  const loaded = (await load(path)) as typeof commands;
  if (loaded.isOwnConfig(options)) return loaded;
  throw new UsageError("The config uses another copy of this package or of MikroORM. Run the project's own, with npx.");
}

const bigintsAsText = (_: string, value: unknown) => (typeof value === 'bigint' ? String(value) : value);

export async function run(
  args: string[],
  progress?: Progress,
): Promise<{ exitCode: number; out?: string; err?: string }> {
  const json = args.includes('--json');
  try {
    const parsed = parse(args);
    if (parsed.values.help) return { exitCode: 0, out: HELP };
    const command = commandFor(parsed);
    const { config, context, contextName = context ?? process.env.MIKRO_ORM_CONTEXT_NAME ?? 'default' } = parsed.values;
    const project = await importProject(config, contextName).catch(unusable);
    const { execute } = await commandsFor(project).catch(unusable);
    const { ok, text, data } = await execute(command, project.options, progress);
    return { exitCode: ok ? 0 : 1, out: json ? JSON.stringify({ ok, ...data }, bigintsAsText, 2) : text };
  } catch (cause) {
    const [exitCode, error] = [isUsageError(cause) ? 2 : 1, messageOf(cause)];
    return json ? { exitCode, out: JSON.stringify({ ok: false, error }, null, 2) } : { exitCode, err: error };
  }
}
