import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { MikroORM, type Options } from '@mikro-orm/core';
import { messageOf } from '../errors.ts';
import { type CliSettings, prepareToImportConfig } from '../orm/compat/cli.ts';
import { UsageError } from './command.ts';

const isTypeScript = (path: string) => /\.[mc]?ts$/.test(path);

function readSettings(): CliSettings {
  return (existsSync('package.json') && JSON.parse(readFileSync('package.json', 'utf8'))['mikro-orm']) || {};
}

/** The places that MikroORM's command line tries, in its order. */
function usualPaths({ configPaths = [] }: CliSettings): string[] {
  const compiled = ['dist', 'build'].find((folder) => existsSync(folder)) ?? 'src';
  return [
    process.env.MIKRO_ORM_CLI_CONFIG || [],
    configPaths,
    ['src/mikro-orm.config.ts', 'mikro-orm.config.ts', `${compiled}/mikro-orm.config.js`, 'mikro-orm.config.js'],
  ].flat();
}

/** A file exports a config, a function from a context's name to one, or an array of either. */
async function choose(exported: unknown, contextName: string, path: string): Promise<Options> {
  const candidates = [exported].flat() as (Options | ((name: string) => Promise<Options | undefined>))[];
  const named = candidates.filter((c) => typeof c === 'object' && (c?.contextName ?? 'default') === contextName);
  if (named.length > 1) throw new UsageError(`${path} has ${named.length} configs named '${contextName}'. Keep one.`);
  if (named.length === 1) return named[0] as Options;
  for (const make of candidates) {
    const made = typeof make === 'function' && (await make(contextName));
    if (made && (made.contextName ?? contextName) === contextName) return made;
  }
  throw new UsageError(`${path} has no config named '${contextName}'. Choose another with --contextName.`);
}

async function importConfig(given: readonly string[] | undefined, contextName: string): Promise<Options> {
  const settings = readSettings();
  const paths = given ?? usualPaths(settings);
  const present = paths.filter((path) => existsSync(path));
  const hasLoader = await prepareToImportConfig(settings, present.some(isTypeScript));
  // Without a loader, Node itself runs only the simplest TypeScript, so a compiled config comes first.
  const path = present.find((candidate) => given || hasLoader || !isTypeScript(candidate)) ?? present.at(0);
  if (!path) throw new UsageError(`There is no MikroORM config at ${paths.join(', ')}. Name it with --config.`);
  const module = await import(pathToFileURL(resolve(path)).href);
  // Compiled to CommonJS, a default export is one level deeper.
  const options = await choose(await (module.default?.default ?? module.default ?? module), contextName, path);
  return { preferTs: isTypeScript(path), ...options };
}

/** Starts the project's ORM, without letting it change the database or print. */
export async function openProject(paths: readonly string[] | undefined, contextName?: string): Promise<MikroORM> {
  try {
    const options = await importConfig(paths, contextName ?? process.env.MIKRO_ORM_CONTEXT_NAME ?? 'default');
    const quiet = { connect: false, ensureDatabase: false, ensureIndexes: false, debug: false, logger() {} };
    return await MikroORM.init({ ...options, ...quiet, allowGlobalContext: true });
  } catch (cause) {
    throw cause instanceof UsageError ? cause : new UsageError(`The config could not be used: ${messageOf(cause)}`);
  }
}
