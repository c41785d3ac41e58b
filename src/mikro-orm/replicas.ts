import type { MikroORM } from '@mikro-orm/core';

/** Whether MikroORM sends a read outside a transaction to a replica, so that it works while the primary does not. */
export const readsFromReplicas = ({ config }: MikroORM): boolean =>
  !!config.get('replicas')?.length && config.get('preferReadReplicas');
