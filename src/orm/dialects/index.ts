import type { Platform } from '@mikro-orm/core';
import { unsupported } from '../wrap.ts';
import type { Dialect } from './dialect.ts';
import { mysql } from './mysql.ts';
import { postgres } from './postgres.ts';
import { sqlite } from './sqlite.ts';

/** Told by behaviour, as a bundler may rename the platform's class. */
export function dialectOf(platform: Platform): Dialect {
  if (platform.getDefaultSchemaName() === 'public' && platform.supportsNativeEnums()) return postgres;
  if (platform.quoteIdentifier('a') === '`a`') return platform.supportsUnsigned() ? mysql : sqlite;
  throw unsupported(`The platform ${platform.constructor.name} is not supported`);
}
