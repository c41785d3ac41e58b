import type { Platform } from '@mikro-orm/core';
import type { Dialect } from '../database/dialects/dialect.ts';
import { mysql } from '../database/dialects/mysql.ts';
import { postgres } from '../database/dialects/postgres.ts';
import { sqlite } from '../database/dialects/sqlite.ts';
import { unsupported } from '../hooks/wrap.ts';

/** Told by behaviour, as a bundler may rename the platform's class. */
export function dialectOf(platform: Platform): Dialect {
  if (platform.getDefaultSchemaName() === 'public' && platform.supportsNativeEnums()) return postgres;
  if (platform.quoteIdentifier('a') === '`a`') return platform.supportsUnsigned() ? mysql : sqlite;
  throw unsupported(`The platform ${platform.constructor.name} is not supported`);
}
