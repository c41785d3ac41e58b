// Reaches the code with which MikroORM's own command line finds and imports a config. That code is in `@mikro-orm/cli`
// in version 7, and in the core package in version 6.
import { createRequire, register } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as core from '@mikro-orm/core';

/** The `mikro-orm` entry of a project's package.json. */
export interface CliSettings {
  readonly configPaths?: readonly string[];
  readonly tsConfigPath?: string;
  readonly tsLoader?: string;
  readonly preferTs?: boolean;
  readonly useTsNode?: boolean;
}

/** The methods used here of MikroORM's `ConfigurationLoader` (version 6) or `CLIHelper` (version 7). */
export interface ConfigLoader {
  /** Returns the project's settings, with the overrides from environment variables. */
  getSettings(): CliSettings;
  isESM(): boolean;
  /** Makes MikroORM import the config and the entities with `require`, if the project is not ESM. */
  commonJSCompat(options: object): void;
  /** Imports the first of these files that exists. Returns its default export, or else the whole module. */
  getConfigFile(paths: readonly string[]): Promise<[path: string, exported: unknown]>;
  loadEnvironmentVars(): core.Options | Promise<core.Options>;
  registerDotenv?(options: object): void;
  registerTsNode?(tsConfigPath?: string): boolean;
  registerTypeScriptSupport?(tsConfigPath?: string, tsLoader?: string): Promise<boolean>;
}

const inCore = (core as Record<string, unknown>).ConfigurationLoader as ConfigLoader | undefined;

/**
 * Wraps options for the database's client library as `driverOptions`. In version 6, knex wants them in `connection`.
 */
export const driverOptionsFor = (connection: object) => (inCore ? { connection } : connection);

const projectFile = () => join(process.cwd(), 'package.json');

/** Returns undefined if the project uses version 7 and has not installed `@mikro-orm/cli`. */
export async function findConfigLoader(): Promise<ConfigLoader | undefined> {
  if (inCore) return inCore;
  let path: string;
  try {
    path = createRequire(projectFile()).resolve('@mikro-orm/cli');
  } catch {
    return undefined;
  }
  return (await import(pathToFileURL(path).href)).CLIHelper;
}

/** Registers a TypeScript loader as MikroORM's command line would. Resolves to whether one is then in place. */
export async function registerTypeScript(loader: ConfigLoader): Promise<boolean> {
  const { preferTs, useTsNode, tsConfigPath, tsLoader } = loader.getSettings();
  if ((preferTs ?? useTsNode) === false) return false;
  // MikroORM warns if it finds no loader. That is silenced, as most commands in production need none.
  const { warn } = console;
  console.warn = () => {};
  try {
    if (loader.registerTypeScriptSupport) return await loader.registerTypeScriptSupport(tsConfigPath, tsLoader);
    if (!loader.registerTsNode?.(tsConfigPath)) return false;
  } finally {
    console.warn = warn;
  }
  if (loader.isESM()) registerTsNodeForEsm(tsConfigPath);
  return true;
}

/** Registers ts-node's ESM loader, which version 6 leaves to its second executable, `mikro-orm-esm`. */
function registerTsNodeForEsm(tsConfigPath: string | undefined): void {
  if (tsConfigPath) process.env.TS_NODE_PROJECT ??= tsConfigPath;
  process.env.TS_NODE_TRANSPILE_ONLY ??= 'true';
  register('ts-node/esm', pathToFileURL(projectFile()));
}
