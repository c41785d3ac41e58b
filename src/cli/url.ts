// The `--url` option, which points a command at another database than the config's.
import type { MikroORM, Options } from '@mikro-orm/core';
import { driverOptionsFor } from '../mikro-orm/config-loader.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { cacheOf, UsageError } from './command.ts';

const SYNTAXES: Record<string, string | undefined> = {
  'postgres:': 'postgres',
  'postgresql:': 'postgres',
  'mysql:': 'mysql',
  'mariadb:': 'mysql',
};

export type DatabaseAddress = ReturnType<typeof parseDatabaseUrl>;

/** The error never quotes the text, as that may contain a password. */
export function parseDatabaseUrl(text: string) {
  try {
    const url = new URL(text);
    const [host, user, password, dbName] = [url.hostname, url.username, url.password, url.pathname.slice(1)].map(
      decodeURIComponent,
    );
    // An unescaped '/', '?' or '#' in a password ends the host early. Errors would then quote the rest of it.
    const isCut = `${url.pathname}${url.search.split('=')[0]}${url.hash}`.includes('@');
    const [syntax, schema] = [SYNTAXES[url.protocol], url.searchParams.get('schema')];
    const login = { host: host.replace(/^\[|\]$/g, ''), port: Number(url.port), user, password, dbName };
    if (syntax && dbName && !isCut)
      return { syntax, options: { clientUrl: text, ...login, ...(schema && { schema }) } };
  } catch {}
  throw new UsageError(
    '--url is not the URL of a database. Write postgresql://user:password@host:port/name, or mysql://, and percent-encode the password.',
  );
}

/** Returns the config with all its connection settings replaced by `address`. */
export function redirectConfig(options: Options, address: DatabaseAddress): Options {
  // Environment variables can override any option, and MikroORM 6 would fill an unset one from `.env`.
  for (const [name, value] of Object.entries(address.options)) {
    process.env[`MIKRO_ORM_${name.replace(/[A-Z]/, '_$&').toUpperCase()}`] = String(value);
  }
  // MikroORM ignores a URL's parameters, such as `sslmode`, so pg is given the whole URL.
  const connection = address.syntax === 'postgres' ? { connectionString: address.options.clientUrl } : {};
  return { ...options, ...address.options, replicas: [], driverOptions: driverOptionsFor(connection) };
}

/** Completes the redirection once the ORM has started with the result of `redirectConfig`. */
export function finishRedirect(orm: MikroORM, address: DatabaseAddress): void {
  if (dialectOf(orm.driver.getPlatform()).syntax !== address.syntax) {
    throw new UsageError("--url is for another kind of database than the config's driver. Use another config.");
  }
  // A store's `listen` option may have its own connection settings, which would lead back to the config's database.
  const client = cacheOf(orm)?.cachedOrm.database.client;
  const create = client?.createPgClient.bind(client);
  if (client && create) client.createPgClient = () => create(undefined);
}

/** Masks passwords in an error message, which may quote a URL that was passed in the wrong place. */
export const withoutPasswords = (text: string) =>
  text.replace(/(:\/\/[^:/\s]*:).*@/g, '$1***@').replace(/(password=)[^&\s']+/gi, '$1***');
