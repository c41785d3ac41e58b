import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Options } from '@mikro-orm/core';
import { messageOf } from '../base/errors.ts';
import {
  type CliSettings,
  type ConfigLoader,
  findConfigLoader,
  registerTypeScript,
} from '../mikro-orm/config-loader.ts';
import { UsageError } from './command.ts';

export interface LoadedProject {
  readonly options: Options;
  /** Imports a file through the loader that imported the config. Some loaders keep their own copy of each module. */
  load(path: string): Promise<unknown>;
}

const isTypeScript = (path: string) => /\.[mc]?ts$/.test(path);
const ONLY_IMPORTABLE = ['ERR_REQUIRE_ESM', 'ERR_REQUIRE_ASYNC_MODULE'];

function readSettings(): CliSettings {
  return (existsSync('package.json') && JSON.parse(readFileSync('package.json', 'utf8'))['mikro-orm']) || {};
}

/** The paths at which MikroORM's command line looks for a config, in the same order. */
function usualPaths({ configPaths = [] }: CliSettings): string[] {
  const compiled = ['dist', 'build'].find((folder) => existsSync(folder)) ?? 'src';
  return [
    process.env.MIKRO_ORM_CLI_CONFIG || [],
    configPaths,
    ['src/mikro-orm.config.ts', 'mikro-orm.config.ts', `${compiled}/mikro-orm.config.js`, 'mikro-orm.config.js'],
  ].flat();
}

/** Picks the config for a context. A file exports a config, a function of the context's name, or an array of either. */
async function chooseConfig(exported: unknown, contextName: string, path: string): Promise<Options> {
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

async function importFile(path: string, loader: ConfigLoader | undefined): Promise<unknown> {
  const byNode = () => import(pathToFileURL(resolve(path)).href).then((module) => module.default ?? module);
  const exported = await (loader?.getConfigFile([path]).then(
    ([, found]) => found,
    (error) => (ONLY_IMPORTABLE.includes(error?.code) ? byNode() : Promise.reject(error)),
  ) ?? byNode());
  // In a module compiled to CommonJS, the default export is one level deeper.
  return exported?.default ?? exported;
}

/** Finds and imports the project's config, as MikroORM's command line does. */
export async function importProject(given: readonly string[] | undefined, contextName: string): Promise<LoadedProject> {
  const loader = await findConfigLoader();
  loader?.registerDotenv?.({});
  const paths = given ?? usualPaths(loader?.getSettings() ?? readSettings());
  const present = paths.filter((path) => existsSync(path));
  // A TypeScript loader that fails to register is an error only if there is a TypeScript config.
  const unlessNeeded = (error: unknown) => present.some(isTypeScript) && Promise.reject(error);
  const hasLoader = !!loader && (await registerTypeScript(loader).catch(unlessNeeded));
  // Without a loader, Node runs only the simplest TypeScript, so a compiled config is preferred.
  const path = present.find((candidate) => given || hasLoader || !isTypeScript(candidate)) ?? present.at(0);
  loader?.commonJSCompat({});
  const load = (file: string) => importFile(file, loader);
  if (!path) {
    const options = given ? undefined : await loader?.loadEnvironmentVars();
    if (options?.driver) return { options: { preferTs: hasLoader, ...options }, load };
    throw new UsageError(`There is no MikroORM config at ${paths.join(', ')}. Name it with --config.`);
  }
  const exported = await load(path).catch((cause) => {
    if (hasLoader || !isTypeScript(path)) throw cause;
    throw new Error(`${messageOf(cause)}. For TypeScript, install @mikro-orm/cli and a loader that it supports.`);
  });
  return {
    options: { preferTs: hasLoader || isTypeScript(path), ...(await chooseConfig(exported, contextName, path)) },
    load,
  };
}
