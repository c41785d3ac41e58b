import * as core from '@mikro-orm/core';

/** The `mikro-orm` entry of a project's package.json. */
export interface CliSettings {
  readonly configPaths?: readonly string[];
  readonly tsConfigPath?: string;
  readonly tsLoader?: string;
  readonly preferTs?: boolean;
  readonly useTsNode?: boolean;
}

interface Loader6 {
  registerDotenv?(options: object): void;
  registerTsNode?(tsConfigPath?: string): boolean;
}

const CLI = '@mikro-orm/cli';

/** Does what MikroORM's command line does first. Resolves to whether a TypeScript loader is then in place. */
export async function prepareToImportConfig(settings: CliSettings, typeScript: boolean): Promise<boolean> {
  const loader = (core as Record<string, unknown>).ConfigurationLoader as Loader6 | undefined;
  loader?.registerDotenv?.({});
  if (!typeScript || (settings.preferTs ?? settings.useTsNode) === false) return false;
  const tsConfigPath = process.env.MIKRO_ORM_CLI_TS_CONFIG_PATH ?? settings.tsConfigPath;
  if (loader?.registerTsNode) return loader.registerTsNode(tsConfigPath);
  const cli = await import(CLI).catch(() => undefined);
  return !!(await cli?.CLIHelper.registerTypeScriptSupport(tsConfigPath, settings.tsLoader));
}
