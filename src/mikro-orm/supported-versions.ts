// Checks that this package can work with the installed MikroORM.
import { DatabaseDriver, type MikroORM, Utils } from '@mikro-orm/core';
import { FinderCacheError } from '../base/errors.ts';

/** The oldest tested release of each minor version. The peer range in package.json is made of these. */
export const TESTED_VERSIONS = ['6.4.16', '6.5.8', '6.6.0', '7.0.16', '7.1.0', '7.2.0'];

export function unsupportedOrmError(what: string): FinderCacheError {
  const message = `${what}. Use a MikroORM version in this package's peer range, with its PostgreSQL, MySQL, MariaDB or SQLite driver.`;
  return new FinderCacheError('UNSUPPORTED', message, { value: what });
}

/** Throws if the ORM uses another copy of `@mikro-orm/core`. Hooks on this copy's classes would not see its work. */
export function requireSameCore(orm: MikroORM): void {
  if (orm.driver instanceof DatabaseDriver) return;
  const message =
    'This package and the ORM have loaded different copies of @mikro-orm/core, so filters and writes would be missed. ' +
    "Make them share one: run 'npm dedupe', install a packed tarball in place of a link, or have the bundler treat " +
    'both packages alike.';
  throw new FinderCacheError('UNSUPPORTED', message, { value: '@mikro-orm/core' });
}

function isTested(version: string): boolean {
  const [, minor, patch] = /^(\d+\.\d+\.)(\d+)$/.exec(version) ?? [];
  return TESTED_VERSIONS.some(
    (tested) => tested.startsWith(minor) && Number(patch) >= Number(tested.slice(minor.length)),
  );
}

const warned = new Set<string>();

/** Warns once per process about an untested MikroORM. It says nothing if a bundler has left MikroORM no version. */
export function warnIfUntested(log: (message: string) => void): void {
  const version = Utils.getORMVersion();
  if (!/^\d/.test(version) || isTested(version) || warned.has(version)) return;
  warned.add(version);
  const range = TESTED_VERSIONS.map((tested) => `~${tested}`).join(' || ');
  log(`[finder-cache] MikroORM ${version} is not tested with this package, and answers may differ. Use ${range}.`);
}
