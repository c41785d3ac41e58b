// The code with which MikroORM's own command line finds and imports a config: in its `cli` package, or in 6 in the core.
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

export interface ConfigLoader {
  /** With the environment's overrides. */
  getSettings(): CliSettings;
  isESM(): boolean;
  /** Has a project that is not ESM imported by `require`, its entities too. */
  commonJSCompat(options: object): void;
  /** The first of these files that exists, and its default export or else all that it exports. */
  getConfigFile(paths: readonly string[]): Promise<[path: string, exported: unknown]>;
  loadEnvironmentVars(): core.Options | Promise<core.Options>;
  registerDotenv?(options: object): void;
  registerTsNode?(tsConfigPath?: string): boolean;
  registerTypeScriptSupport?(tsConfigPath?: string, tsLoader?: string): Promise<boolean>;
}

const inCore = (core as Record<string, unknown>).ConfigurationLoader as ConfigLoader | undefined;

/** The `driverOptions` that give the database's client these options. In version 6 they are knex's. */
export const driverOptionsFor = (connection: object) => (inCore ? { connection } : connection);

const projectFile = () => join(process.cwd(), 'package.json');

/** Undefined with version 7 if the project has not installed its command line. */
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

/** Resolves to whether a TypeScript loader is then in place. */
export async function registerTypeScript(loader: ConfigLoader): Promise<boolean> {
  const { preferTs, useTsNode, tsConfigPath, tsLoader } = loader.getSettings();
  if ((preferTs ?? useTsNode) === false) return false;
  // It warns if there is none, though most commands in production need none.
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

/** What version 6 has a second executable for, `mikro-orm-esm`. */
function registerTsNodeForEsm(tsConfigPath: string | undefined): void {
  if (tsConfigPath) process.env.TS_NODE_PROJECT ??= tsConfigPath;
  process.env.TS_NODE_TRANSPILE_ONLY ??= 'true';
  register('ts-node/esm', pathToFileURL(projectFile()));
}
