import type { CachedOrm } from '../lifecycle/cached-orm.ts';

/** By the ORM's config, which is how a hook on a prototype tells whose EntityManager has called it. */
export const attached = new WeakMap<object, CachedOrm>();
