// `--url`: a database in place of the config's.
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

/** No error repeats the text, which may hold a password. */
export function parseDatabaseUrl(text: string) {
  try {
    const url = new URL(text);
    const [host, user, password, dbName] = [url.hostname, url.username, url.password, url.pathname.slice(1)].map(
      decodeURIComponent,
    );
    // A password's own '/', '?' or '#' ends the host early, and leaves the rest of it in what errors quote.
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

/** The config, with nothing left of where it connects. */
export function redirectConfig(options: Options, address: DatabaseAddress): Options {
  // These can win over any option, and version 6 would fill one that is unset from `.env`.
  for (const [name, value] of Object.entries(address.options)) {
    process.env[`MIKRO_ORM_${name.replace(/[A-Z]/, '_$&').toUpperCase()}`] = String(value);
  }
  // MikroORM ignores a URL's parameters, such as `sslmode`; pg reads them.
  const connection = address.syntax === 'postgres' ? { connectionString: address.options.clientUrl } : {};
  return { ...options, ...address.options, replicas: [], driverOptions: driverOptionsFor(connection) };
}

/** For the ORM that has been started with the `redirected` config. */
export function finishRedirect(orm: MikroORM, address: DatabaseAddress): void {
  if (dialectOf(orm.driver.getPlatform()).syntax !== address.syntax) {
    throw new UsageError("--url is for another kind of database than the config's driver. Use another config.");
  }
  // A store's `listen` may name the config's database once more.
  const client = cacheOf(orm)?.cachedOrm.database.client;
  const create = client?.createPgClient.bind(client);
  if (client && create) client.createPgClient = () => create(undefined);
}

/** For an error that quotes an argument, which may be a URL in the wrong place. */
export const withoutPasswords = (text: string) =>
  text.replace(/(:\/\/[^:/\s]*:).*@/g, '$1***@').replace(/(password=)[^&\s']+/gi, '$1***');
