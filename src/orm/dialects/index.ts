import type { Platform } from '@mikro-orm/core';
import { unsupported } from '../wrap.ts';
import type { Dialect } from './dialect.ts';
import { postgres } from './postgres.ts';

/** Told by behaviour, as a bundler may rename the platform's class. */
export function dialectOf(platform: Platform): Dialect {
  if (platform.getDefaultSchemaName() === 'public' && platform.supportsNativeEnums()) return postgres;
  throw unsupported(`The platform ${platform.constructor.name} is not supported`);
}
